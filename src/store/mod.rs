//! Blobs on disk, the index over them, and the ledger that keeps them within capacity.
//!
//! Methods that touch the disk or SQLite say so with "Blocks", and are called off the event
//! loop. The others take only the `state` lock, which is never held across a system call.

mod bin;
mod blob;
mod format;
mod index;
mod listing;
mod purges;
mod recovery;
mod room;
mod upkeep;
mod write;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

pub use bin::{Bin, Busy, Description, Form, Making, Notes, Pin};
pub use blob::{Access, Blob, SLICE, slice_of};
pub use index::SavedPlayback;
pub use listing::{Listing, Selection, Usage};
pub use purges::Purge;
pub use recovery::bytes_on_disk;
pub use room::{Reservation, free_space_floor};

use crate::config::Settings;
use crate::http::Head;
use crate::policy::{Account, BinId, Holding, Layer, Ledger, PerLayer};
use crate::system::{DataDir, DataLock};
use index::Index;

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
    /// The disk that the data folder was on at the start, and why it is the wrong one, if it is.
    device: Option<u64>,
    misplaced: Option<String>,
    _lock: DataLock,
}

struct State {
    ledger: Ledger,
    /// The bins in recent use, with their heads and files. The others cost only a ledger entry.
    open: HashMap<BinId, Arc<Bin>>,
    /// Bins whose counts or sizes the index lacks,
    changed: HashSet<BinId>,
    /// and those whose record it lacks too. These stay open until it has them.
    unrecorded: HashSet<BinId>,
    /// Files that have left the ledger. They are deleted before any new one is made.
    trash: Vec<Discarded>,
    /// Room promised to work in the scratch folder.
    reserved: u64,
    min_free: Option<u64>,
    /// Bytes written to blobs, less `daily_writes` for each day that has passed.
    written: f64,
    daily_writes: u64,
    shed: PerLayer<u64>,
    /// Layers that have come or gone, once somebody has asked for [`Store::residents`].
    journal: Option<Vec<(BinId, Layer, bool)>>,
}

struct Discarded {
    id: BinId,
    layer: Layer,
    /// Closing the last descriptor frees the blocks, which is slow, so that too is left to the
    /// thread that empties the trash.
    blob: Option<Arc<Blob>>,
}

/// A bin as the event loop can see it.
pub enum Lookup {
    Open(Arc<Bin>),
    /// Resident, but [`Store::load`] must open it.
    Closed,
    Absent,
}

impl Store {
    pub fn configure(&self, settings: &Settings) {
        let mut state = self.state.lock();
        state.ledger.configure(settings.rules());
        state.daily_writes = settings.daily_writes.0;
        state.min_free = settings.min_free.map(|size| size.0);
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
                crate::system::off_loop(move || store.load(id)).await
            }
        }
    }

    /// Starts a bin with no bytes yet, in the place of any other version.
    pub fn insert(&self, id: BinId, description: Description, head: Arc<Head>) -> Arc<Bin> {
        let bin = Arc::new(Bin::new(id, description, head, Notes::default()));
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

    pub fn set_head(&self, bin: &Bin, head: Head) {
        bin.set_head(head);
        self.state.lock().unrecorded.insert(bin.id);
    }

    pub fn edit_notes(&self, bin: &Bin, edit: impl FnOnce(&mut Notes)) {
        edit(&mut bin.notes());
        self.state.lock().unrecorded.insert(bin.id);
    }

    pub fn account(&self, id: BinId) -> Account {
        self.state.lock().ledger.account(id)
    }

    /// Counts a play, hit or miss, and `share` of a viewer in the bin's NCC.
    pub fn request(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.edit_account(id, |ledger| ledger.request(id, id, need, weight, share));
    }

    /// Raises a bin's NCC ahead of any request, resident or not.
    pub fn want(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.edit_account(id, |ledger| ledger.want(id, need, weight, share));
    }

    pub fn forget_demand(&self, id: BinId) {
        self.edit_account(id, |ledger| ledger.forget_demand(id));
    }

    pub fn pin(&self, id: BinId, pinned: bool) {
        self.edit_account(id, |ledger| ledger.pin(id, pinned));
    }

    fn edit_account(&self, id: BinId, edit: impl FnOnce(&mut Ledger)) {
        let mut state = self.state.lock();
        edit(&mut state.ledger);
        if state.is_resident(id) {
            state.changed.insert(id);
        }
    }

    /// Every resident layer. [`Store::take_journal`] then tells what changes.
    pub fn residents(&self) -> Vec<(BinId, Layer)> {
        let mut state = self.state.lock();
        state.journal = Some(Vec::new());
        state.ledger.resident_layers().collect()
    }

    pub fn take_journal(&self) -> Vec<(BinId, Layer, bool)> {
        self.state.lock().journal.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn deserves_original(&self, bin: &Bin) -> bool {
        self.state.lock().ledger.deserves_original(bin.id, bin.len())
    }

    /// Whether `bytes` could ever be resident at once.
    pub fn could_hold(&self, bytes: u64) -> bool {
        bytes < self.state.lock().ledger.capacity()
    }

    fn blob_path(&self, id: BinId, layer: Layer) -> PathBuf {
        blob_path(&self.data, id, layer)
    }
}

/// 256 folders keep each one small.
fn blob_path(data: &DataDir, id: BinId, layer: Layer) -> PathBuf {
    data.blobs().join(format!("{:02x}/{id}.{layer}", id.0[0]))
}

impl State {
    fn is_resident(&self, id: BinId) -> bool {
        self.ledger.top(id).is_some()
    }

    fn holding(&self, id: BinId, layer: Layer) -> Holding {
        self.ledger.account(id).held[layer]
    }

    fn hold(&mut self, id: BinId, layer: Layer, holding: Holding) {
        if !self.is_resident(id) {
            self.unrecorded.insert(id);
        }
        if self.holding(id, layer).is_resident() != holding.is_resident() {
            self.journal.iter_mut().for_each(|journal| journal.push((id, layer, holding.is_resident())));
        }
        self.written += holding.bytes.saturating_sub(self.holding(id, layer).bytes) as f64;
        self.ledger.hold(id, layer, holding);
        self.changed.insert(id);
    }

    /// Takes a layer off the books. Viewers who are reading it keep their descriptor.
    fn discard(&mut self, id: BinId, layer: Layer) {
        let blob = self.open.get(&id).and_then(|bin| bin.replace_layer(layer, None));
        if self.holding(id, layer).is_resident() {
            self.hold(id, layer, Holding::default());
            self.trash.push(Discarded { id, layer, blob });
        }
    }

    fn discard_bin(&mut self, id: BinId) {
        for layer in Layer::BEST_FIRST {
            self.discard(id, layer);
        }
        if let Some(bin) = self.open.remove(&id) {
            bin.mark_retired();
        }
    }
}
