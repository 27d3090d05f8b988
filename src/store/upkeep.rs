//! The store's periodic work: saving batches, and closing bins that nobody uses.

use std::sync::Arc;
use std::time::Duration;

use super::index::{Change, Odometer};
use super::{SavedPlayback, Store};
use crate::policy::{BinId, Layer};
use crate::system::calendar;
use crate::system::clock::tick;

/// A bin stays open this many seconds after its last use.
const IDLE: u32 = 120;

impl Store {
    pub fn pass_time(&self, time: Duration) {
        let mut state = self.state.lock();
        state.ledger.pass_time(time);
        state.written = (state.written - state.daily_writes as f64 * time.as_secs_f64() / 86_400.0).max(0.0);
    }

    /// Writes what has changed to the index, in one transaction. Blocks.
    pub fn save(&self) {
        self.save_batch(false);
    }

    /// The same, and the date even if nothing else has changed. Blocks.
    pub fn save_with_date(&self) {
        self.save_batch(true);
    }

    fn save_batch(&self, even_if_empty: bool) {
        // Taken first, so that batches reach the index in the order in which they were cut.
        let mut index = self.index.lock();
        let mut state = self.state.lock();
        let unrecorded = std::mem::take(&mut state.unrecorded);
        let mut changed = std::mem::take(&mut state.changed);
        changed.extend(&unrecorded);
        let cut = |&id: &BinId| {
            let bin = state.open.get(&id).filter(|_| unrecorded.contains(&id)).cloned();
            (id, state.ledger.account(id), bin)
        };
        let batch: Vec<_> = changed.iter().map(cut).collect();
        let odometer =
            Odometer { age: state.ledger.now(), date: calendar::at_least(), written: state.written };
        drop(state);
        if batch.is_empty() && !even_if_empty {
            return;
        }
        let changes: Vec<Change> = batch
            .iter()
            .map(|(id, account, bin)| Change {
                id: *id,
                account: *account,
                record: bin.as_ref().map(|bin| bin.record()),
            })
            .collect();
        if let Err(error) = index.apply(&changes, odometer) {
            tracing::warn!(%error, "cannot write the index");
            // The next start drops the rows of bins that are gone, so only the others need wait.
            let mut state = self.state.lock();
            for id in changed.into_iter().filter(|&id| state.is_resident(id)).collect::<Vec<_>>() {
                state.changed.insert(id);
                state.unrecorded.extend(unrecorded.get(&id));
            }
        }
    }

    /// Closes bins that have been idle for long, and the oldest of the rest if there are too
    /// many. Blocks.
    pub fn close_idle(&self) {
        let crowded = self.state.lock().open.len() > self.max_open;
        if crowded {
            self.save();
        }
        let now = tick();
        let mut state = self.state.lock();
        let mut idle: Vec<(u32, BinId)> = state
            .open
            .values()
            .filter(|bin| Arc::strong_count(bin) == 1 && !state.unrecorded.contains(&bin.id))
            .filter(|bin| !Layer::DERIVED.iter().any(|&layer| bin.spares(layer, now)))
            .map(|bin| (bin.used_at(), bin.id))
            .collect();
        idle.sort_unstable();
        // An eighth at a time, so that a busy node seldom pays for the sort.
        let excess = if crowded { state.open.len().saturating_sub(self.max_open * 7 / 8) } else { 0 };
        let due = idle
            .into_iter()
            .enumerate()
            .take_while(|&(rank, (used_at, _))| rank < excess || used_at + IDLE < now);
        let closed: Vec<_> = due.filter_map(|(_, (_, id))| state.open.remove(&id)).collect();
        drop(state);
        drop(closed);
    }

    /// Whether [`Store::close_idle`] should not wait for its next round.
    pub fn is_crowded(&self) -> bool {
        self.state.lock().open.len() > self.max_open
    }

    /// Blocks.
    pub fn awaiting_layers(&self, tries: u8, most: u32) -> Vec<BinId> {
        or_warn(self.index.lock().awaiting_layers(tries, most))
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

/// The cache works on without its index.
pub(super) fn or_warn<T: Default>(outcome: rusqlite::Result<T>) -> T {
    outcome.inspect_err(|error| tracing::warn!(%error, "the index failed")).unwrap_or_default()
}
