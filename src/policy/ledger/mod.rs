//! Every bin's bytes and demand, ordered so that the next victim is found without a scan.

mod aging;
mod books;
mod by_title;
mod eviction;
mod ghosts;
mod order;
mod policies;
mod slots;
mod table;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod title_tests;
mod titles;

use std::collections::{VecDeque, hash_map};
use std::hint::black_box;
use std::time::Duration;

use super::account::{Account, Holding, Role};
use super::demand::{Age, Demand};
use super::history::U40;
use super::id::BinId;
use super::layer::Layer;
use super::rules::{Policy, Rules};
use aging::Aging;
use books::{Books, MOST_HITS, NEWCOMERS, Spared, Urls};
pub use by_title::TitlePosition;
use eviction::{EvictionPolicy, Moves};
use ghosts::Ghosts;
use order::{Filed, OrderKey};
use policies::implementation;
use slots::Handle;
use table::{Entry, EntryTable};

/// This many absent bins have a full entry. Those before them are ghosts.
const MAX_WAITING: usize = 20_000;

/// An original is fetched unasked only if it is worth this many times what it pushes out, so that two cannot take turns.
const RESTORE_MARGIN: f32 = 1.5;
/// Room is short once less than one part in this many is free.
const SHORT_OF_ROOM: u64 = 5;
/// Fewer bins than this are in the processor's cache anyway.
const LARGE: usize = 5_000;

pub struct Ledger {
    books: Books,
    policy: Box<dyn EvictionPolicy>,
    /// Bins seen with no bytes, oldest first.
    waiting: VecDeque<Handle>,
    ghosts: Ghosts,
}

impl Ledger {
    pub fn new(rules: Rules) -> Ledger {
        Ledger::restore(rules, Age::default(), [])
    }

    /// Takes over accounts that were saved at the age `now`.
    pub fn restore(rules: Rules, now: Age, accounts: impl IntoIterator<Item = (BinId, Account)>) -> Ledger {
        let accounts = accounts.into_iter();
        let (order, plans, urls, titles, all_demand, used, resident, requests, newcomer_bytes) =
            Default::default();
        let (table, aging) = (EntryTable::with_room(accounts.size_hint().0), Aging::new(now));
        let books = Books {
            rules,
            table,
            order,
            plans,
            urls,
            titles,
            all_demand,
            used,
            resident,
            aging,
            requests,
            newcomer_bytes,
        };
        let mut ledger = Ledger {
            books,
            policy: implementation(rules.policy),
            waiting: VecDeque::new(),
            ghosts: Ghosts::default(),
        };
        for (id, account) in accounts.filter(|(_, account)| account.top().is_some()) {
            let entry = Entry::of(id, account);
            Layer::BEST_FIRST
                .into_iter()
                .for_each(|layer| ledger.books.used[layer] += entry.holding(layer).bytes);
            ledger.books.resident += 1;
            ledger.books.all_demand =
                ledger.books.all_demand.aged(now).plus(&entry.demand.aged(now).by_need, 1.0);
            ledger.books.requests = ledger.books.requests.max(entry.history.used_at());
            ledger.books.table.insert(entry);
        }
        ledger.reorder();
        ledger
    }

    pub fn configure(&mut self, rules: Rules) {
        let before = std::mem::replace(&mut self.books.rules, rules);
        if (Rules { capacity: rules.capacity, ..before }) != rules {
            self.reorder();
        }
    }

    /// Files every bin afresh, from its history.
    fn reorder(&mut self) {
        (self.books.order, self.books.newcomer_bytes) = Default::default();
        self.policy = implementation(self.books.rules.policy);
        self.books.aging = Aging::new(self.now());
        let moves = self.policy.moves();
        let time = |entry: &Entry| match moves {
            Moves::NeverOnRequest => entry.history.came.get(),
            _ => entry.history.used_at(),
        };
        let mut bins: Vec<_> =
            self.books.table.residents().map(|(handle, entry)| (time(entry), handle)).collect();
        if moves != Moves::WhenDue {
            bins.sort_unstable_by_key(|&(time, _)| time);
        }
        for (_, handle) in bins {
            let entry = &mut self.books.table[handle];
            entry.hits = (entry.history.uses() - 1).min(MOST_HITS.into()) as u8;
            entry.is_newcomer = self.policy.restores_as_newcomer(entry) && !entry.pinned;
            self.books.newcomer_bytes += if entry.is_newcomer { entry.bytes() } else { 0 };
            self.file(handle);
        }
        let mut titles: Vec<Handle> = self.books.titles.accounts.keys().copied().collect();
        titles.sort_unstable_by_key(|title| title.0);
        titles.into_iter().for_each(|title| self.file(title));
    }

    pub fn capacity(&self) -> u64 {
        self.books.rules.capacity
    }

    pub fn used_by(&self, layer: Layer) -> u64 {
        self.books.used[layer]
    }

    pub fn used(&self) -> u64 {
        self.books.used()
    }

    pub fn is_room_short(&self) -> bool {
        self.capacity().saturating_sub(self.used()) < self.capacity() / SHORT_OF_ROOM
    }

    pub fn resident_bins(&self) -> usize {
        self.books.resident
    }

    pub fn now(&self) -> Age {
        self.books.aging.now()
    }

    pub fn pass_time(&mut self, time: Duration) {
        self.books.aging.pass_time(time);
    }

    /// Empty for a bin that is unknown.
    pub fn account(&self, id: BinId) -> Account {
        self.books.table.find(id).map(|handle| self.books.table[handle].account()).unwrap_or_default()
    }

    /// The best layer of a bin that has any bytes.
    pub fn top(&self, id: BinId) -> Option<Layer> {
        self.books.table[self.books.table.find(id)?].top()
    }

    pub fn holding(&self, id: BinId, layer: Layer) -> Holding {
        self.books.table.find(id).map(|handle| self.books.table[handle].holding(layer)).unwrap_or_default()
    }

    /// Past and announced.
    pub fn ncc(&self, id: BinId) -> f32 {
        self.books.table.find(id).map_or(0.0, |handle| self.books.demand(handle).aged(self.now()).ncc())
    }

    pub fn resident_layers(&self) -> impl Iterator<Item = (BinId, Layer)> {
        self.books.table.residents().flat_map(|(_, entry)| {
            let layers = Layer::BEST_FIRST.into_iter().filter(|&layer| entry.holding(layer).is_resident());
            layers.map(|layer| (entry.id, layer))
        })
    }

    /// Counts demand that comes with no request, as a playlist's does. See [`Demand::add`].
    pub fn want(&mut self, id: BinId, need: Layer, weight: f32, share: f32) {
        let (handle, now) = (self.enter(id), self.now());
        self.books.table[handle].demand.add(need, weight, share, now);
    }

    /// Counts a play, hit or miss, and its demand. `url` is `id` unless it was merged into that.
    pub fn request(&mut self, id: BinId, url: BinId, need: Layer, weight: f32, share: f32) {
        let (handle, now) = (self.enter(id), self.now());
        self.books.requests += 1;
        self.books.all_demand.add(need, weight, 1.0, now);
        let entry = &mut self.books.table[handle];
        entry.demand.add(need, weight, share, now);
        entry.history.note(self.books.requests);
        if entry.history.requests > 1 {
            entry.hits = (entry.hits + 1).min(MOST_HITS);
        }
        if entry.top() != Some(Layer::Org) {
            self.books.aging.note_return(id);
        }
        let mut urls = self.books.urls.get_mut(&handle).into_iter().flatten();
        if let Some((_, history)) = urls.find(|(other, _)| *other == url) {
            history.note(self.books.requests);
        }
        self.note_use(handle);
    }

    /// Takes away the NCC of a bin that nobody will want again.
    pub fn forget_demand(&mut self, id: BinId) {
        if let Some(handle) = self.books.table.find(id) {
            self.books.table[handle].demand = Demand::default();
            self.policy.on_demand_forgotten(&mut self.books, handle);
            self.note_change(handle);
        }
    }

    pub fn pin(&mut self, id: BinId, pinned: bool) {
        let handle = self.enter(id);
        if self.books.table[handle].pinned != pinned {
            self.edit_bin(id, |ledger| ledger.books.table[handle].pinned = pinned);
            self.books.settle(handle);
            self.file(handle);
        }
    }

    /// Makes `id` the prefix or the key frames of the bin `video`, in the same demand.
    pub fn set_role(&mut self, id: BinId, role: Role, video: BinId) {
        let (demand, handle) = (self.account(video).demand, self.enter(id));
        (self.books.table[handle].role, self.books.table[handle].demand) = (role, demand);
        self.note_change(handle);
    }

    /// Books what a layer now has on disk, which is nothing once it is evicted.
    pub fn hold(&mut self, id: BinId, layer: Layer, holding: Holding) {
        self.edit_bin(id, |ledger| ledger.book(id, layer, holding));
    }

    fn book(&mut self, id: BinId, layer: Layer, holding: Holding) {
        let handle = self.enter(id);
        let entry = &mut self.books.table[handle];
        let (was_resident, layer_before) = (entry.top().is_some(), entry.holding(layer).bytes);
        entry.hold(layer, holding);
        if layer == Layer::Org {
            entry.degraded = !holding.is_resident();
        }
        let bytes = entry.holding(layer).bytes;
        self.books.used[layer] = self.books.used[layer] - layer_before + bytes;
        if entry.is_newcomer {
            self.books.newcomer_bytes = self.books.newcomer_bytes - layer_before + bytes;
        }
        self.books
            .aging
            .turn_over(bytes.saturating_sub(layer_before) as f64 / self.books.rules.capacity.max(1) as f64);
        match (was_resident, entry.top().is_some()) {
            (false, false) => {}
            (false, true) => self.arrive(handle),
            (true, true) => self.note_change(handle),
            (true, false) => self.depart(handle),
        }
    }

    fn arrive(&mut self, handle: Handle) {
        self.books.resident += 1;
        let is_ranked = self.is_ranked(handle);
        let entry = &mut self.books.table[handle];
        (entry.history.came, entry.hits) = (U40::new(self.books.requests), 0);
        if self.policy.admits_as_newcomer(entry) && is_ranked {
            entry.is_newcomer = true;
            self.books.newcomer_bytes += entry.bytes();
        }
        self.file(handle);
        self.policy.on_arrival(&mut self.books);
    }

    fn depart(&mut self, handle: Handle) {
        self.books.resident -= 1;
        let entry = &mut self.books.table[handle];
        entry.history.requests = 0;
        if std::mem::take(&mut entry.is_newcomer) {
            self.policy.on_newcomer_departure(entry, &self.books.rules);
        }
        self.books.urls.remove(&handle);
        self.file(handle);
    }

    /// After a request.
    fn note_use(&mut self, handle: Handle) {
        if self.policy.moves() == Moves::OnRequest {
            self.file(handle);
        }
    }

    /// After a change that may have lowered a bin's rank.
    fn note_change(&mut self, handle: Handle) {
        if self.policy.moves() == Moves::WhenDue || self.books.table[handle].top().is_none() {
            self.file(handle);
        }
    }

    /// Whether a bin or a title has a place of its own in the order.
    fn is_ranked(&self, handle: Handle) -> bool {
        let (entry, by_title) = (&self.books.table[handle], self.policy.ranks_titles());
        match entry.top() {
            Some(_) if entry.pinned => false,
            Some(_) => {
                !(by_title && (self.books.is_in_one_title(handle) || self.books.titles.is_needed(entry.id)))
            }
            None => by_title && self.books.next_loss(handle).is_some(),
        }
    }

    /// Puts a bin where it now belongs: in the order, among the absent, or nowhere if it is pinned or its title's.
    fn file(&mut self, handle: Handle) {
        if self.is_ranked(handle) {
            let key = self.policy.key(&self.books, handle);
            return self.books.order.file(handle, key);
        }
        let entry = &mut self.books.table[handle];
        self.books.order.remove(handle);
        if entry.top().is_none() && !std::mem::replace(&mut entry.waiting, true) {
            self.waiting.push_back(handle);
        }
    }

    /// A bin's entry, which is made if there is none.
    fn enter(&mut self, id: BinId) -> Handle {
        self.books.table.find(id).unwrap_or_else(|| {
            let mut entry = Entry::default();
            (entry.id, entry.demand, entry.waiting) = (id, self.ghosts.recall(id, self.now()), true);
            self.retire_to_ghosts();
            let handle = self.books.table.insert(entry);
            self.waiting.push_back(handle);
            handle
        })
    }

    /// A few at a time, so that no request pays for a large purge.
    fn retire_to_ghosts(&mut self) {
        for _ in 0..self.waiting.len().saturating_sub(MAX_WAITING).min(4) {
            let Some(handle) = self.waiting.pop_front() else { return };
            let entry = &mut self.books.table[handle];
            entry.waiting = false;
            let is_in_use =
                self.books.plans.contains_key(&handle) || self.books.titles.accounts.contains_key(&handle);
            if entry.top().is_none() && !entry.pinned && !is_in_use {
                let Entry { id, demand, .. } = self.books.table.remove(handle);
                self.books.urls.remove(&handle);
                self.ghosts.remember(id, &demand, self.books.resident.max(MAX_WAITING));
            }
        }
    }

    /// Each call must be followed by one of [`Ledger::release`] with the same arguments.
    pub fn announce(&mut self, id: BinId, need: Layer, weight: f32) {
        let handle = self.enter(id);
        let plans = self.books.plans.entry(handle).or_default();
        plans.viewers += 1;
        plans.demand.add(need, weight, 1.0, Age::default());
    }

    pub fn release(&mut self, id: BinId, need: Layer, weight: f32) {
        let Some(handle) = self.books.table.find(id) else { return };
        let hash_map::Entry::Occupied(mut plans) = self.books.plans.entry(handle) else { return };
        plans.get_mut().viewers -= 1;
        plans.get_mut().demand.add(need, weight, -1.0, Age::default());
        if plans.get().viewers == 0 {
            plans.remove();
        }
        self.note_change(handle);
    }

    /// Points the URLs of the bin `copy` at `keeper`, which takes over their demand. The copy's
    /// bytes stay on the books until the caller evicts them.
    pub fn merge(&mut self, copy: BinId, keeper: BinId) {
        let (now, from) = (self.now(), self.enter(copy));
        let Some(to) = self.books.table.find(keeper).filter(|&to| to != from) else { return };
        let mut merged = Vec::new();
        self.edit_bin(copy, |ledger| {
            merged = ledger.take_urls(from);
            ledger.books.titles.aliases.insert(copy);
        });
        self.edit_bin(keeper, |ledger| {
            let urls = [ledger.take_urls(to), merged].concat();
            ledger.books.urls.insert(to, urls);
        });
        let gone = self.books.table[from];
        self.forget_demand(copy);
        let entry = &mut self.books.table[to];
        entry.demand = entry.demand.aged(now).plus(&gone.demand.aged(now).by_need, 1.0);
        entry.history.requests = entry.history.requests.saturating_add(gone.history.requests);
        entry.history.last = U40::new(entry.history.last.get().max(gone.history.last.get()));
        self.note_use(to);
    }

    /// Takes a URL out of the bin `id`, and with it its share of the demand.
    pub fn unmerge(&mut self, id: BinId, url: BinId) {
        self.edit_bin(url, |ledger| _ = ledger.books.titles.aliases.remove(&url));
        self.edit_bin(id, |ledger| ledger.drop_url(id, url));
    }

    fn drop_url(&mut self, id: BinId, url: BinId) {
        let Some(handle) = self.books.table.find(id) else { return };
        let Some(urls) = self.books.urls.get_mut(&handle) else { return };
        let uses = |urls: &Urls| urls.iter().map(|(_, history)| history.uses() as f32).sum::<f32>();
        let before = uses(urls);
        urls.retain(|(other, _)| *other != url);
        let kept = uses(urls) / before.max(1.0);
        let entry = &mut self.books.table[handle];
        Layer::BEST_FIRST.into_iter().for_each(|need| entry.demand.by_need[need] *= kept);
        entry.history.requests = (entry.history.requests as f32 * kept) as u32;
        self.note_change(handle);
    }

    fn take_urls(&mut self, handle: Handle) -> Urls {
        let entry = &self.books.table[handle];
        let mut history = entry.history;
        if entry.top().is_none() {
            history.came = U40::new(self.books.requests);
        }
        self.books.urls.remove(&handle).unwrap_or_else(|| vec![(entry.id, history)])
    }

    /// The least valuable layer that is not `spared`. What playbacks rely on goes only to get within the capacity.
    pub fn victim(&mut self, spared: impl Fn(BinId, Layer) -> bool) -> Option<(BinId, Layer)> {
        let is_over_capacity = self.used() > self.capacity();
        let mut victim = |with_held| {
            let spared = Spared { by_caller: &spared, with_held };
            let filed = self.policy.victim(&mut self.books, spared)?;
            self.books.layer_to_evict(filed.handle, spared)
        };
        victim(true).or_else(|| is_over_capacity.then(|| victim(false)).flatten())
    }

    /// Whether a bin has at least `least_ncc`, and its original of `bytes` is worth more than it would push out.
    pub fn deserves_original(&mut self, id: BinId, bytes: u64, least_ncc: f32) -> bool {
        let Some(own) = self.books.table.find(id).filter(|_| self.ncc(id) >= least_ncc) else {
            return false;
        };
        let demand = self.books.expected_demand(own).aged(self.now());
        let mut gain = self.books.value(&self.books.table[own], Layer::Org, &demand) / RESTORE_MARGIN;
        let free = self.books.rules.capacity.saturating_sub(self.used());
        let (mut room, mut passed) = (free + self.books.table[own].holding(Layer::Org).bytes, None);
        // The first in line are often newcomers of little worth. What it would take to stay shows
        // in what has had to go.
        if room < bytes && Some(self.now().level((gain / bytes as f32).log2())) < self.policy.waterline() {
            return false;
        }
        while room < bytes && gain > 0.0 {
            passed = self.policy.next(&mut self.books, 0, passed);
            let Some(Filed { handle, .. }) = passed else { return false };
            if let Some((worth_per_byte, bytes)) = self.books.next_loss(handle).filter(|_| handle != own) {
                gain -= worth_per_byte * bytes as f32;
                room += bytes;
            }
        }
        gain > 0.0
    }

    /// Whether the top layer of `victim` may go for a large original. It may not where NCCS would lose a whole
    /// title that has over twice the viewers, counting one more for the viewing that is under way.
    pub fn may_displace(&self, id: BinId, victim: BinId) -> bool {
        let layers = Layer::BEST_FIRST.into_iter().filter(|&layer| self.holding(victim, layer).is_resident());
        self.books.rules.policy != Policy::Nccs
            || layers.count() > 1
            || self.ncc(victim) <= 2.0 * (self.ncc(id) + 1.0)
    }

    /// Brings near what requests for `ids` are likely to touch. It changes nothing.
    ///
    /// In a large ledger most of a request's time is spent waiting for memory. No branch depends on
    /// what is read here, so the processor waits for a whole batch at once.
    pub fn warm(&self, ids: &[BinId]) {
        if self.books.resident < LARGE {
            return;
        }
        let mut handles: Vec<Handle> = self.waiting.iter().take(ids.len()).copied().collect();
        let fading: Vec<BinId> = handles.iter().map(|&handle| self.books.table[handle].id).collect();
        black_box(ids.iter().chain(&fading).fold(0, |sum, &id| sum ^ self.ghosts.glance(id)));
        handles.extend(ids.iter().chain(&fading).map(|&id| self.books.table.guess(id)));
        for lane in [0, NEWCOMERS] {
            let front = self.books.order.first_from(OrderKey::front_of(lane));
            let line = std::iter::successors(front, |&filed| self.books.order.after(filed));
            handles.extend(line.take(ids.len() / 2).map(|filed| filed.handle));
        }
        let entries = handles.into_iter().filter_map(|handle| self.books.table.nearest(handle));
        black_box(
            entries.fold(0, |sum, entry| sum ^ entry.id.0[0] ^ entry.hits ^ entry.history.requests as u8),
        );
    }
}
