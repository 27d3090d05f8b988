//! The policies that go by the number of common clients.

use crate::policy::layer::Layer;
use crate::policy::ledger::aging::Aging;
use crate::policy::ledger::books::{Books, NEWCOMERS};
use crate::policy::ledger::eviction::{EvictionPolicy, Moves, Spared};
use crate::policy::ledger::order::{Filed, OrderKey};
use crate::policy::ledger::slots::Handle;
use crate::policy::ledger::table::Entry;

/// It ranks a bin by its top layer's worth per byte. Newcomers go last, since many requests are repeated soon.
#[derive(Default)]
pub struct Nccs {
    waterline: Option<i64>,
}

impl EvictionPolicy for Nccs {
    fn moves(&self) -> Moves {
        Moves::WhenDue
    }

    fn ranks_titles(&self) -> bool {
        true
    }

    fn rank(&self, books: &Books, handle: Handle) -> i64 {
        let (entry, demand) = (&books.table[handle], books.expected_demand(handle));
        let Some(top) = entry.top() else {
            return books.aging.now().level(books.next_loss(handle).map_or(0.0, |(worth, _)| worth).log2());
        };
        demand.at.level(books.worth_per_byte(entry, top, &demand).log2())
    }

    fn victim(&mut self, books: &mut Books, spared: Spared) -> Option<Filed> {
        self.on_arrival(books);
        let filed =
            [0, NEWCOMERS].into_iter().find_map(|lane| self.next_unspared(books, lane, None, spared))?;
        let entry = &books.table[filed.handle];
        // A title's rank depends on the playbacks under way, so it tells nothing of later victims.
        if entry.top().is_none() {
            return Some(filed);
        }
        if filed.place.lane != NEWCOMERS {
            self.waterline = self.waterline.max(Some(filed.place.rank));
        }
        if Aging::would_watch(entry.id, books.resident) {
            let viewers = entry.demand.aged(books.aging.now()).by_need[Layer::Base];
            books.aging.watch(entry.id, viewers, books.requests - entry.history.used_at());
        }
        Some(filed)
    }

    fn admits_as_newcomer(&mut self, _: &Entry) -> bool {
        true
    }

    fn on_arrival(&mut self, books: &mut Books) {
        while books.has_too_many_newcomers()
            && let Some(oldest) = books.order.first_from(OrderKey::front_of(NEWCOMERS))
        {
            self.requeue(books, oldest.handle);
        }
    }

    fn on_demand_forgotten(&mut self, books: &mut Books, handle: Handle) {
        books.settle(handle);
    }

    fn waterline(&self) -> Option<i64> {
        self.waterline
    }
}

pub type NccsPaper = ByNcc<true>;
pub type Ncc = ByNcc<false>;

/// It ranks a whole bin by its NCC, as published.
#[derive(Default)]
pub struct ByNcc<const OVER_SIZE: bool>;

impl<const OVER_SIZE: bool> EvictionPolicy for ByNcc<OVER_SIZE> {
    fn moves(&self) -> Moves {
        Moves::WhenDue
    }

    fn rank(&self, books: &Books, handle: Handle) -> i64 {
        let size = if OVER_SIZE { books.table[handle].size() as f32 } else { 1.0 };
        let demand = books.demand(handle);
        demand.at.level((demand.ncc() / size).log2())
    }
}
