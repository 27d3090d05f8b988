//! Where each policy files a bin.

use super::Ledger;
use super::newcomers::NEWCOMERS;
use super::order::OrderKey;
use super::table::{Entry, Handle};
use crate::policy::account::Role;
use crate::policy::demand::Demand;
use crate::policy::layer::Layer;
use crate::policy::nccs::{PLAN_WEIGHT, cost_of_miss, worth};
use crate::policy::rules::Policy;

/// When a policy moves a resident bin.
#[derive(Clone, Copy, PartialEq)]
pub enum Moves {
    /// A request can only raise its rank, so it stays put until it next comes up as a victim.
    WhenDue,
    OnRequest,
    NeverOnRequest,
}

impl Policy {
    pub(super) fn moves(self) -> Moves {
        match self {
            Policy::Nccs | Policy::NccsPaper | Policy::Ncc | Policy::LruK => Moves::WhenDue,
            Policy::Lru | Policy::Lfu | Policy::Gds | Policy::Gdsf => Moves::OnRequest,
            Policy::Fifo | Policy::IbrLfu | Policy::IbrLru | Policy::S3Fifo => Moves::NeverOnRequest,
        }
    }
}

impl Ledger {
    pub(super) fn place(&self, handle: Handle) -> OrderKey {
        let entry = &self.table[handle];
        if entry.is_newcomer {
            return OrderKey { lane: NEWCOMERS, rank: 0 };
        }
        let (size, uses) = (entry.size(), entry.history.uses());
        let by_ncc = |size: f32| {
            let demand = self.demand_with_plans(handle, 1.0);
            demand.at.level((demand.ncc() / size).log2())
        };
        // Floats above zero sort as their bits do.
        let greedy_dual = |uses: u32| (self.inflation + f64::from(uses) / size as f64).to_bits() as i64;
        let rank = match self.rules.policy {
            Policy::Nccs => self.nccs_rank(handle),
            Policy::NccsPaper => by_ncc(size as f32),
            Policy::Ncc => by_ncc(1.0),
            Policy::Fifo | Policy::Lru | Policy::IbrLfu | Policy::IbrLru | Policy::S3Fifo => 0,
            Policy::Lfu => uses.into(),
            Policy::Gds => greedy_dual(1),
            Policy::Gdsf => greedy_dual(uses),
            Policy::LruK => return OrderKey { lane: entry.role as u8, rank: second_last_request(entry) },
        };
        OrderKey { lane: 0, rank }
    }

    /// The top layer's worth per byte.
    fn nccs_rank(&self, handle: Handle) -> i64 {
        let (entry, demand) = (&self.table[handle], self.demand_with_plans(handle, PLAN_WEIGHT));
        let top = entry.top().unwrap_or(Layer::Org);
        demand.at.level((self.value(entry, top, &demand) / entry.holding(top).whole_bytes as f32).log2())
    }

    /// The cost of doing without a layer.
    pub(super) fn value(&self, entry: &Entry, layer: Layer, demand: &Demand) -> f32 {
        let per_miss = cost_of_miss(entry.role, entry.size(), self.rules.thrift);
        match entry.role {
            Role::Body => per_miss * worth(layer, demand, &entry.held(), self.rules.floor),
            // These decide nobody's quality, so tiers count alike.
            Role::Prefix | Role::KeyFrames => per_miss * demand.by_need[Layer::Base],
        }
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
