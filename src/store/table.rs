//! The store's memory: which bins are resident and open, and their demand. Nothing here blocks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::bin::Bin;
use super::blob::Blob;
use super::part::Part;
use super::record::{BinRecord, Description, Likeness, Notes};
use super::state::State;
use crate::config::Settings;
use crate::http::{Head, Kind};
use crate::policy::{Account, BinId, Layer, Ledger, RenditionBins, TitlePosition, Traits};

pub struct BinTable {
    pub(super) state: Mutex<State>,
}

impl BinTable {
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

    /// With the layers that it has from its canonical bin.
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

    pub fn ncc(&self, id: BinId) -> f32 {
        let state = self.state.lock();
        state.ledger.ncc(state.aliases.of(id).map_or(id, |link| link.canonical))
    }

    /// Counts a play, hit or miss, and `share` of a viewer in the bin's NCC.
    pub fn request(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.edit_accounts(id, need, |ledger, account| ledger.request(account, id, need, weight, share));
    }

    /// Raises a bin's NCC ahead of any request, resident or not.
    pub fn want(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.edit_accounts(id, need, |ledger, account| ledger.want(account, need, weight, share));
    }

    /// Counts `share` of a viewer for a bin that has less, so that it is not the first to go.
    pub fn claim(&self, id: BinId, share: f32) {
        if self.account(id).demand.ncc() < share {
            self.want(id, Layer::Base, 1.0, share);
            self.want_in_titles(id, Layer::Base, 1.0, share);
        }
    }

    /// See [`Ledger::want_in_titles`], and the ledger's methods of the same names for those that follow.
    pub fn want_in_titles(&self, id: BinId, need: Layer, weight: f32, share: f32) {
        self.state.lock().ledger.want_in_titles(id, need, weight, share);
    }

    pub fn describe(&self, root: BinId, listed: &[(Traits, Arc<RenditionBins>)], needs: Vec<BinId>) -> BinId {
        self.state.lock().ledger.describe(root, listed, needs)
    }

    pub fn describe_idle(&self, root: BinId, listed: &[(Traits, Arc<RenditionBins>)], needs: Vec<BinId>) {
        self.state.lock().ledger.describe_idle(root, listed, needs);
    }

    pub fn position(&self, id: BinId) -> Option<TitlePosition> {
        self.state.lock().ledger.position(id)
    }

    pub fn hold_renditions(&self, title: BinId, keys: Vec<BinId>) -> Vec<BinId> {
        self.state.lock().ledger.hold_renditions(title, keys)
    }

    pub fn release_renditions(&self, title: BinId, keys: &[BinId]) {
        self.state.lock().ledger.release_renditions(title, keys);
    }

    pub fn wanted_renditions(&self, title: BinId) -> Vec<BinId> {
        self.state.lock().ledger.wanted_renditions(title)
    }

    /// Raises a bin's NCC for a plan, until [`Store::release`] is called with the same arguments.
    pub fn announce(&self, id: BinId, need: Layer, weight: f32) {
        self.state.lock().ledger.announce(id, need, weight);
    }

    pub fn release(&self, id: BinId, need: Layer, weight: f32) {
        self.state.lock().ledger.release(id, need, weight);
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

    pub fn deserves_original(&self, bin: &Bin, least_ncc: f32) -> bool {
        self.deserves_bytes(bin, bin.len(), least_ncc)
    }

    /// Whether its original is worth `bytes` in all, against what those would push out.
    pub fn deserves_bytes(&self, bin: &Bin, bytes: u64, least_ncc: f32) -> bool {
        let canonical = bin.canonical().filter(|canonical| canonical.likeness == Likeness::Identical);
        self.state.lock().ledger.deserves_original(
            canonical.map_or(bin.id, |canonical| canonical.bin.id),
            bytes,
            least_ncc,
        )
    }

    pub fn is_room_short(&self) -> bool {
        self.state.lock().ledger.is_room_short()
    }

    /// Whether `bytes` could ever be resident at once.
    pub fn could_hold(&self, bytes: u64) -> bool {
        bytes < self.state.lock().ledger.capacity()
    }

    /// The blob of a bin's original, made empty if there is none.
    pub fn original(&self, bin: &Bin) -> Arc<Blob> {
        bin.layer(Layer::Org).unwrap_or_else(|| {
            let _state = self.state.lock();
            bin.layer(Layer::Org).unwrap_or_else(|| {
                let blob = Arc::new(Blob::empty(Part::Org, bin.len()));
                bin.replace(Part::Org, Some(blob.clone()));
                blob
            })
        })
    }

    /// Enters a blob's size in the ledger, if it is still its bin's.
    pub(super) fn book(&self, bin: &Bin, blob: &Arc<Blob>) -> bool {
        let holding = blob.holding();
        let mut state = self.state.lock();
        let owned = bin.owns(blob);
        if owned {
            state.hold(bin.id, blob.part, holding);
        }
        owned
    }

    /// Makes an alias an ordinary bin again.
    pub fn unlink(&self, alias: &Bin) {
        self.state.lock().unlink(alias.id);
    }

    pub fn pass_time(&self, time: Duration) {
        let mut state = self.state.lock();
        state.ledger.pass_time(time);
        state.written = (state.written - state.daily_writes as f64 * time.as_secs_f64() / 86_400.0).max(0.0);
    }

    pub fn usage(&self) -> Usage {
        let state = self.state.lock();
        Usage {
            bins: state.ledger.resident_bins() - state.outlines.count,
            capacity_bytes: state.ledger.capacity(),
            used_bytes: state.ledger.used() + state.reserved,
            layer_bytes: Layer::BEST_FIRST
                .map(|layer| {
                    (
                        layer,
                        state.ledger.used_by(layer)
                            - if layer == Layer::Org { state.outlines.bytes } else { 0 },
                    )
                })
                .into(),
            taken_in_bytes: state.taken_in,
            outline_bytes: state.outlines.bytes,
            merged_urls: state.aliases.aliases().len(),
            merged_bytes: state.aliases.bytes,
            layers_shed: Layer::BEST_FIRST.map(|layer| (layer, state.evict[layer])).into(),
        }
    }

    /// The most wanted of the videos and playlists that are in use, each with its NCC.
    pub fn top_titles(&self, count: usize) -> Vec<(Arc<Bin>, f32)> {
        let state = self.state.lock();
        let titles = state.open.values().filter(|bin| bin.kind() == Kind::Video || bin.kind().is_playlist());
        let mut titles: Vec<_> = titles.map(|bin| (bin.clone(), state.ledger.ncc(bin.id))).collect();
        drop(state);
        titles.retain(|(bin, ncc)| *ncc > 0.0 && !bin.notes().in_playlist);
        titles.sort_by(|a, b| b.1.total_cmp(&a.1));
        titles.iter().take(count).map(|(bin, ncc)| (bin.clone(), *ncc)).collect()
    }

    pub fn is_journal_empty(&self) -> bool {
        self.state.lock().journal.as_ref().is_none_or(Vec::is_empty)
    }
}

/// A bin as the event loop can see it.
pub enum Lookup {
    Open(Arc<Bin>),
    /// Resident, but [`Store::get`] must open it.
    Closed,
    Absent,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Usage {
    pub bins: usize,
    pub capacity_bytes: u64,
    /// Layers, and room reserved for work in progress.
    pub used_bytes: u64,
    pub layer_bytes: BTreeMap<Layer, u64>,
    pub layers_shed: BTreeMap<Layer, u64>,
    /// All that has been stored since the start.
    pub taken_in_bytes: u64,
    /// Of prefixes and summaries.
    pub outline_bytes: u64,
    /// URLs that stand on another's files, and the lengths of their originals.
    pub merged_urls: usize,
    pub merged_bytes: u64,
}
