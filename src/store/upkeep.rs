//! The store's periodic work: saving batches, and closing bins that nobody uses.

use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::bin::Bin;
use super::index::{Batch, IndexEntry, Odometer, SavedLink, SavedPlayback, is_ruin};
use super::part::Part;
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
        let open: Vec<_> = self.state.lock().open.values().cloned().collect();
        self.count_watchers(&open);
        self.save_batch(true);
    }

    fn save_batch(&self, even_if_empty: bool) {
        // Taken first, so that batches reach the index in the order in which they were cut.
        let mut index = self.index.lock();
        let mut state = self.state.lock();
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
                let mut state = self.state.lock();
                // So that these cannot pile up, what has gone is left to the next start's survey.
                let state = &mut *state;
                state.changed.extend(changed.into_iter().filter(|&id| state.ledger.top(id).is_some()));
                let waiting = bins.iter().filter(|(_, resident)| resident.is_some()).map(|(id, _)| *id);
                state.unrecorded.extend(waiting.take(self.max_open / 2));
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
        let resting = |bin: &&Arc<Bin>| bin.used_at() + IDLE / 2 < now;
        let resting: Vec<_> = self.state.lock().open.values().filter(resting).cloned().collect();
        self.count_watchers(&resting);
        drop(resting);
        let mut state = self.state.lock();
        let mut idle: Vec<(u32, BinId)> = state
            .open
            .values()
            .filter(|bin| Arc::strong_count(bin) == 1 && !state.unrecorded.contains(&bin.id))
            .filter(|bin| !Layer::DERIVED.iter().any(|&layer| bin.is_held(layer, now)))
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

    fn count_watchers(&self, bins: &[Arc<Bin>]) {
        bins.iter().filter(|bin| bin.count_watchers()).for_each(|bin| self.edit_notes(bin, |_| ()));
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

fn awaits_layers(bin: &Bin) -> bool {
    let has_reason = Some(bin.notes()).is_some_and(|notes| notes.in_playlist || !notes.left_out.is_empty());
    let is_whole_video = bin.kind().may_be_video() && bin.own(Part::Org).is_some_and(|blob| blob.is_whole());
    (is_whole_video && !has_reason && Layer::DERIVED.iter().all(|&layer| bin.layer(layer).is_none()))
        || bin.due_audit().is_some()
}

/// The cache works on without its index.
pub(super) fn or_warn<T: Default>(outcome: rusqlite::Result<T>) -> T {
    outcome.inspect_err(|error| tracing::warn!(%error, "the index failed")).unwrap_or_default()
}
