//! FIFO, LRU, LFU, and Greedy-Dual-Size with and without frequency.

use crate::policy::ledger::books::Books;
use crate::policy::ledger::eviction::{EvictionPolicy, Moves, Spared};
use crate::policy::ledger::order::Filed;
use crate::policy::ledger::slots::Handle;

pub struct Fifo;

impl EvictionPolicy for Fifo {
    fn moves(&self) -> Moves {
        Moves::NeverOnRequest
    }
}

pub struct Lru;

impl EvictionPolicy for Lru {
    fn moves(&self) -> Moves {
        Moves::OnRequest
    }
}

pub struct Lfu;

impl EvictionPolicy for Lfu {
    fn moves(&self) -> Moves {
        Moves::OnRequest
    }

    fn rank(&self, books: &Books, handle: Handle) -> i64 {
        books.table[handle].history.uses().into()
    }
}

pub type Gds = GreedyDual<false>;
pub type Gdsf = GreedyDual<true>;

#[derive(Default)]
pub struct GreedyDual<const COUNTS_USES: bool> {
    /// The value of the last victim, which the literature calls L.
    inflation: f64,
}

impl<const COUNTS_USES: bool> EvictionPolicy for GreedyDual<COUNTS_USES> {
    fn moves(&self) -> Moves {
        Moves::OnRequest
    }

    fn rank(&self, books: &Books, handle: Handle) -> i64 {
        let entry = &books.table[handle];
        let uses = if COUNTS_USES { entry.history.uses() } else { 1 };
        // Floats above zero sort as their bits do.
        (self.inflation + f64::from(uses) / entry.size() as f64).to_bits() as i64
    }

    fn victim(&mut self, books: &mut Books, spared: Spared) -> Option<Filed> {
        let filed = self.next_unspared(books, 0, None, spared)?;
        self.inflation = self.inflation.max(f64::from_bits(filed.place.rank as u64));
        Some(filed)
    }
}
