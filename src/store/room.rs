//! Keeping within the capacity and the budget of writes, and above the free-space floor.

use std::fs;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::part::Part;
use super::state::{Discarded, State};
use super::{Store, StoreError};
use crate::policy::BinId;
use crate::system::clock::tick;
use crate::system::mount::device_of;
use crate::system::resources::{DiskSpace, disk_space};

/// The space to leave free: `min_free`, or else 5% of the file system and at most 256 MiB.
pub fn free_space_floor(min_free: Option<u64>, space: DiskSpace) -> u64 {
    min_free.unwrap_or((space.total / 20).min(256 << 20))
}

/// Proof that the caller holds `Store::names`.
pub(super) type NamesGuard<'a> = MutexGuard<'a, ()>;

/// Room set aside for a file in the scratch folder, until dropped.
pub struct Reservation {
    store: Arc<Store>,
    owner: BinId,
    bytes: u64,
}

impl Reservation {
    pub fn new(store: &Arc<Store>, owner: BinId) -> Reservation {
        Reservation { store: store.clone(), owner, bytes: 0 }
    }

    /// Sheds layers of other bins if need be. Blocks.
    pub fn grow(&mut self, bytes: u64) -> Result<(), StoreError> {
        let names = self.store.names.lock();
        let own: u64 = self.store.state.lock().holding(self.owner, Part::Org).bytes;
        if !self.store.could_hold(own + self.bytes + bytes) {
            return Err(StoreError::NoRoom);
        }
        self.store.make_room(&names, bytes, |id| id == self.owner)?;
        self.store.state.lock().reserved += bytes;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.store.state.lock().reserved -= self.bytes;
    }
}

impl Store {
    /// Sheds layers until `bytes` more fit.
    pub(super) fn make_room(
        &self,
        names: &NamesGuard,
        bytes: u64,
        spared: impl Fn(BinId) -> bool,
    ) -> Result<(), StoreError> {
        if let Some(reason) = self.why_not_storing().filter(|_| bytes > 0) {
            return Err(StoreError::NotStoring(reason));
        }
        self.evict_to_capacity(names, bytes, &spared)?;
        let lacking = self.below_floor(bytes)?;
        if lacking == 0 {
            return Ok(());
        }
        // Space that readers still hold will come back by itself. And where all that the cache
        // has would not be enough, giving it up helps nobody.
        let lacking = lacking.saturating_sub(self.lingering.load(Relaxed));
        let used = self.state.lock().ledger.used();
        self.evict_until(names, &spared, |state| Some(state.ledger.used() <= used.checked_sub(lacking)?))?;
        if self.below_floor(bytes)? == 0 { Ok(()) } else { Err(StoreError::NoRoom) }
    }

    /// Why the disk is not to be written to, however much room it has. Blocks.
    pub fn why_not_storing(&self) -> Option<String> {
        let moved = || {
            (device_of(self.data.path()) != self.device).then(|| "the data folder's disk has gone".to_owned())
        };
        let spent = || {
            Some(self.state.lock())
                .filter(|state| state.written >= state.daily_writes as f64)
                .map(|_| "the daily budget of writes is spent".to_owned())
        };
        self.misplaced.clone().or_else(moved).or_else(spent)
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

    /// `enough` gives `None` if no shedding could ever be.
    fn evict_until(
        &self,
        names: &NamesGuard,
        spared: &impl Fn(BinId) -> bool,
        enough: impl Fn(&State) -> Option<bool>,
    ) -> Result<(), StoreError> {
        let outcome = loop {
            // One victim for each turn of the lock, so that hits get it in between.
            let mut state = self.state.lock();
            let victim = match enough(&state) {
                Some(true) => break Ok(()),
                Some(false) => state.victim(spared),
                None => None,
            };
            let Some((id, part)) = victim else { break Err(StoreError::NoRoom) };
            if part == Part::Org && state.holding(id, Part::Summary).is_resident() {
                drop(state);
                if self.open_bin(id).is_some_and(|bin| self.evict_segment(&bin)) {
                    continue;
                }
                state = self.state.lock();
            }
            state.evict(id, part);
        };
        self.empty_trash(names);
        outcome
    }

    /// By how much writing `bytes` would break the free-space floor.
    fn below_floor(&self, bytes: u64) -> Result<u64, StoreError> {
        let space = disk_space(self.data.path())?;
        let floor = free_space_floor(self.state.lock().min_free, space);
        Ok((floor + bytes).saturating_sub(space.free))
    }

    pub(super) fn empty_trash(&self, names: &NamesGuard) {
        let orphans = std::mem::take(&mut self.state.lock().orphans);
        let trash = std::mem::take(&mut self.state.lock().trash);
        self.delete(trash);
        orphans.into_iter().for_each(|orphans| self.settle(names, orphans));
    }

    pub(super) fn delete(&self, files: Vec<Discarded>) {
        for discarded in files {
            let path = self.blob_path(discarded.id, discarded.part);
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != ErrorKind::NotFound
            {
                tracing::warn!(%error, path = %path.display(), "cannot delete a blob");
            }
            if let Some(blob) = discarded.blob.filter(|blob| Arc::strong_count(blob) > 1) {
                blob.linger(&self.lingering);
            }
        }
    }

    /// Sheds what a lowered capacity, or another program's use of the disk, calls for. Blocks.
    pub fn trim(&self) {
        // What is busy or pinned may keep it over for now; the next round tries again.
        let _ = self.make_room(&self.names.lock(), 0, |_| false);
    }
}

impl State {
    /// Prefixes go only after their original, and a summary after all else of its bin.
    fn victim(&mut self, spared: &impl Fn(BinId) -> bool) -> Option<(BinId, Part)> {
        let (now, open) = (tick(), &self.open);
        let in_use = |account, layer| {
            // Only the ledger knows whose account it is, but two of these name no bin at all.
            [Part::from(layer), Part::Prefixes, Part::Summary].into_iter().any(|part| {
                let id = part.account(account);
                spared(id) || open.get(&id).is_some_and(|bin| bin.spares(part, now))
            })
        };
        let (account, layer) = self.ledger.victim(in_use)?;
        let part = Part::booked_as(self.ledger.account(account).role, layer);
        let id = part.account(account);
        let goes_first = |other: &Part| match part {
            Part::Prefixes => *other == Part::Org,
            _ => part == Part::Summary,
        };
        Some((id, self.parts(id).find(goes_first).unwrap_or(part)))
    }

    fn evict(&mut self, id: BinId, part: Part) {
        self.discard(id, part);
        self.evict[part.layer()] += u64::from(!Part::OUTLINE.contains(&part));
        if !self.is_resident(id) {
            self.discard_bin(id);
        }
    }
}
