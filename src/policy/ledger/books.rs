//! What the ledger records under every policy, so that a change of policy finds all that it needs.

use foldhash::HashMap;

use super::aging::Aging;
use super::order::EvictionOrder;
use super::slots::Handle;
use super::table::{Entry, EntryTable};
use super::titles::TitleIndex;
use crate::policy::account::Role;
use crate::policy::demand::Demand;
use crate::policy::history::History;
use crate::policy::id::BinId;
use crate::policy::layer::{Layer, PerLayer};
use crate::policy::nccs::{PLAN_WEIGHT, cost_of_miss, forecast, worth};
use crate::policy::rules::Rules;

/// The lane of the newcomers' queue, behind those of the roles.
pub const NEWCOMERS: u8 = 3;
/// That queue has one part in this many of the cache.
pub const NEWCOMER_PARTS: u64 = 10;
/// An entry's count of hits stops here.
pub const MOST_HITS: u8 = 3;

/// A title is passed over if this many bins at the end of its next loss must stay for now.
const TAIL: usize = 16;

/// The layers that must stay for now.
#[derive(Clone, Copy)]
pub struct Spared<'a> {
    pub by_caller: &'a dyn Fn(BinId, Layer) -> bool,
    /// Whether the renditions that playbacks rely on are among them.
    pub with_held: bool,
}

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
    pub titles: TitleIndex,
    pub used: PerLayer<u64>,
    pub resident: usize,
    /// The past demand for all bins together.
    pub all_demand: Demand,
    pub aging: Aging,
    pub requests: u64,
    pub newcomer_bytes: u64,
}

impl Books {
    pub fn used(&self) -> u64 {
        Layer::BEST_FIRST.iter().map(|&layer| self.used[layer]).sum()
    }

    /// Past and announced.
    pub fn demand(&self, handle: Handle) -> Demand {
        self.with_plans(handle, self.table[handle].demand, 1.0)
    }

    /// What NCCS expects. A viewer who has announced a bin counts for more than one who has had it.
    pub fn expected_demand(&self, handle: Handle) -> Demand {
        self.with_plans(handle, forecast(self.table[handle].demand, &self.all_demand), PLAN_WEIGHT)
    }

    fn with_plans(&self, handle: Handle, past: Demand, weight: f32) -> Demand {
        self.plans
            .get(&handle)
            .map_or(past, |plans| past.aged(self.aging.now()).plus(&plans.demand.by_need, weight))
    }

    /// The worth per byte of a bin's top layer.
    pub fn worth_per_byte(&self, entry: &Entry, top: Layer, demand: &Demand) -> f32 {
        // Demand counts what was watched, and the part of an original that is held is that part. But one that has
        // layers has been whole, and losing its tail has not made the rest worth more.
        let (held, has_layers) = (entry.holding(top), entry.bytes() > entry.holding(top).bytes);
        self.value(entry, top, demand) / if has_layers { held.whole_bytes } else { held.bytes } as f32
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

    /// Whether a bin is left to its title to evict. One that several titles or URLs share is ranked by itself.
    pub fn is_in_one_title(&self, handle: Handle) -> bool {
        let entry = &self.table[handle];
        self.titles.places_of(entry.id).take(2).count() == 1
            && !entry.pinned
            && self.urls.get(&handle).is_none_or(|urls| urls.len() < 2)
    }

    /// The worth per byte of what a bin or a title would give up next, and its bytes.
    pub fn next_loss(&self, handle: Handle) -> Option<(f32, u64)> {
        let (entry, now) = (&self.table[handle], self.aging.now());
        let Some(top) = entry.top() else {
            let loss = self.titles.accounts.get(&handle)?.next_loss(&self.rules, now)?;
            return Some((loss.worth_per_byte, loss.of.rendition.layers[loss.of.layer].bytes));
        };
        Some((
            self.worth_per_byte(entry, top, &self.expected_demand(handle).aged(now)),
            entry.holding(top).bytes,
        ))
    }

    /// The layer that goes when a bin or a title is the victim.
    pub fn layer_to_evict(&self, handle: Handle, spared: Spared) -> Option<(BinId, Layer)> {
        let entry = &self.table[handle];
        let may_go = |&(id, layer): &(BinId, Layer)| {
            !((spared.by_caller)(id, layer) || (spared.with_held && self.titles.is_held(id)))
        };
        let Some(top) = entry.top() else {
            let loss = self.titles.accounts.get(&handle)?.next_loss(&self.rules, self.aging.now())?;
            let tail = loss.of.rendition.layers[loss.of.layer].evictable.values().rev().take(TAIL);
            return tail.map(|&bin| (self.table[bin].id, loss.of.layer)).find(may_go);
        };
        Some((entry.id, top)).filter(may_go)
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
