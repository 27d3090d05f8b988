//! Demand that viewers have announced. It does not age, and ends when they come or give up.

use std::collections::hash_map::Entry;

use super::Ledger;
use super::table::Handle;
use crate::policy::demand::{Age, Demand};
use crate::policy::id::BinId;
use crate::policy::layer::Layer;

#[derive(Default)]
pub struct AnnouncedDemand {
    viewers: u32,
    demand: Demand,
}

impl Ledger {
    /// Each call must be followed by one of [`Ledger::release`] with the same arguments.
    pub fn announce(&mut self, id: BinId, need: Layer, weight: f32) {
        let handle = self.enter(id);
        let plans = self.plans.entry(handle).or_default();
        plans.viewers += 1;
        plans.demand.add(need, weight, 1.0, Age::default());
    }

    pub fn release(&mut self, id: BinId, need: Layer, weight: f32) {
        let Some(handle) = self.table.find(id) else { return };
        let Entry::Occupied(mut plans) = self.plans.entry(handle) else { return };
        plans.get_mut().viewers -= 1;
        plans.get_mut().demand.add(need, weight, -1.0, Age::default());
        if plans.get().viewers == 0 {
            plans.remove();
        }
        self.note_change(handle);
    }

    /// Past demand, and `weight` times what is announced.
    pub(super) fn demand_with_plans(&self, handle: Handle, weight: f32) -> Demand {
        let past = self.table[handle].demand;
        self.plans
            .get(&handle)
            .map_or(past, |plans| past.aged(self.now()).plus(&plans.demand.by_need, weight))
    }
}
