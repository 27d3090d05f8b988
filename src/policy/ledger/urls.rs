//! Bins that several URLs lead to, and the scores that sum over those.

use super::Ledger;
use super::table::Handle;
use crate::policy::history::{History, U40};
use crate::policy::id::BinId;
use crate::policy::layer::Layer;
use crate::policy::rules::Policy;

/// A URL is named by the id that its own bin would have.
pub type Urls = Vec<(BinId, History)>;

impl Ledger {
    /// Points the URLs of the bin `copy` at `keeper`, which takes over their demand. The copy's
    /// bytes stay on the books until the caller sheds them.
    pub fn merge(&mut self, copy: BinId, keeper: BinId) {
        let (now, from) = (self.now(), self.enter(copy));
        let Some(to) = self.table.find(keeper).filter(|&to| to != from) else { return };
        let mut urls = self.take_urls(to);
        urls.extend(self.take_urls(from));
        self.urls.insert(to, urls);
        let gone = self.table[from];
        self.forget_demand(copy);
        let entry = &mut self.table[to];
        entry.demand = entry.demand.aged(now).plus(&gone.demand.aged(now).by_need, 1.0);
        entry.history.requests = entry.history.requests.saturating_add(gone.history.requests);
        entry.history.last = U40::new(entry.history.last.get().max(gone.history.last.get()));
        self.note_use(to);
    }

    /// Takes a URL out of the bin `id`, and with it its share of the demand.
    pub fn unmerge(&mut self, id: BinId, url: BinId) {
        let Some(handle) = self.table.find(id) else { return };
        let Some(urls) = self.urls.get_mut(&handle) else { return };
        let uses = |urls: &Urls| urls.iter().map(|(_, history)| history.uses() as f32).sum::<f32>();
        let before = uses(urls);
        urls.retain(|(other, _)| *other != url);
        let kept = uses(urls) / before.max(1.0);
        let entry = &mut self.table[handle];
        Layer::BEST_FIRST.into_iter().for_each(|need| entry.demand.by_need[need] *= kept);
        entry.history.requests = (entry.history.requests as f32 * kept) as u32;
        self.note_change(handle);
    }

    fn take_urls(&mut self, handle: Handle) -> Urls {
        let entry = &self.table[handle];
        let mut history = entry.history;
        if entry.top().is_none() {
            history.came = U40::new(self.requests);
        }
        self.urls.remove(&handle).unwrap_or_else(|| vec![(entry.id, history)])
    }

    /// iProxy's score: the sum over a bin's URLs of their request rates or recencies, over its size.
    pub(super) fn ibr_score(&self, handle: Handle) -> f32 {
        let since = |then: u64| (self.requests.saturating_sub(then) + 1) as f32;
        let score = |history: &History| match self.rules.policy {
            Policy::IbrLfu => history.uses() as f32 / since(history.came.get()),
            _ => since(history.used_at()).recip(),
        };
        let entry = &self.table[handle];
        let sum = match self.urls.get(&handle) {
            Some(urls) => urls.iter().map(|(_, history)| score(history)).sum(),
            None => score(&entry.history),
        };
        sum / entry.size() as f32
    }
}
