//! What an eviction policy decides, and the walk through the order that all of them share.

pub use super::books::Spared;
use super::books::{Books, NEWCOMERS};
use super::order::{Filed, OrderKey};
use super::slots::Handle;
use super::table::Entry;
use crate::policy::rules::Rules;

/// When a policy moves a resident bin.
#[derive(Clone, Copy, PartialEq)]
pub enum Moves {
    /// A request can only raise its rank, so it stays put until it next comes up as a victim.
    WhenDue,
    OnRequest,
    NeverOnRequest,
}

/// Under every policy, a bin gives up its best layer first. So a policy only chooses bins.
pub trait EvictionPolicy: Send {
    fn moves(&self) -> Moves;

    /// Whether a title stands in the order in the place of its bins.
    fn ranks_titles(&self) -> bool {
        false
    }

    /// The lowest goes first, and of equals the one that was filed first.
    fn rank(&self, _: &Books, _: Handle) -> i64 {
        0
    }

    /// For a policy that chooses among the fronts of several queues.
    fn lane(&self, _: &Entry) -> u8 {
        0
    }

    fn victim(&mut self, books: &mut Books, spared: Spared) -> Option<Filed> {
        self.next_unspared(books, 0, None, spared)
    }

    /// Whether a bin that has just come joins the newcomers' queue.
    fn admits_as_newcomer(&mut self, _: &Entry) -> bool {
        false
    }

    /// The same for a resident bin, when the policy takes over.
    fn restores_as_newcomer(&self, _: &Entry) -> bool {
        false
    }

    fn on_arrival(&mut self, _: &mut Books) {}

    fn on_newcomer_departure(&mut self, _: &Entry, _: &Rules) {}

    fn on_demand_forgotten(&mut self, _: &mut Books, _: Handle) {}

    /// The highest rank that has been evicted, if ranks are worth per byte.
    fn waterline(&self) -> Option<i64> {
        None
    }

    fn key(&self, books: &Books, handle: Handle) -> OrderKey {
        match &books.table[handle] {
            entry if entry.is_newcomer => OrderKey { lane: NEWCOMERS, rank: 0 },
            entry => OrderKey { lane: self.lane(entry), rank: self.rank(books, handle) },
        }
    }

    /// Moves a bin from wherever it is to the back of its place among those that are no newcomers.
    fn requeue(&self, books: &mut Books, handle: Handle) {
        books.settle(handle);
        let key = self.key(books, handle);
        books.order.file(handle, key);
    }

    fn next_unspared(
        &self,
        books: &mut Books,
        lane: u8,
        mut passed: Option<Filed>,
        spared: Spared,
    ) -> Option<Filed> {
        loop {
            let next = self.next(books, lane, passed).filter(|next| next.place.lane == lane)?;
            if books.layer_to_evict(next.handle, spared).is_some() {
                return Some(next);
            }
            passed = Some(next);
        }
    }

    /// The next bin in true order from the front of `lane` on, moving back those whose rank has
    /// risen since they were filed.
    fn next(&self, books: &mut Books, lane: u8, passed: Option<Filed>) -> Option<Filed> {
        loop {
            let next = match passed {
                Some(passed) => books.order.after(passed),
                None => books.order.first_from(OrderKey::front_of(lane)),
            }?;
            match (self.moves() == Moves::WhenDue).then(|| self.key(books, next.handle)) {
                Some(place) if place > next.place => books.order.file(next.handle, place),
                _ => return Some(next),
            }
        }
    }
}
