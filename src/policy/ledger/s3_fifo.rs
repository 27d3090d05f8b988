//! S3-FIFO (Yang et al., SOSP 2023): newcomers pass through a small queue, and only those that
//! prove themselves there, or come back soon after, enter the main one.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::Ledger;
use super::order::{Filed, Place};
use super::table::Entry;
use super::victim::Spared;
use crate::policy::History;

const SMALL: u8 = 0;
const MAIN: u8 = 1;
/// The small queue has one part in this many of the capacity.
const PARTS: u64 = 10;
const HITS_TO_ENTER_MAIN: u8 = 2;
const MOST_HITS: u8 = 3;

#[derive(Clone, Copy, Default)]
pub struct Standing {
    in_main: bool,
    hits: u8,
}

impl Standing {
    /// For a bin that came under another policy, or before a restart.
    pub fn earned_by(history: &History) -> Standing {
        let hits = (history.uses() - 1).min(MOST_HITS.into()) as u8;
        Standing { in_main: hits >= HITS_TO_ENTER_MAIN, hits }
    }

    pub fn note_hit(&mut self) {
        self.hits = (self.hits + 1).min(MOST_HITS);
    }

    pub fn place(self) -> Place {
        Place { lane: if self.in_main { MAIN } else { SMALL }, rank: 0 }
    }
}

#[derive(Default)]
pub struct Queues {
    small_bytes: u64,
    /// Bytes that have left from the small queue,
    left_bytes: u64,
    /// and what that count was as each of the latest bins left, by its mark.
    left_at: HashMap<u32, u64>,
    leavers: VecDeque<(u32, u64)>,
}

impl Queues {
    pub fn admit(&mut self, entry: &mut Entry) {
        entry.standing = Standing { in_main: self.left_at.remove(&entry.id.mark()).is_some(), hits: 0 };
    }

    /// Notes that `entry` had `before` bytes until now.
    pub fn resize(&mut self, entry: &Entry, before: u64, capacity: u64) {
        if entry.standing.in_main {
            return;
        }
        self.small_bytes = self.small_bytes - before + entry.bytes();
        if entry.top().is_some() {
            return;
        }
        self.left_at.insert(entry.id.mark(), self.left_bytes);
        self.leavers.push_back((entry.id.mark(), self.left_bytes));
        self.left_bytes += entry.size();
        let oldest = self.left_bytes.saturating_sub(capacity - capacity / PARTS);
        while let Some((mark, at)) = self.leavers.pop_front_if(|(_, at)| *at < oldest) {
            if self.left_at.get(&mark) == Some(&at) {
                self.left_at.remove(&mark);
            }
        }
    }
}

impl Ledger {
    pub(super) fn s3_fifo_victim(&mut self, spared: &impl Spared) -> Option<Filed> {
        loop {
            let small_is_full = self.queues.small_bytes >= self.rules.capacity / PARTS;
            let lanes = if small_is_full { [SMALL, MAIN] } else { [MAIN, SMALL] };
            let front = lanes.into_iter().find_map(|lane| self.front(lane, spared))?;
            let entry = &mut self.table[front.handle];
            entry.standing = match entry.standing {
                Standing { in_main: true, hits: hits @ 1.. } => Standing { in_main: true, hits: hits - 1 },
                Standing { in_main: false, hits: HITS_TO_ENTER_MAIN.. } => {
                    self.queues.small_bytes -= entry.bytes();
                    Standing { in_main: true, hits: 0 }
                }
                _ => return Some(front),
            };
            self.order.file(front.handle, entry.standing.place());
        }
    }
}
