//! The queue through which bins enter the cache, under the two policies that have one.
//!
//! `nccs` spares all that are in it, since many requests are repeated soon. S3-FIFO (Yang et al.,
//! SOSP 2023) lets only those go on that were hit there, or came back soon after.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::Ledger;
use super::order::{Filed, OrderKey};
use super::table::{Entry, Handle};
use super::victim::Spared;

/// Its lane, behind those of the roles.
pub const NEWCOMERS: u8 = 3;
/// It has one part in this many of the cache.
const PARTS: u64 = 10;
pub const HITS_TO_GO_ON: u8 = 2;
pub const MOST_HITS: u8 = 3;

/// S3-FIFO's ghost queue.
#[derive(Default)]
pub struct Leavers {
    /// Bytes that have left as newcomers,
    bytes: u64,
    /// and what that count was as each of the latest bins left, by its mark.
    left_at: HashMap<u32, u64>,
    queue: VecDeque<(u32, u64)>,
}

impl Leavers {
    /// Remembers as many as the main queue would hold.
    pub fn add(&mut self, entry: &Entry, capacity: u64) {
        self.left_at.insert(entry.id.mark(), self.bytes);
        self.queue.push_back((entry.id.mark(), self.bytes));
        self.bytes = self.bytes.saturating_add(entry.size());
        let oldest = self.bytes.saturating_sub(capacity - capacity / PARTS);
        while let Some((mark, at)) = self.queue.pop_front_if(|(_, at)| *at < oldest) {
            if self.left_at.get(&mark) == Some(&at) {
                self.left_at.remove(&mark);
            }
        }
    }

    /// Returns whether it was one.
    pub fn remove(&mut self, entry: &Entry) -> bool {
        self.left_at.remove(&entry.id.mark()).is_some()
    }
}

impl Ledger {
    /// By what the cache holds, which a full disk may keep far below its capacity.
    fn has_too_many_newcomers(&self) -> bool {
        self.newcomer_bytes > self.used() / PARTS
    }

    /// Takes a bin out of the queue, if it is in it. It must then be filed.
    pub(super) fn settle(&mut self, handle: Handle) {
        let entry = &mut self.table[handle];
        if std::mem::take(&mut entry.is_newcomer) {
            self.newcomer_bytes -= entry.bytes();
        }
    }

    pub(super) fn settle_oldest_newcomers(&mut self) {
        while self.has_too_many_newcomers()
            && let Some(Filed { handle, .. }) = self.order.first_from(OrderKey::front_of(NEWCOMERS))
        {
            self.settle(handle);
            self.file(handle);
        }
    }

    pub(super) fn s3_fifo_victim(&mut self, spared: &impl Spared) -> Option<Filed> {
        loop {
            let lanes = if self.has_too_many_newcomers() { [NEWCOMERS, 0] } else { [0, NEWCOMERS] };
            let front = lanes.into_iter().find_map(|lane| self.front(lane, spared))?;
            let entry = &mut self.table[front.handle];
            entry.hits = match (entry.is_newcomer, entry.hits) {
                (true, HITS_TO_GO_ON..) => 0,
                (false, hits @ 1..) => hits - 1,
                _ => return Some(front),
            };
            self.settle(front.handle);
            self.file(front.handle);
        }
    }
}
