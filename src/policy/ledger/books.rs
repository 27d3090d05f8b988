//! What the ledger records under every policy, so that a change of policy finds all that it needs.

use foldhash::HashMap;

use super::aging::Aging;
use super::order::EvictionOrder;
use super::slots::Handle;
use super::table::{Entry, EntryTable};
use crate::policy::account::Role;
use crate::policy::demand::Demand;
use crate::policy::history::History;
use crate::policy::id::BinId;
use crate::policy::layer::{Layer, PerLayer};
use crate::policy::nccs::{cost_of_miss, worth};
use crate::policy::rules::Rules;

/// The lane of the newcomers' queue, behind those of the roles.
pub const NEWCOMERS: u8 = 3;
/// That queue has one part in this many of the cache.
pub const NEWCOMER_PARTS: u64 = 10;
/// An entry's count of hits stops here.
pub const MOST_HITS: u8 = 3;

/// A URL is named by the id that its own bin would have.
pub type Urls = Vec<(BinId, History)>;

/// Demand that viewers have announced. It does not age, and ends when they come or give up.
#[derive(Default)]
pub struct AnnouncedDemand {
    pub viewers: u32,
    pub demand: Demand,
}

pub struct Books {
    pub rules: Rules,
    pub table: EntryTable,
    /// The resident bins that are not pinned.
    pub order: EvictionOrder,
    pub plans: HashMap<Handle, AnnouncedDemand>,
    /// Only for bins that have been merged.
    pub urls: HashMap<Handle, Urls>,
    pub used: PerLayer<u64>,
    pub resident: usize,
    pub aging: Aging,
    pub requests: u64,
    pub newcomer_bytes: u64,
}

impl Books {
    pub fn used(&self) -> u64 {
        Layer::BEST_FIRST.iter().map(|&layer| self.used[layer]).sum()
    }

    /// Past demand, and `weight` times what is announced.
    pub fn demand_with_plans(&self, handle: Handle, weight: f32) -> Demand {
        let past = self.table[handle].demand;
        self.plans
            .get(&handle)
            .map_or(past, |plans| past.aged(self.aging.now()).plus(&plans.demand.by_need, weight))
    }

    /// The cost of doing without a layer.
    pub fn value(&self, entry: &Entry, layer: Layer, demand: &Demand) -> f32 {
        let per_miss = cost_of_miss(entry.role, entry.size(), self.rules.thrift);
        match entry.role {
            Role::Body => per_miss * worth(layer, demand, &entry.held(), self.rules.floor),
            // These decide nobody's quality, so tiers count alike.
            Role::Prefix | Role::KeyFrames => per_miss * demand.by_need[Layer::Base],
        }
    }

    /// By what the cache holds, which a full disk may keep far below its capacity.
    pub fn has_too_many_newcomers(&self) -> bool {
        self.newcomer_bytes > self.used() / NEWCOMER_PARTS
    }

    /// Takes a bin out of the queue, if it is in it. It must then be filed.
    pub fn settle(&mut self, handle: Handle) {
        let entry = &mut self.table[handle];
        if std::mem::take(&mut entry.is_newcomer) {
            self.newcomer_bytes -= entry.bytes();
        }
    }
}
