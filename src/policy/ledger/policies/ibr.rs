//! iProxy's two policies, which sum over the URLs that lead to a bin.

use crate::policy::history::History;
use crate::policy::ledger::books::Books;
use crate::policy::ledger::eviction::{EvictionPolicy, Moves, Spared};
use crate::policy::ledger::order::Filed;
use crate::policy::ledger::slots::Handle;

/// IBR scores fall at different rates, so no order of them lasts. This many bins are compared
/// for each victim, all taking turns.
const SAMPLE: usize = 32;

pub type IbrLfu = Ibr<true>;
pub type IbrLru = Ibr<false>;

#[derive(Default)]
pub struct Ibr<const BY_RATE: bool>;

impl<const BY_RATE: bool> Ibr<BY_RATE> {
    /// iProxy's score: the sum over a bin's URLs of their request rates or recencies, over its size.
    fn score(books: &Books, handle: Handle) -> f32 {
        let since = |then: u64| (books.requests.saturating_sub(then) + 1) as f32;
        let score = |history: &History| match BY_RATE {
            true => history.uses() as f32 / since(history.came.get()),
            false => since(history.used_at()).recip(),
        };
        let entry = &books.table[handle];
        let sum = match books.urls.get(&handle) {
            Some(urls) => urls.iter().map(|(_, history)| score(history)).sum(),
            None => score(&entry.history),
        };
        sum / entry.size() as f32
    }
}

impl<const BY_RATE: bool> EvictionPolicy for Ibr<BY_RATE> {
    fn moves(&self) -> Moves {
        Moves::NeverOnRequest
    }

    fn victim(&mut self, books: &mut Books, spared: Spared) -> Option<Filed> {
        let first = self.next_unspared(books, 0, None, spared)?;
        let (mut lowest, mut last) = ((Self::score(books, first.handle), first), first);
        for _ in 1..SAMPLE {
            let Some(next) = self.next_unspared(books, 0, Some(last), spared) else { break };
            let score = Self::score(books, next.handle);
            if score < lowest.0 {
                lowest = (score, next);
            }
            last = next;
        }
        books.order.rotate_past(last);
        Some(lowest.1)
    }
}
