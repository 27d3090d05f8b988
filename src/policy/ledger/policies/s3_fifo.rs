//! S3-FIFO (Yang et al., SOSP 2023). A newcomer goes on to the main queue only if it is hit, or comes back soon.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::policy::ledger::books::{Books, NEWCOMER_PARTS, NEWCOMERS};
use crate::policy::ledger::eviction::{EvictionPolicy, Moves, Spared};
use crate::policy::ledger::order::Filed;
use crate::policy::ledger::table::Entry;
use crate::policy::rules::Rules;

pub const HITS_TO_GO_ON: u8 = 2;

/// The ghost queue.
#[derive(Default)]
struct GhostQueue {
    /// Bytes that have left as newcomers,
    bytes: u64,
    /// and what that count was as each of the latest bins left, by its mark.
    left_at: HashMap<u32, u64>,
    queue: VecDeque<(u32, u64)>,
}

impl GhostQueue {
    /// Remembers as many as the main queue would hold.
    fn add(&mut self, entry: &Entry, capacity: u64) {
        self.left_at.insert(entry.id.mark(), self.bytes);
        self.queue.push_back((entry.id.mark(), self.bytes));
        self.bytes = self.bytes.saturating_add(entry.size());
        let oldest = self.bytes.saturating_sub(capacity - capacity / NEWCOMER_PARTS);
        while let Some((mark, at)) = self.queue.pop_front_if(|(_, at)| *at < oldest) {
            if self.left_at.get(&mark) == Some(&at) {
                self.left_at.remove(&mark);
            }
        }
    }

    /// Returns whether it was one.
    fn remove(&mut self, entry: &Entry) -> bool {
        self.left_at.remove(&entry.id.mark()).is_some()
    }
}

#[derive(Default)]
pub struct S3Fifo {
    ghosts: GhostQueue,
}

impl EvictionPolicy for S3Fifo {
    fn moves(&self) -> Moves {
        Moves::NeverOnRequest
    }

    fn victim(&mut self, books: &mut Books, spared: Spared) -> Option<Filed> {
        loop {
            let lanes = if books.has_too_many_newcomers() { [NEWCOMERS, 0] } else { [0, NEWCOMERS] };
            let front = lanes.into_iter().find_map(|lane| self.next_unspared(books, lane, None, spared))?;
            let entry = &mut books.table[front.handle];
            entry.hits = match (entry.is_newcomer, entry.hits) {
                (true, HITS_TO_GO_ON..) => 0,
                (false, hits @ 1..) => hits - 1,
                _ => return Some(front),
            };
            self.requeue(books, front.handle);
        }
    }

    fn admits_as_newcomer(&mut self, entry: &Entry) -> bool {
        !self.ghosts.remove(entry)
    }

    fn restores_as_newcomer(&self, entry: &Entry) -> bool {
        entry.hits < HITS_TO_GO_ON
    }

    fn on_newcomer_departure(&mut self, entry: &Entry, rules: &Rules) {
        self.ghosts.add(entry, rules.capacity);
    }
}
