//! Blobs on disk, the index over them, and the ledger that keeps them within capacity.
//!
//! Methods that touch the disk or SQLite say so with "Blocks", and are called off the event
//! loop. The others take only the `state` lock, which is never held across a system call.

mod bin;
mod blob;
mod format;
mod guests;
mod identical;
mod index;
mod listing;
mod load;
mod part;
mod prefixes;
mod prints;
mod purges;
mod recovery;
mod room;
mod scrub;
mod segments;
mod sharing;
mod state;
mod survey;
#[cfg(test)]
mod tests;
mod upkeep;
mod write;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

pub use bin::{Audit, Bin, Busy, Container, Description, RenditionInfo, VersionTag};
pub use blob::{Access, Blob, SLICE, slice_of};
pub use guests::Likeness;
pub use index::{SavedLink, SavedPlayback};
pub use listing::{Listing, Selection, Usage};
pub use part::Part;
pub use prints::Fingerprinted;
pub use purges::Purge;
pub use room::{Reservation, free_space_floor};
pub use scrub::{FsckReport, Scrub};
pub use survey::bytes_on_disk;

use crate::config::Settings;
use crate::http::Head;
use crate::policy::{Account, BinId, Layer, Ledger};
use crate::system::{DataDir, DataLock};
use bin::{BinRecord, Notes};
use index::Index;
use scrub::Repairs;
use state::State;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("there is no room in the cache")]
    NoRoom,
    #[error("the bin was purged, replaced or evicted")]
    Gone,
    #[error("{0}")]
    NotStoring(String),
    #[error("the disk failed: {0}")]
    Io(#[from] io::Error),
}

pub struct Store {
    data: DataDir,
    state: Mutex<State>,
    /// Held while blob files are made, renamed or deleted. Taken before `state`.
    names: Mutex<()>,
    index: Mutex<Index>,
    purge_log: Mutex<purges::PurgeLog>,
    /// Bytes of deleted blobs that viewers still hold open.
    lingering: Arc<AtomicU64>,
    max_open: usize,
    /// How many of the blobs' folders have been compared with the index.
    surveyed: AtomicUsize,
    /// Hashing whole files is done by one thread at a time.
    proving: Mutex<()>,
    pub repairs: Repairs,
    /// The disk that the data folder was on at the start, and why it is the wrong one, if it is.
    device: Option<u64>,
    misplaced: Option<String>,
    _lock: DataLock,
}

/// A bin as the event loop can see it.
pub enum Lookup {
    Open(Arc<Bin>),
    /// Resident, but [`Store::get`] must open it.
    Closed,
    Absent,
}

impl Store {
    pub fn configure(&self, settings: &Settings) {
        self.state.lock().configure(settings);
    }

    pub fn lookup(&self, id: BinId) -> Lookup {
        let state = self.state.lock();
        match state.open.get(&id) {
            Some(bin) => {
                bin.touch();
                Lookup::Open(bin.clone())
            }
            None if state.is_resident(id) => Lookup::Closed,
            None => Lookup::Absent,
        }
    }

    pub async fn get(self: &Arc<Self>, id: BinId) -> Option<Arc<Bin>> {
        match self.lookup(id) {
            Lookup::Open(bin) => Some(bin),
            Lookup::Absent => None,
            Lookup::Closed => {
                let store = self.clone();
                crate::system::run_blocking(move || store.open_bin(id)).await
            }
        }
    }

    /// Starts a bin with no bytes yet, in the place of any other version.
    pub fn insert(&self, id: BinId, description: Description, head: Arc<Head>) -> Arc<Bin> {
        let bin = Arc::new(Bin::new(id, BinRecord { description, head, notes: Notes::default() }));
        let mut state = self.state.lock();
        state.discard_bin(id);
        state.open.insert(id, bin.clone());
        state.unrecorded.insert(id);
        bin
    }

    /// Drops a bin, unless another version has already taken its place.
    pub fn retire(&self, bin: &Bin) {
        let mut state = self.state.lock();
        if !bin.is_retired() {
            state.discard_bin(bin.id);
        }
    }

    /// Drops one of a bin's blobs, unless another has already taken its place.
    pub fn drop_blob(&self, bin: &Bin, blob: &Arc<Blob>) {
        let mut state = self.state.lock();
        if bin.owns(blob) {
            state.discard(bin.id, blob.part);
        }
    }

    pub fn set_head(&self, bin: &Bin, head: Head) {
        bin.set_head(head);
        self.state.lock().unrecorded.insert(bin.id);
    }

    pub fn edit_notes(&self, bin: &Bin, edit: impl FnOnce(&mut Notes)) {
        edit(&mut bin.notes());
        self.state.lock().unrecorded.insert(bin.id);
    }

    /// With the layers that it has from its host.
    pub fn account(&self, id: BinId) -> Account {
        let state = self.state.lock();
        let mut account = state.ledger.account(id);
        if let Some(link) = state.aliases.of(id) {
            let canonical = state.ledger.account(link.canonical);
            for layer in Layer::BEST_FIRST {
                if link.likeness.shares(layer.into()) && canonical.held[layer].is_whole() {
                    account.held[layer] = canonical.held[layer];
                }
            }
            (account.demand, account.pinned) = (canonical.demand, account.pinned || canonical.pinned);
        }
        account
    }

    /// Counts a play, hit or miss, and `share` of a viewer in the bin's NCC.
    pub fn request(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.edit_accounts(id, need, |ledger, account| ledger.request(account, id, need, weight, share));
    }

    /// Raises a bin's NCC ahead of any request, resident or not.
    pub fn want(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.edit_accounts(id, need, |ledger, account| ledger.want(account, need, weight, share));
    }

    /// Its host, if it has one, keeps what other URLs want of it.
    /// Raises a bin's NCC for a plan, until [`Store::release`] is called with the same arguments.
    pub fn announce(&self, id: BinId, need: Layer, weight: f32) {
        self.state.lock().ledger.announce(id, need, weight);
    }

    pub fn release(&self, id: BinId, need: Layer, weight: f32) {
        self.state.lock().ledger.release(id, need, weight);
    }

    pub fn data(&self) -> &DataDir {
        &self.data
    }

    pub fn forget_demand(&self, id: BinId) {
        self.state.lock().edit_accounts(id, |ledger, account| ledger.forget_demand(account));
    }

    pub fn pin(&self, id: BinId, pinned: bool) {
        self.edit_accounts(id, Layer::Org, |ledger, account| ledger.pin(account, pinned));
    }

    /// Those of the bin that would serve `need` for `id`.
    fn edit_accounts(&self, id: BinId, need: Layer, edit: impl Fn(&mut Ledger, BinId)) {
        let mut state = self.state.lock();
        let link = state.aliases.of(id).filter(|link| link.likeness.shares(need.into()));
        state.edit_accounts(link.map_or(id, |link| link.canonical), edit);
    }

    /// All that peers can borrow. [`Store::take_journal`] then tells what changes.
    pub fn residents(&self) -> Vec<(BinId, Layer)> {
        let mut state = self.state.lock();
        state.journal = Some(Vec::new());
        let shared = state.aliases.aliases().flat_map(|alias| state.shared_with(alias));
        state.ledger.resident_layers().chain(shared).collect()
    }

    pub fn take_journal(&self) -> Vec<(BinId, Layer, bool)> {
        self.state.lock().journal.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn deserves_original(&self, bin: &Bin) -> bool {
        let canonical = bin.canonical().filter(|canonical| canonical.likeness == Likeness::Identical);
        self.state
            .lock()
            .ledger
            .deserves_original(canonical.map_or(bin.id, |canonical| canonical.bin.id), bin.len())
    }

    /// Whether `bytes` could ever be resident at once.
    pub fn could_hold(&self, bytes: u64) -> bool {
        bytes < self.state.lock().ledger.capacity()
    }

    /// 256 folders keep each one small.
    fn blob_path(&self, id: BinId, part: Part) -> PathBuf {
        self.data.blobs().join(format!("{:02x}/{id}.{part}", id.0[0]))
    }
}
