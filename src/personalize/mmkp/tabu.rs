//! Tabu search that swings across the limits: going over is fined, and the fine grows while it lasts.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::prices::Prices;
use super::problem::{Incumbent, Problem, add, dot};
use super::shortlist::{Shortlist, ShortlistedItem};

/// It gives up after this many moves in a row, for each open group, that find nothing better.
const TIMEOUT: usize = 500;
/// Only the closest calls are searched, so a move costs the same in a problem of any size.
const GROUPS: usize = 60;
/// A group that has changed rests for up to this many moves.
const LONGEST_REST: usize = 5;
/// A fine grows or shrinks by this factor with each move.
const SWING: f64 = 1.02;
const MOVES_BETWEEN_LOOKS: usize = 8;

struct TabuWalk<'a> {
    problem: &'a Problem,
    picks: Vec<usize>,
    value: f64,
    room: Vec<f64>,
    /// For each unit over each limit.
    fines: Vec<f64>,
}

pub fn search(
    problem: &Problem,
    prices: &Prices,
    best: &mut Incumbent,
    out_of_time: &mut dyn FnMut() -> bool,
) {
    let mut list = Shortlist::new(problem, prices, best.bar());
    list.open.truncate(GROUPS);
    // Every limit has some fine, though it may have no price.
    let mean_worth = dot(&prices.per_cost, &problem.limits) / problem.limits.len() as f64;
    let least_fine = |(price, limit): (&f64, &f64)| price.max(mean_worth / limit.max(1.0) / 10.0);
    let least_fines: Vec<f64> = prices.per_cost.iter().zip(&problem.limits).map(least_fine).collect();
    let (value, room) = (problem.value(&list.picks), problem.room(&list.picks));
    let mut walk = TabuWalk { problem, picks: list.picks.clone(), value, room, fines: least_fines.clone() };

    let (mut dice, mut rests_until, mut last_gain) =
        (SmallRng::seed_from_u64(0), vec![0; list.open.len()], 0);
    for turn in 0.. {
        if turn - last_gain >= TIMEOUT * list.open.len() || (turn % MOVES_BETWEEN_LOOKS == 0 && out_of_time())
        {
            return;
        }
        let rested = list.open.iter().enumerate().filter(|(at, _)| rests_until[*at] <= turn);
        let moves = rested.flat_map(|(at, open)| open.candidates.iter().map(move |to| (at, open.group, to)));
        let scored = moves.filter_map(|(at, group, to)| Some((walk.score(group, to)?, at, to)));
        if let Some((_, at, to)) = scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
            walk.change(list.open[at].group, to);
            rests_until[at] = turn + 1 + dice.random_range(1..=LONGEST_REST);
        }
        for ((fine, room), least) in walk.fines.iter_mut().zip(&walk.room).zip(&least_fines) {
            *fine = if *room < 0.0 { *fine * SWING } else { (*fine / SWING).max(*least) };
        }
        if walk.value > best.bar() && walk.room.iter().all(|&room| room >= 0.0) {
            best.offer(problem, walk.picks.clone());
            last_gain = turn;
        }
    }
}

impl TabuWalk<'_> {
    /// The value that a move gains, less the fines after it. `None` if it is no move.
    fn score(&self, group: usize, to: &ShortlistedItem) -> Option<f64> {
        let from = &self.problem.groups[group][self.picks[group]];
        let limits = self.room.iter().zip(&self.fines).zip(from.costs.iter().zip(&to.item.costs));
        let fined = limits.map(|((room, fine), (old, new))| fine * (new - old - room).max(0.0));
        (to.place != self.picks[group]).then(|| to.item.value - from.value - fined.sum::<f64>())
    }

    fn change(&mut self, group: usize, to: &ShortlistedItem) {
        let from = &self.problem.groups[group][std::mem::replace(&mut self.picks[group], to.place)];
        self.value += to.item.value - from.value;
        add(&mut self.room, 1.0, &from.costs);
        add(&mut self.room, -1.0, &to.item.costs);
    }
}
