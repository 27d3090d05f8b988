//! Reading ahead, for a caller that knows its next requests.
//!
//! In a large ledger most of a request's time is spent waiting for memory. No branch depends on
//! what is read here, so the processor waits for a whole batch at once.

use std::hint::black_box;

use super::Ledger;
use super::newcomers::NEWCOMERS;
use super::order::OrderKey;
use super::table::Handle;
use crate::policy::id::BinId;

/// Fewer bins than this are in the processor's cache anyway.
const LARGE: usize = 5_000;

impl Ledger {
    /// Brings near what requests for `ids` are likely to touch. It changes nothing.
    pub fn warm(&self, ids: &[BinId]) {
        if self.resident < LARGE {
            return;
        }
        let mut handles: Vec<Handle> = self.waiting.iter().take(ids.len()).copied().collect();
        let fading: Vec<BinId> = handles.iter().map(|&handle| self.table[handle].id).collect();
        black_box(ids.iter().chain(&fading).fold(0, |sum, &id| sum ^ self.ghosts.glance(id)));
        handles.extend(ids.iter().chain(&fading).map(|&id| self.table.guess(id)));
        for lane in [0, NEWCOMERS] {
            let front = self.order.first_from(OrderKey::front_of(lane));
            let line = std::iter::successors(front, |&filed| self.order.after(filed));
            handles.extend(line.take(ids.len() / 2).map(|filed| filed.handle));
        }
        let entries = handles.into_iter().filter_map(|handle| self.table.nearest(handle));
        black_box(
            entries.fold(0, |sum, entry| sum ^ entry.id.0[0] ^ entry.hits ^ entry.history.requests as u8),
        );
    }
}
