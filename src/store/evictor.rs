//! Keeping within the capacity and the budget of writes, and above the free-space floor.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::bin::Bin;
use super::error::StoreError;
use super::files::{BlobFiles, NamesGuard};
use super::linker::Linker;
use super::loader::BinLoader;
use super::part::Part;
use super::record::Notes;
use super::segments::{LEAST_IN_PARTS, equal_parts};
use super::state::State;
use super::table::BinTable;
use crate::policy::BinId;

/// Room set aside for a file in the scratch folder, until dropped.
pub struct Reservation {
    evictor: Arc<Evictor>,
    owner: BinId,
    bytes: u64,
}

impl Reservation {
    pub fn new(evictor: &Arc<Evictor>, owner: BinId) -> Reservation {
        Reservation { evictor: evictor.clone(), owner, bytes: 0 }
    }

    /// Evicts layers of other bins if need be. Blocks.
    pub fn grow(&mut self, bytes: u64) -> Result<(), StoreError> {
        let names = self.evictor.files.names.lock();
        let own: u64 = self.evictor.bins.state.lock().holding(self.owner, Part::Org).bytes;
        if !self.evictor.bins.could_hold(own + self.bytes + bytes) {
            return Err(StoreError::NoRoom);
        }
        self.evictor.make_room(&names, bytes, |id| id == self.owner)?;
        self.evictor.bins.state.lock().reserved += bytes;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.evictor.bins.state.lock().reserved -= self.bytes;
    }
}

pub struct Evictor {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) loader: Arc<BinLoader>,
    pub(super) linker: Arc<Linker>,
}

impl Evictor {
    /// Evicts layers until `bytes` more fit.
    pub(super) fn make_room(
        &self,
        names: &NamesGuard,
        bytes: u64,
        spared: impl Fn(BinId) -> bool,
    ) -> Result<(), StoreError> {
        if let Some(reason) = self.files.why_not_storing().filter(|_| bytes > 0) {
            return Err(StoreError::NotStoring(reason));
        }
        self.evict_to_capacity(names, bytes, &spared)?;
        let lacking = self.files.below_floor(bytes)?;
        if lacking == 0 {
            return Ok(());
        }
        // Space that readers still hold will come back by itself. And where all that the cache
        // has would not be enough, giving it up helps nobody.
        let lacking = lacking.saturating_sub(self.files.lingering.load(Relaxed));
        let used = self.bins.state.lock().ledger.used();
        self.evict_until(names, &spared, |state| Some(state.ledger.used() <= used.checked_sub(lacking)?))?;
        if self.files.below_floor(bytes)? == 0 { Ok(()) } else { Err(StoreError::NoRoom) }
    }

    /// Evicts for `bytes` of the large original `id`, but no title that far more viewers want.
    pub(super) fn make_room_for_large(
        &self,
        names: &NamesGuard,
        bytes: u64,
        id: BinId,
    ) -> Result<(), StoreError> {
        self.evict_until(names, &|other| other == id, |state| {
            let has_room =
                state.ledger.used() + state.reserved <= state.ledger.capacity().checked_sub(bytes)?;
            if has_room {
                return Some(true);
            }
            let (victim, _) = state.victim(&|other| other == id)?;
            state.ledger.may_displace(id, victim).then_some(false)
        })
    }

    /// For bytes that are on the disk already, so that only the capacity is in question.
    pub(super) fn make_room_for_written(
        &self,
        names: &NamesGuard,
        bytes: u64,
        owner: BinId,
    ) -> Result<(), StoreError> {
        self.evict_to_capacity(names, bytes, &|id| id == owner)
    }

    fn evict_to_capacity(
        &self,
        names: &NamesGuard,
        bytes: u64,
        spared: &impl Fn(BinId) -> bool,
    ) -> Result<(), StoreError> {
        self.evict_until(names, spared, |state| {
            Some(state.ledger.used() + state.reserved <= state.ledger.capacity().checked_sub(bytes)?)
        })
    }

    /// Evicts until `enough` returns true. It returns `None` if no amount of eviction could make the room.
    fn evict_until(
        &self,
        names: &NamesGuard,
        spared: &impl Fn(BinId) -> bool,
        enough: impl Fn(&mut State) -> Option<bool>,
    ) -> Result<(), StoreError> {
        let outcome = loop {
            // One victim for each turn of the lock, so that hits get it in between.
            let mut state = self.bins.state.lock();
            let victim = match enough(&mut state) {
                Some(true) => break Ok(()),
                Some(false) => state.victim(spared),
                None => None,
            };
            let Some((id, part)) = victim else { break Err(StoreError::NoRoom) };
            let is_large_rendition =
                state.holding(id, part).whole_bytes >= LEAST_IN_PARTS && state.ledger.position(id).is_some();
            if part == Part::Org && (is_large_rendition || state.holding(id, Part::Summary).is_resident()) {
                drop(state);
                if self.loader.open_bin(id).is_some_and(|bin| self.evict_segment(&bin)) {
                    continue;
                }
                state = self.bins.state.lock();
            }
            state.evict(id, part);
        };
        self.linker.empty_trash(names);
        outcome
    }

    /// Returns false if the original can only go whole. Of segments that are watched alike, the
    /// later goes first, as more viewers leave than arrive. Blocks.
    pub(super) fn evict_segment(&self, bin: &Bin) -> bool {
        let Some(blob) = bin.own(Part::Org) else { return false };
        if bin.count_watchers() {
            self.bins.edit_notes(bin, |_| ());
        }
        let Notes { segments, in_playlist, .. } = bin.notes().clone();
        let segments = if segments.is_empty() && in_playlist { equal_parts(bin.len()) } else { segments };
        let spans = segments.windows(2).map(|pair| (pair[0].1, pair[0].0..pair[1].0));
        let resident: Vec<_> =
            spans.filter(|(_, slices)| slices.clone().any(|slice| blob.has(slice))).collect();
        // The last resident segment is not evicted alone: the whole original goes instead.
        let least = resident.iter().rev().min_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| resident.len() > 1);
        least.is_some_and(|(_, slices)| slices.end < blob.slice_count() && blob.give_up(slices.clone()))
            && self.bins.book(bin, &blob)
    }

    /// Evicts what a lowered capacity, or another program's use of the disk, calls for. Blocks.
    pub fn trim(&self) {
        // What is busy or pinned may keep it over for now; the next round tries again.
        let _ = self.make_room(&self.files.names.lock(), 0, |_| false);
    }
}
