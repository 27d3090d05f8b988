//! Keeping the index in step with the store's memory, and closing bins that nobody uses.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use parking_lot::Mutex;

use super::bin::Bin;
use super::files::BlobFiles;
use super::index::{Batch, Index, IndexEntry, Odometer, SavedLink, SavedPlayback, is_ruin, or_warn};
use super::part::Part;
use super::repairs::Repairs;
use super::state::State;
use super::table::BinTable;
use crate::policy::{BinId, Layer};
use crate::system::calendar;
use crate::system::clock::tick;
use crate::system::schema::SchemaError;

/// A bin stays open this many seconds after its last use.
const IDLE: u32 = 120;

fn awaits_layers(bin: &Bin) -> bool {
    let has_reason = Some(bin.notes()).is_some_and(|notes| notes.in_playlist || !notes.left_out.is_empty());
    let is_whole_video = bin.kind().may_be_video() && bin.own(Part::Org).is_some_and(|blob| blob.is_whole());
    (is_whole_video && !has_reason && Layer::DERIVED.iter().all(|&layer| bin.layer(layer).is_none()))
        || bin.due_audit().is_some()
}

pub struct IndexSaver {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) repairs: Arc<Repairs>,
    pub(super) index: Mutex<Index>,
    pub(super) max_open: usize,
    /// How many of the blobs' folders have been compared with the index.
    pub(super) surveyed: AtomicUsize,
}

impl IndexSaver {
    /// Writes what has changed to the index, in one transaction. Blocks.
    pub fn save(&self) {
        self.save_batch(false);
    }

    /// The same, and the date even if nothing else has changed. Blocks.
    pub fn save_with_date(&self) {
        let open: Vec<_> = self.bins.state.lock().open.values().cloned().collect();
        self.count_watchers(&open);
        self.save_batch(true);
    }

    fn save_batch(&self, even_if_empty: bool) {
        // Taken first, so that batches reach the index in the order in which they were cut.
        let mut index = self.index.lock();
        let mut state = self.bins.state.lock();
        let (changed, unrecorded) =
            (std::mem::take(&mut state.changed), std::mem::take(&mut state.unrecorded));
        state.fresh_contents = Default::default();
        let accounts = changed.iter().map(|&id| (id, state.ledger.account(id))).collect();
        let cut = |&id: &BinId| {
            (id, state.is_resident(id).then(|| (state.open.get(&id).cloned(), state.aliases.of(id))))
        };
        let bins: Vec<_> = unrecorded.iter().map(cut).collect();
        let odometer =
            Odometer { age: state.ledger.now(), date: calendar::at_least(), written: state.written };
        drop(state);
        if changed.is_empty() && unrecorded.is_empty() && !even_if_empty {
            return;
        }
        let entry = |(bin, link): &(Option<Arc<Bin>>, _)| IndexEntry::Resident {
            record: bin.as_ref().map(|bin| bin.record().into()),
            awaits_layers: bin.as_deref().is_some_and(awaits_layers),
            link: *link,
        };
        let entries = bins
            .iter()
            .map(|(id, resident)| (*id, resident.as_ref().map_or(IndexEntry::Gone, entry)))
            .collect();
        match index.apply(&Batch { accounts, bins: entries, odometer }) {
            Ok(()) => {}
            Err(error) if is_ruin(&error) => self.replace_index(&mut index, &error),
            Err(error) => {
                tracing::warn!(%error, "cannot write the index");
                let mut state = self.bins.state.lock();
                // So that these cannot pile up, what has gone is left to the next start's survey.
                let state = &mut *state;
                state.changed.extend(changed.into_iter().filter(|&id| state.ledger.top(id).is_some()));
                let waiting = bins.iter().filter(|(_, resident)| resident.is_some()).map(|(id, _)| *id);
                state.unrecorded.extend(waiting.take(self.max_open / 2));
            }
        }
    }

    /// Starts over with an empty index, which the next batch and a new survey fill. Blocks.
    pub(super) fn replace_index(&self, index: &mut Index, cause: &dyn std::fmt::Display) {
        // The old files must be closed before new ones take their names.
        let Ok(closed) = Index::in_memory() else { return };
        *index = closed;
        if let Ok(new) = new_index(&self.files.data.index_db(), cause, &self.repairs) {
            *index = new;
        }
        let mut state = self.bins.state.lock();
        let accounts: Vec<_> = state.ledger.resident_layers().map(|(account, _)| account).collect();
        let bins: Vec<_> = state.open.keys().copied().chain(state.aliases.aliases()).collect();
        state.changed.extend(accounts);
        state.unrecorded.extend(bins);
        self.surveyed.store(0, Relaxed);
    }

    /// Closes bins that have been idle for long, and the oldest of the rest if there are too
    /// many. Blocks.
    pub fn close_idle(&self) {
        let crowded = self.bins.state.lock().open.len() > self.max_open;
        if crowded {
            self.save();
        }
        let now = tick();
        let resting = |bin: &&Arc<Bin>| bin.used_at() + IDLE / 2 < now;
        let resting: Vec<_> = self.bins.state.lock().open.values().filter(resting).cloned().collect();
        self.count_watchers(&resting);
        drop(resting);
        let is_idle = |state: &State, bin: &Arc<Bin>| {
            Arc::strong_count(bin) == 1
                && !state.unrecorded.contains(&bin.id)
                && !Layer::DERIVED.iter().any(|&layer| bin.is_held(layer, now))
        };
        let state = self.bins.state.lock();
        let mut idle: Vec<_> = state
            .open
            .values()
            .filter(|bin| is_idle(&state, bin))
            .map(|bin| (bin.used_at(), bin.id))
            .collect();
        // An eighth at a time, so that a busy node seldom pays for the sort.
        let excess = if crowded { state.open.len().saturating_sub(self.max_open * 7 / 8) } else { 0 };
        // Every hit needs this lock, so the sort and the closing of files happen without it.
        drop(state);
        idle.sort_unstable();
        let due = idle
            .into_iter()
            .enumerate()
            .take_while(|&(rank, (used_at, _))| rank < excess || used_at + IDLE < now);
        for (_, (used_at, id)) in due {
            let mut state = self.bins.state.lock();
            let is_due =
                state.open.get(&id).is_some_and(|bin| bin.used_at() == used_at && is_idle(&state, bin));
            let closed = is_due.then(|| state.open.remove(&id));
            drop(state);
            drop(closed);
        }
    }

    fn count_watchers(&self, bins: &[Arc<Bin>]) {
        bins.iter().filter(|bin| bin.count_watchers()).for_each(|bin| self.bins.edit_notes(bin, |_| ()));
    }

    /// Whether [`Store::close_idle`] should not wait for its next round.
    pub fn is_crowded(&self) -> bool {
        self.bins.state.lock().open.len() > self.max_open
    }

    /// Blocks.
    pub fn awaiting_layers(&self, tries: u8, most: u32) -> Vec<BinId> {
        or_warn(self.index.lock().awaiting_layers(tries, most))
    }

    /// Blocks.
    pub fn links(&self) -> Vec<SavedLink> {
        or_warn(self.index.lock().links())
    }

    /// Blocks.
    pub fn save_links(&self, cells: &[&str], links: &[SavedLink]) {
        if !cells.is_empty() {
            or_warn(self.index.lock().save_links(cells, links));
        }
    }

    /// Blocks.
    pub fn playbacks(&self) -> Vec<SavedPlayback> {
        or_warn(self.index.lock().playbacks())
    }

    /// Blocks.
    pub fn save_playbacks(&self, live: &[SavedPlayback], ended: &[u64]) {
        if !live.is_empty() || !ended.is_empty() {
            or_warn(self.index.lock().save_playbacks(live, ended));
        }
    }
}

pub fn new_index(
    path: &Path,
    cause: &dyn std::fmt::Display,
    repairs: &Repairs,
) -> Result<Index, SchemaError> {
    tracing::warn!(error = %cause, "the index is unusable; rebuilding it from the blobs");
    repairs.indexes.inc();
    Index::delete_files(path);
    Index::open(path).or_else(|error| {
        tracing::warn!(%error, "cannot create the index; keeping it in memory");
        Index::in_memory()
    })
}
