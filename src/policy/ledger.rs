//! Every bin's bytes and demand, ordered so that the next victim is found without a scan.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use foldhash::HashMap;

use super::nccs::worth;
use super::{Age, BinId, Demand, Layer, PerLayer};

/// Demand halves each time the cache has taken in this many times its capacity,
const TURNOVERS_PER_HALF_LIFE: f64 = 4.0;
/// and also with this much uptime, for a cache that hardly churns.
const UPTIME_PER_HALF_LIFE: Duration = Duration::from_secs(7 * 86_400);
/// Demand is remembered for as many absent bins as resident ones, and at least this many.
const MIN_GHOSTS: usize = 20_000;
/// An original comes back only for this much NCC, so that one viewer costs no uplink,
const RESTORE_DEMAND: f32 = 2.5;
/// and only if it is worth this many times what it pushes out, so that two cannot take turns.
const RESTORE_MARGIN: f32 = 1.5;

/// What a layer has on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holding {
    pub bytes: u64,
    /// What it would take if whole. A part serves only its share of the demand, so this is the
    /// size that demand is divided by.
    pub whole_bytes: u64,
}

impl Holding {
    pub fn is_resident(self) -> bool {
        self.bytes > 0
    }

    pub fn is_whole(self) -> bool {
        self.is_resident() && self.bytes >= self.whole_bytes
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Account {
    pub held: PerLayer<Holding>,
    pub demand: Demand,
    /// The operator wants it kept.
    pub pinned: bool,
    /// It has lost its original since the ledger began.
    pub degraded: bool,
}

impl Account {
    /// The best layer with any bytes, which is the next that this bin sheds.
    pub fn top(&self) -> Option<Layer> {
        Layer::BEST_FIRST.into_iter().find(|&layer| self.held[layer].is_resident())
    }

    /// The logarithm of the top layer's worth per byte, scaled back to the start of time. All
    /// demand ages alike, so ranks keep their order and never need an update for age.
    fn rank(&self, floor: Layer) -> Option<Rank> {
        let top = self.top().filter(|_| !self.pinned)?;
        let per_byte =
            f64::from(worth(top, &self.demand, &self.held, floor)) / self.held[top].whole_bytes as f64;
        Some(Rank(((per_byte.log2() + self.demand.at.0) * f64::from(1 << 24)) as i64))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank(i64);

#[derive(Default)]
struct Entry {
    account: Account,
    /// Where it stands in `order`. A hit only raises the true rank, so it leaves this alone,
    /// and the entry moves when it next comes up as a victim.
    filed_at: Option<Rank>,
    in_ghosts: bool,
}

/// What the operator has set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    pub capacity: u64,
    /// The lowest layer that a free viewer may be given.
    pub floor: Layer,
}

pub struct Ledger {
    entries: HashMap<BinId, Entry>,
    order: BTreeSet<(Rank, BinId)>,
    /// Bins seen with demand but no bytes, oldest first.
    ghosts: VecDeque<BinId>,
    used: PerLayer<u64>,
    resident: usize,
    capacity: u64,
    floor: Layer,
    now: Age,
}

impl Ledger {
    pub fn new(Rules { capacity, floor }: Rules, now: Age) -> Ledger {
        Ledger {
            entries: HashMap::default(),
            order: BTreeSet::new(),
            ghosts: VecDeque::new(),
            used: PerLayer::default(),
            resident: 0,
            capacity,
            floor,
            now,
        }
    }

    pub fn configure(&mut self, Rules { capacity, floor }: Rules) {
        self.capacity = capacity;
        if std::mem::replace(&mut self.floor, floor) != floor {
            for id in self.entries.keys().copied().collect::<Vec<_>>() {
                self.edit(id, |_| ());
            }
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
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
        self.now
    }

    pub fn pass_time(&mut self, time: Duration) {
        self.now.0 += time.div_duration_f64(UPTIME_PER_HALF_LIFE);
    }

    pub fn account(&self, id: BinId) -> Option<&Account> {
        self.entries.get(&id).map(|entry| &entry.account)
    }

    pub fn accounts(&self) -> impl Iterator<Item = (BinId, &Account)> {
        self.entries.iter().map(|(id, entry)| (*id, &entry.account))
    }

    /// Takes over an account that was saved.
    pub fn restore(&mut self, id: BinId, account: Account) {
        self.edit(id, |old| *old = account);
    }

    /// See [`Demand::add`].
    pub fn want(&mut self, id: BinId, need: Layer, weight: f32, share: f32) {
        let now = self.now;
        match self.entries.get_mut(&id) {
            Some(entry) => entry.account.demand.add(need, weight, share, now),
            None => self.edit(id, |account| account.demand.add(need, weight, share, now)),
        }
    }

    /// Makes a bin the first to go, unless it is wanted again.
    pub fn forget_demand(&mut self, id: BinId) {
        if self.entries.contains_key(&id) {
            self.edit(id, |account| account.demand = Demand::default());
        }
    }

    pub fn pin(&mut self, id: BinId, pinned: bool) {
        self.edit(id, |account| account.pinned = pinned);
    }

    pub fn hold(&mut self, id: BinId, layer: Layer, holding: Holding) {
        let before = self.account(id).map_or(0, |account| account.held[layer].bytes);
        let taken_in = holding.bytes.saturating_sub(before) as f64;
        self.now.0 += taken_in / (self.capacity.max(1) as f64 * TURNOVERS_PER_HALF_LIFE);
        self.edit(id, |account| {
            account.held[layer] = holding;
            if layer == Layer::Org {
                account.degraded = !holding.is_resident();
            }
        });
    }

    /// The least valuable layer that is not `spared`.
    pub fn victim(&mut self, spared: impl Fn(BinId, Layer) -> bool) -> Option<(BinId, Layer)> {
        let mut passed = None;
        loop {
            let (rank, id, layer) = self.next_after(passed)?;
            if !spared(id, layer) {
                return Some((id, layer));
            }
            passed = Some((rank, id));
        }
    }

    /// Whether a degraded title is in enough demand to fetch its original of `bytes` again.
    pub fn deserves_original(&mut self, id: BinId, bytes: u64) -> bool {
        let Some(account) = self.account(id).copied() else { return false };
        let demand = account.demand.aged(self.now);
        if demand.ncc() < RESTORE_DEMAND {
            return false;
        }
        let mut gain = worth(Layer::Org, &demand, &account.held, self.floor) / RESTORE_MARGIN;
        let mut room = self.capacity.saturating_sub(self.used()) + account.held[Layer::Org].bytes;
        let mut passed = None;
        while room < bytes && gain > 0.0 {
            let Some((rank, other, layer)) = self.next_after(passed) else { return false };
            passed = Some((rank, other));
            if let Some(victim) = self.account(other).filter(|_| other != id) {
                gain -= worth(layer, &victim.demand.aged(self.now), &victim.held, self.floor);
                room += victim.held[layer].bytes;
            }
        }
        gain > 0.0
    }

    /// The next bin in true order, moving up those that were hit since they were filed.
    fn next_after(&mut self, passed: Option<(Rank, BinId)>) -> Option<(Rank, BinId, Layer)> {
        use std::ops::Bound::{Excluded, Unbounded};
        loop {
            let &(filed_at, id) = self.order.range((passed.map_or(Unbounded, Excluded), Unbounded)).next()?;
            let account = self.account(id)?;
            if account.rank(self.floor) == Some(filed_at) {
                return Some((filed_at, id, account.top()?));
            }
            self.edit(id, |_| ());
        }
    }

    /// Changes an account, and keeps the totals, the order and the ghosts in step.
    fn edit(&mut self, id: BinId, change: impl FnOnce(&mut Account)) {
        let entry = self.entries.entry(id).or_default();
        let before = entry.account;
        change(&mut entry.account);
        for layer in Layer::BEST_FIRST {
            self.used[layer] = self.used[layer] - before.held[layer].bytes + entry.account.held[layer].bytes;
        }
        let resident = entry.account.top().is_some();
        self.resident = self.resident + usize::from(resident) - usize::from(before.top().is_some());
        let rank = entry.account.rank(self.floor);
        if let Some(old) = std::mem::replace(&mut entry.filed_at, rank) {
            self.order.remove(&(old, id));
        }
        self.order.extend(rank.map(|rank| (rank, id)));
        if !resident && !std::mem::replace(&mut entry.in_ghosts, true) {
            self.ghosts.push_back(id);
            self.lay_ghosts();
        }
    }

    fn lay_ghosts(&mut self) {
        while self.ghosts.len() > MIN_GHOSTS.max(self.resident) {
            let Some(id) = self.ghosts.pop_front() else { return };
            match self.entries.get_mut(&id) {
                Some(entry) if entry.account.top().is_some() || entry.account.pinned => {
                    entry.in_ghosts = false
                }
                _ => drop(self.entries.remove(&id)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Layer::{Base, Mid, Org};

    fn id(n: u32) -> BinId {
        BinId::of(&n.to_string())
    }

    fn title(ledger: &mut Ledger, n: u32, free_viewers: u32) {
        ledger.want(id(n), Base, 1.0, free_viewers as f32);
        for (layer, bytes) in [(Org, 1000), (Mid, 350), (Base, 100)] {
            ledger.hold(id(n), layer, Holding { bytes, whole_bytes: bytes });
        }
    }

    fn shed(ledger: &mut Ledger) -> Option<(BinId, Layer)> {
        let (id, layer) = ledger.victim(|_, _| false)?;
        ledger.hold(id, layer, Holding::default());
        Some((id, layer))
    }

    fn ledger_of(titles: u32) -> Ledger {
        let mut ledger =
            Ledger::new(Rules { capacity: u64::from(titles) * 1450, floor: Base }, Age::default());
        (0..titles).for_each(|n| title(&mut ledger, n, 1));
        ledger
    }

    #[test]
    fn all_titles_give_up_quality_before_any_is_lost() {
        let mut ledger = ledger_of(3);
        let layers: Vec<_> = std::iter::from_fn(|| shed(&mut ledger)).map(|(_, layer)| layer).collect();
        assert_eq!(layers, [Org, Org, Org, Mid, Mid, Mid, Base, Base, Base]);
        assert_eq!((ledger.used(), ledger.resident_bins()), (0, 0));
    }

    #[test]
    fn a_subscriber_outweighs_many_free_viewers_for_the_original() {
        let mut ledger = ledger_of(2);
        ledger.want(id(0), Org, 10.0, 1.0);
        ledger.want(id(1), Base, 1.0, 20.0);
        assert_eq!(shed(&mut ledger), Some((id(1), Org)));
    }

    #[test]
    fn layers_below_the_floor_protect_nothing() {
        let mut ledger = ledger_of(2);
        ledger.configure(Rules { capacity: 2900, floor: Org });
        let order: Vec<_> = std::iter::from_fn(|| shed(&mut ledger)).take(3).collect();
        assert_eq!(order, [(id(0), Org), (id(0), Mid), (id(0), Base)]);
    }

    #[test]
    fn old_demand_yields_to_new() {
        let mut ledger = Ledger::new(Rules { capacity: 10_000, floor: Base }, Age::default());
        title(&mut ledger, 0, 8);
        ledger.pass_time(UPTIME_PER_HALF_LIFE * 4);
        title(&mut ledger, 1, 1);
        assert_eq!(shed(&mut ledger), Some((id(0), Org)));
    }

    #[test]
    fn pinned_and_spared_bins_are_passed_over() {
        let mut ledger = ledger_of(3);
        ledger.pin(id(0), true);
        assert_eq!(ledger.victim(|bin, _| bin == id(1)), Some((id(2), Org)));
        assert_eq!(ledger.victim(|_, _| true), None);
    }

    #[test]
    fn an_original_comes_back_with_popularity() {
        let mut ledger = ledger_of(3);
        shed(&mut ledger);
        ledger.configure(Rules { capacity: ledger.used(), floor: Base });
        assert!(!ledger.deserves_original(id(0), 1000));
        ledger.want(id(0), Base, 1.0, 3.0);
        assert!(ledger.deserves_original(id(0), 1000));
        ledger.want(id(1), Org, 10.0, 1.0);
        ledger.want(id(2), Org, 10.0, 1.0);
        assert!(!ledger.deserves_original(id(0), 1000));
    }

    #[test]
    fn demand_for_absent_bins_is_bounded() {
        let mut ledger = ledger_of(1);
        (1..50_000).for_each(|n| ledger.want(id(n), Base, 1.0, 1.0));
        assert!(ledger.entries.len() <= MIN_GHOSTS + 1);
        assert!(ledger.account(id(0)).is_some() && ledger.account(id(49_999)).is_some());
    }
}
