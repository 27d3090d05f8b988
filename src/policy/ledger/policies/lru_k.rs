//! LRU-2, with a queue for each role.

use crate::policy::account::Role;
use crate::policy::ledger::books::Books;
use crate::policy::ledger::eviction::{EvictionPolicy, Moves, Spared};
use crate::policy::ledger::order::Filed;
use crate::policy::ledger::slots::Handle;
use crate::policy::ledger::table::Entry;

/// How many times longer than a body each role may go without requests.
const WEIGHTS: [(Role, f64); 3] = [(Role::Body, 1.0), (Role::Prefix, 4.0), (Role::KeyFrames, 16.0)];

pub struct LruK;

impl EvictionPolicy for LruK {
    fn moves(&self) -> Moves {
        Moves::WhenDue
    }

    fn rank(&self, books: &Books, handle: Handle) -> i64 {
        second_last_request(&books.table[handle])
    }

    fn lane(&self, entry: &Entry) -> u8 {
        entry.role as u8
    }

    /// Of the roles' fronts, the one whose second-last request is longest ago for its weight.
    fn victim(&mut self, books: &mut Books, spared: Spared) -> Option<Filed> {
        let now = books.requests as f64 + 1.0;
        let fronts = WEIGHTS.into_iter().filter_map(|(role, weight)| {
            let front = self.next_unspared(books, role as u8, None, spared)?;
            Some(((now - front.place.rank as f64) / weight, front))
        });
        fronts.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, front)| front)
    }
}

/// Below zero for a body that has had none: those go first, the least recently used first.
/// Prefixes and key frames are there for the first return, so their one request stands for both.
fn second_last_request(entry: &Entry) -> i64 {
    match (entry.history.before_last.get(), entry.role) {
        (0, Role::Body) => i64::MIN + entry.history.used_at() as i64,
        (0, _) => entry.history.used_at() as i64,
        (at, _) => at as i64,
    }
}
