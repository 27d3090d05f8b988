//! Every bin's bytes and demand, ordered so that the next victim is found without a scan.

mod aging;
mod ghosts;
mod newcomers;
mod order;
mod plans;
mod rank;
mod slots;
mod table;
#[cfg(test)]
mod tests;
mod urls;
mod victim;
mod warm;

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use super::account::{Account, Holding, Role};
use super::demand::{Age, Demand};
use super::history::U40;
use super::id::BinId;
use super::layer::{Layer, PerLayer};
use super::rules::{Policy, Rules};
use aging::Aging;
use ghosts::Ghosts;
use newcomers::{HITS_TO_GO_ON, Leavers, MOST_HITS};
use order::EvictionOrder;
use rank::Moves;
use table::{Entry, EntryTable, Handle};

/// This many absent bins have a full entry. Those before them are ghosts.
const MAX_WAITING: usize = 20_000;

pub struct Ledger {
    rules: Rules,
    table: EntryTable,
    /// The resident bins that are not pinned.
    order: EvictionOrder,
    /// Bins seen with no bytes, oldest first.
    waiting: VecDeque<Handle>,
    ghosts: Ghosts,
    plans: HashMap<Handle, plans::AnnouncedDemand>,
    /// Only for bins that have been merged.
    urls: HashMap<Handle, urls::Urls>,
    used: PerLayer<u64>,
    resident: usize,
    aging: Aging,
    requests: u64,
    /// Greedy-Dual's L: the value of the last victim.
    inflation: f64,
    /// The highest rank that `nccs` has shed.
    waterline: Option<i64>,
    newcomer_bytes: u64,
    leavers: Leavers,
}

impl Ledger {
    pub fn new(rules: Rules) -> Ledger {
        Ledger::restore(rules, Age::default(), [])
    }

    /// Takes over accounts that were saved at the age `now`.
    pub fn restore(rules: Rules, now: Age, accounts: impl IntoIterator<Item = (BinId, Account)>) -> Ledger {
        let accounts = accounts.into_iter();
        let mut ledger = Ledger {
            rules,
            table: EntryTable::with_room(accounts.size_hint().0),
            order: EvictionOrder::default(),
            waiting: VecDeque::new(),
            ghosts: Ghosts::default(),
            plans: HashMap::default(),
            urls: HashMap::default(),
            used: PerLayer::default(),
            resident: 0,
            aging: Aging::new(now),
            requests: 0,
            inflation: 0.0,
            waterline: None,
            newcomer_bytes: 0,
            leavers: Leavers::default(),
        };
        for (id, account) in accounts.filter(|(_, account)| account.top().is_some()) {
            let entry = Entry::of(id, account);
            Layer::BEST_FIRST.into_iter().for_each(|layer| ledger.used[layer] += entry.holding(layer).bytes);
            ledger.resident += 1;
            ledger.requests = ledger.requests.max(entry.history.used_at());
            ledger.table.insert(entry);
        }
        ledger.reorder();
        ledger
    }

    pub fn configure(&mut self, rules: Rules) {
        let before = std::mem::replace(&mut self.rules, rules);
        if (Rules { capacity: rules.capacity, ..before }) != rules {
            self.reorder();
        }
    }

    /// Files every bin afresh, from its history.
    fn reorder(&mut self) {
        (self.order, self.newcomer_bytes, self.leavers) = Default::default();
        (self.inflation, self.waterline) = (0.0, None);
        self.aging = Aging::new(self.now());
        let policy = self.rules.policy;
        let time = |entry: &Entry| match policy.moves() {
            Moves::NeverOnRequest => entry.history.came.get(),
            _ => entry.history.used_at(),
        };
        let mut bins: Vec<_> = self.table.residents().map(|(handle, entry)| (time(entry), handle)).collect();
        if policy.moves() != Moves::WhenDue {
            bins.sort_unstable_by_key(|&(time, _)| time);
        }
        for (_, handle) in bins {
            let entry = &mut self.table[handle];
            entry.hits = (entry.history.uses() - 1).min(MOST_HITS.into()) as u8;
            entry.is_newcomer = policy == Policy::S3Fifo && entry.hits < HITS_TO_GO_ON && !entry.pinned;
            self.newcomer_bytes += if entry.is_newcomer { entry.bytes() } else { 0 };
            self.file(handle);
        }
    }

    pub fn capacity(&self) -> u64 {
        self.rules.capacity
    }

    pub fn used_by(&self, layer: Layer) -> u64 {
        self.used[layer]
    }

    pub fn used(&self) -> u64 {
        Layer::BEST_FIRST.iter().map(|&layer| self.used[layer]).sum()
    }

    pub fn resident_bins(&self) -> usize {
        self.resident
    }

    pub fn now(&self) -> Age {
        self.aging.now()
    }

    pub fn pass_time(&mut self, time: Duration) {
        self.aging.pass_time(time);
    }

    /// Empty for a bin that is unknown.
    pub fn account(&self, id: BinId) -> Account {
        self.table.find(id).map(|handle| self.table[handle].account()).unwrap_or_default()
    }

    /// The best layer of a bin that has any bytes.
    pub fn top(&self, id: BinId) -> Option<Layer> {
        self.table[self.table.find(id)?].top()
    }

    pub fn holding(&self, id: BinId, layer: Layer) -> Holding {
        self.table.find(id).map(|handle| self.table[handle].holding(layer)).unwrap_or_default()
    }

    /// Past and announced.
    pub fn ncc(&self, id: BinId) -> f32 {
        self.table.find(id).map_or(0.0, |handle| self.demand_with_plans(handle, 1.0).aged(self.now()).ncc())
    }

    pub fn resident_layers(&self) -> impl Iterator<Item = (BinId, Layer)> {
        self.table.residents().flat_map(|(_, entry)| {
            let layers = Layer::BEST_FIRST.into_iter().filter(|&layer| entry.holding(layer).is_resident());
            layers.map(|layer| (entry.id, layer))
        })
    }

    /// Counts demand that comes with no request, as a playlist's does. See [`Demand::add`].
    pub fn want(&mut self, id: BinId, need: Layer, weight: f32, share: f32) {
        let (handle, now) = (self.enter(id), self.now());
        self.table[handle].demand.add(need, weight, share, now);
    }

    /// Counts a play, hit or miss, and its demand. `url` is `id` unless it was merged into that.
    pub fn request(&mut self, id: BinId, url: BinId, need: Layer, weight: f32, share: f32) {
        let (handle, now) = (self.enter(id), self.now());
        self.requests += 1;
        let entry = &mut self.table[handle];
        entry.demand.add(need, weight, share, now);
        entry.history.note(self.requests);
        if entry.history.requests > 1 {
            entry.hits = (entry.hits + 1).min(MOST_HITS);
        }
        if entry.top() != Some(Layer::Org) {
            self.aging.note_return(id);
        }
        let mut urls = self.urls.get_mut(&handle).into_iter().flatten();
        if let Some((_, history)) = urls.find(|(other, _)| *other == url) {
            history.note(self.requests);
        }
        self.note_use(handle);
    }

    /// Takes away the NCC of a bin that nobody will want again.
    pub fn forget_demand(&mut self, id: BinId) {
        if let Some(handle) = self.table.find(id) {
            self.table[handle].demand = Demand::default();
            if self.rules.policy == Policy::Nccs {
                self.settle(handle);
            }
            self.note_change(handle);
        }
    }

    pub fn pin(&mut self, id: BinId, pinned: bool) {
        let handle = self.enter(id);
        if std::mem::replace(&mut self.table[handle].pinned, pinned) != pinned {
            self.settle(handle);
            self.file(handle);
        }
    }

    /// Makes `id` the prefix or the key frames of the bin `video`, in the same demand.
    pub fn set_role(&mut self, id: BinId, role: Role, video: BinId) {
        let (demand, handle) = (self.account(video).demand, self.enter(id));
        (self.table[handle].role, self.table[handle].demand) = (role, demand);
        self.note_change(handle);
    }

    /// Books what a layer now has on disk, which is nothing once it is shed.
    pub fn hold(&mut self, id: BinId, layer: Layer, holding: Holding) {
        let handle = self.enter(id);
        let entry = &mut self.table[handle];
        let (was_resident, layer_before) = (entry.top().is_some(), entry.holding(layer).bytes);
        entry.hold(layer, holding);
        if layer == Layer::Org {
            entry.degraded = !holding.is_resident();
        }
        let bytes = entry.holding(layer).bytes;
        self.used[layer] = self.used[layer] - layer_before + bytes;
        if entry.is_newcomer {
            self.newcomer_bytes = self.newcomer_bytes - layer_before + bytes;
        }
        self.aging.turn_over(bytes.saturating_sub(layer_before) as f64 / self.rules.capacity.max(1) as f64);
        match (was_resident, entry.top().is_some()) {
            (false, false) => {}
            (false, true) => self.arrive(handle),
            (true, true) => self.note_change(handle),
            (true, false) => self.depart(handle),
        }
    }

    fn arrive(&mut self, handle: Handle) {
        self.resident += 1;
        let (entry, policy) = (&mut self.table[handle], self.rules.policy);
        (entry.history.came, entry.hits) = (U40::new(self.requests), 0);
        let queues = policy == Policy::Nccs || (policy == Policy::S3Fifo && !self.leavers.remove(entry));
        if queues && !entry.pinned {
            entry.is_newcomer = true;
            self.newcomer_bytes += entry.bytes();
        }
        self.file(handle);
        if policy == Policy::Nccs {
            self.settle_oldest_newcomers();
        }
    }

    fn depart(&mut self, handle: Handle) {
        self.resident -= 1;
        let entry = &mut self.table[handle];
        entry.history.requests = 0;
        if std::mem::take(&mut entry.is_newcomer) && self.rules.policy == Policy::S3Fifo {
            self.leavers.add(entry, self.rules.capacity);
        }
        self.urls.remove(&handle);
        self.file(handle);
    }

    /// After a request.
    fn note_use(&mut self, handle: Handle) {
        if self.rules.policy.moves() == Moves::OnRequest {
            self.file(handle);
        }
    }

    /// After a change that may have lowered a bin's rank.
    fn note_change(&mut self, handle: Handle) {
        if self.rules.policy.moves() == Moves::WhenDue || self.table[handle].top().is_none() {
            self.file(handle);
        }
    }

    /// Puts a bin where it now belongs: in the order, among the absent, or nowhere if pinned.
    fn file(&mut self, handle: Handle) {
        let entry = &mut self.table[handle];
        if entry.top().is_some() && !entry.pinned {
            return self.order.file(handle, self.place(handle));
        }
        self.order.remove(handle);
        if entry.top().is_none() && !std::mem::replace(&mut entry.waiting, true) {
            self.waiting.push_back(handle);
        }
    }

    /// A bin's entry, which is made if there is none.
    fn enter(&mut self, id: BinId) -> Handle {
        self.table.find(id).unwrap_or_else(|| {
            let mut entry = Entry::default();
            (entry.id, entry.demand, entry.waiting) = (id, self.ghosts.recall(id, self.now()), true);
            self.lay_ghosts();
            let handle = self.table.insert(entry);
            self.waiting.push_back(handle);
            handle
        })
    }

    /// A few at a time, so that no request pays for a large purge.
    fn lay_ghosts(&mut self) {
        for _ in 0..self.waiting.len().saturating_sub(MAX_WAITING).min(4) {
            let Some(handle) = self.waiting.pop_front() else { return };
            let entry = &mut self.table[handle];
            entry.waiting = false;
            if entry.top().is_none() && !entry.pinned && !self.plans.contains_key(&handle) {
                let Entry { id, demand, .. } = self.table.remove(handle);
                self.urls.remove(&handle);
                self.ghosts.remember(id, &demand, self.resident.max(MAX_WAITING));
            }
        }
    }
}
