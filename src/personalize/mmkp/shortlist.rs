//! What is left of a problem without the items that no better solution can hold.

use super::prices::Prices;
use super::problem::{Item, Problem, add};

pub struct ShortlistedItem<'a> {
    pub place: usize,
    pub item: &'a Item,
    /// How far it lowers the bound, against the most profitable item of its group.
    pub regret: f64,
}

/// A group with more than one candidate, the least regret first.
pub struct Open<'a> {
    pub group: usize,
    pub candidates: Vec<ShortlistedItem<'a>>,
}

pub struct Shortlist<'a> {
    pub problem: &'a Problem,
    pub prices: &'a Prices,
    /// The closest calls come first.
    pub open: Vec<Open<'a>>,
    /// The most profitable item of every group.
    pub picks: Vec<usize>,
    /// What the settled groups are worth, and what they leave of each limit.
    pub value: f64,
    pub room: Vec<f64>,
}

impl<'a> Shortlist<'a> {
    /// For solutions that are worth more than `bar`.
    pub fn new(problem: &'a Problem, prices: &'a Prices, bar: f64) -> Self {
        let (open, picks, room) = (Vec::new(), Vec::new(), problem.limits.clone());
        let mut list = Shortlist { problem, prices, open, picks, value: 0.0, room };
        for (group, items) in problem.groups.iter().enumerate() {
            let (first, most) = prices.most_profitable(items);
            list.picks.push(first);
            let candidate =
                |(place, item)| ShortlistedItem { place, item, regret: most - prices.profit(item) };
            let hopeful = |candidate: &ShortlistedItem| prices.bound - candidate.regret > bar;
            let mut candidates: Vec<_> = items.iter().enumerate().map(candidate).filter(hopeful).collect();
            if candidates.len() > 1 {
                candidates.sort_by(|a, b| a.regret.total_cmp(&b.regret));
                list.open.push(Open { group, candidates });
            } else {
                list.value += items[first].value;
                add(&mut list.room, -1.0, &items[first].costs);
            }
        }
        list.open.sort_by(|a, b| a.candidates[1].regret.total_cmp(&b.candidates[1].regret));
        list
    }
}
