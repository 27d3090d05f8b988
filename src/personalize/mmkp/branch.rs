//! Branch and bound, depth first, the most promising branch first.

use super::problem::{Incumbent, add, dot};
use super::shortlist::{Shortlist, ShortlistedItem};
use super::surrogate::Surrogate;

const NODES_BETWEEN_LOOKS: u64 = 16;
/// Steps that adjust the prices to a node. Each costs a pass over the open groups below it.
const REPRICINGS: usize = 6;
/// With more open groups than this below a node, that pass would cost more than it prunes.
const MOST_REPRICED: usize = 64;
/// A step aims this many times as far as the bound is above the bar.
const OVERSHOOT: f64 = 1.8;

struct SearchNode<'a> {
    depth: usize,
    candidate: &'a ShortlistedItem<'a>,
    /// Of the choices down to this one.
    value: f64,
    bound: f64,
}

struct Tree<'a> {
    list: &'a Shortlist<'a>,
    surrogate: Surrogate,
    /// The least that the open groups from each depth on take of each limit.
    needs: Vec<Vec<f64>>,
    /// The most profit that they make, at the prices of the root.
    profits: Vec<f64>,
    /// The prices that suit each depth, on the way to the node in hand.
    prices: Vec<Vec<f64>>,
    /// What is left of the limits before each depth, on the same way.
    rooms: Vec<Vec<f64>>,
    waiting: Vec<SearchNode<'a>>,
}

/// Returns whether the search was complete, so that `best` is proved.
pub fn search(
    list: &Shortlist,
    best: &mut Incumbent,
    nodes: u64,
    out_of_time: &mut dyn FnMut() -> bool,
) -> bool {
    let mut picks = list.picks.clone();
    if list.open.is_empty() {
        best.offer(list.problem, picks);
        return true;
    }
    let mut tree = Tree::new(list);
    tree.branch(0, list.value, best.bar());
    for visited in 1..nodes {
        let Some(SearchNode { depth, candidate, value, bound }) = tree.waiting.pop() else { return true };
        if visited % NODES_BETWEEN_LOOKS == 0 && out_of_time() {
            break;
        }
        if bound <= best.bar() {
            continue;
        }
        picks[list.open[depth].group] = candidate.place;
        if depth + 1 == list.open.len() {
            best.offer(list.problem, picks.clone());
        } else {
            take(&mut tree.rooms, depth, candidate);
            tree.branch(depth + 1, value, best.bar());
        }
    }
    false
}

/// Sets and returns the room after `depth`.
fn take<'r>(rooms: &'r mut [Vec<f64>], depth: usize, candidate: &ShortlistedItem) -> &'r [f64] {
    let (before, after) = rooms.split_at_mut(depth + 1);
    for ((after, before), cost) in after[0].iter_mut().zip(&before[depth]).zip(&candidate.item.costs) {
        *after = before - cost;
    }
    &after[0]
}

impl<'a> Tree<'a> {
    fn new(list: &'a Shortlist<'a>) -> Self {
        let mut needs = vec![vec![0.0; list.room.len()]; list.open.len() + 1];
        let mut profits = vec![0.0; needs.len()];
        for (depth, open) in list.open.iter().enumerate().rev() {
            profits[depth] = profits[depth + 1] + list.prices.profit(open.candidates[0].item);
            needs[depth] = needs[depth + 1].clone();
            for (limit, need) in needs[depth].iter_mut().enumerate() {
                let costs = open.candidates.iter().map(|candidate| candidate.item.costs[limit]);
                *need += costs.fold(f64::INFINITY, f64::min);
            }
        }
        Tree {
            list,
            surrogate: Surrogate::new(list),
            prices: vec![list.prices.per_cost.clone(); needs.len()],
            rooms: vec![list.room.clone(); needs.len()],
            needs,
            profits,
            waiting: Vec::new(),
        }
    }

    /// Lists the candidates at `depth` that may still lead above `bar`.
    fn branch(&mut self, depth: usize, value: f64, bar: f64) {
        let ceiling = value + self.reprice(depth, bar - value);
        if ceiling <= bar {
            return;
        }
        let (candidates, first) = (&self.list.open[depth].candidates, self.waiting.len());
        let (_, most) = most_profitable(candidates, &self.prices[depth]);
        for candidate in candidates {
            let priced = ceiling - most + profit(candidate, &self.prices[depth]);
            if priced <= bar {
                continue;
            }
            let (room, value) = (take(&mut self.rooms, depth, candidate), value + candidate.item.value);
            if room.iter().zip(&self.needs[depth + 1]).all(|(room, need)| room >= need) {
                let bound = priced.min(value + self.surrogate.bound(depth + 1, room));
                self.waiting.extend((bound > bar).then_some(SearchNode { depth, candidate, value, bound }));
            }
        }
        self.waiting[first..].sort_unstable_by(|a, b| a.bound.total_cmp(&b.bound));
    }

    /// Moves the prices so as to bring the bound on the groups from `depth` on down to `bar`, and
    /// returns that bound.
    fn reprice(&mut self, depth: usize, bar: f64) -> f64 {
        let (open, room) = (&self.list.open[depth..], &self.rooms[depth]);
        if open.len() > MOST_REPRICED || room.len() == 1 || bar.is_infinite() {
            self.prices[depth].copy_from_slice(&self.list.prices.per_cost);
            return dot(&self.prices[depth], room) + self.profits[depth];
        }
        let (mut prices, mut left) = (self.prices[depth.saturating_sub(1)].clone(), room.clone());
        let mut least = f64::INFINITY;
        for _ in 0..REPRICINGS {
            let mut bound = dot(&prices, room);
            left.copy_from_slice(room);
            for open in open {
                let (candidate, profit) = most_profitable(&open.candidates, &prices);
                bound += profit;
                add(&mut left, -1.0, &candidate.item.costs);
            }
            if bound < least {
                least = bound;
                self.prices[depth].copy_from_slice(&prices);
            }
            for ((left, price), limit) in left.iter_mut().zip(&prices).zip(&self.list.problem.limits) {
                *left = if *left > 0.0 && *price == 0.0 { 0.0 } else { *left / limit.max(1.0) };
            }
            let steepness = dot(&left, &left);
            if bound <= bar || steepness == 0.0 {
                break;
            }
            let step = OVERSHOOT * (bound - bar) / steepness;
            for ((price, left), limit) in prices.iter_mut().zip(&left).zip(&self.list.problem.limits) {
                *price = (*price - step * left / limit.max(1.0)).max(0.0);
            }
        }
        least
    }
}

fn profit(candidate: &ShortlistedItem, prices: &[f64]) -> f64 {
    candidate.item.value - dot(prices, &candidate.item.costs)
}

fn most_profitable<'a>(
    candidates: &'a [ShortlistedItem<'a>],
    prices: &[f64],
) -> (&'a ShortlistedItem<'a>, f64) {
    let profits = candidates.iter().map(|candidate| (candidate, profit(candidate, prices)));
    profits.fold((&candidates[0], f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best })
}
