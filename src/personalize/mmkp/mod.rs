//! The multiple-choice multi-dimensional knapsack: one item from each group, within every limit,
//! for the most value.
//!
//! `prices` puts a price on each limit, which bounds the value and rules out most items. `greedy`
//! and `tabu` find a good start among the rest, and `branch` improves on it or proves it the best.

mod branch;
mod greedy;
mod prices;
mod problem;
mod shortlist;
mod surrogate;
mod tabu;

pub use problem::{Item, Problem, TOLERANCE};

use prices::Prices;
use problem::{Incumbent, Solution};
use shortlist::Shortlist;

/// Most plans are proved within this many nodes, and need no local search.
const FIRST_NODES: u64 = 2_000;

impl Problem {
    /// Searches until the best solution is proved, or until `out_of_time`, which is asked every few
    /// microseconds. `start` is a solution to beat. `None` means that nothing that fits was found.
    pub fn solve(
        &self,
        start: Option<Vec<usize>>,
        out_of_time: &mut dyn FnMut() -> bool,
    ) -> Option<Solution> {
        let (prices, mut best) = (Prices::find(self), Incumbent::default());
        for picks in start.into_iter().chain([greedy::fill(self, &prices)]) {
            best.offer(self, picks);
        }
        let shortlist = |best: &Incumbent| Shortlist::new(self, &prices, best.bar());
        let mut optimal = branch::search(&shortlist(&best), &mut best, FIRST_NODES, out_of_time);
        if !optimal && !out_of_time() {
            tabu::search(self, &prices, &mut best, out_of_time);
            optimal = !out_of_time() && branch::search(&shortlist(&best), &mut best, u64::MAX, out_of_time);
        }
        best.0.map(|best| Solution { optimal, ..best })
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn random_problem(dice: &mut SmallRng, groups: usize, limits: usize) -> Problem {
        let item = |dice: &mut SmallRng| Item {
            value: dice.random_range(0..1000) as f64 / 10.0,
            costs: (0..limits).map(|_| dice.random_range(0..10) as f64).collect(),
        };
        Problem {
            groups: (0..groups)
                .map(|_| (0..=dice.random_range(0..4)).map(|_| item(dice)).collect())
                .collect(),
            limits: (0..limits).map(|_| (groups * 3 + dice.random_range(0..groups * 4)) as f64).collect(),
        }
    }

    fn by_trying_all(problem: &Problem) -> Option<f64> {
        let mut best = Incumbent::default();
        for mut number in 0..problem.groups.iter().map(Vec::len).product() {
            let digit = |group: &Vec<Item>| {
                let pick = number % group.len();
                number /= group.len();
                pick
            };
            best.offer(problem, problem.groups.iter().map(digit).collect());
        }
        best.0.map(|best| best.value)
    }

    #[test]
    fn it_agrees_with_trying_everything() {
        let mut dice = SmallRng::seed_from_u64(1);
        for round in 0..600 {
            let problem = random_problem(&mut dice, 1 + round % 8, 1 + round % 3);
            match (problem.solve(None, &mut || false), by_trying_all(&problem)) {
                (Some(found), Some(best)) => {
                    assert!(found.optimal && (found.value - best).abs() < 1e-6, "{problem:?}")
                }
                (found, best) => assert!(found.is_none() && best.is_none(), "{problem:?}"),
            }
        }
    }

    #[test]
    fn a_search_that_is_cut_short_fits_and_claims_nothing() {
        let mut problem = random_problem(&mut SmallRng::seed_from_u64(2), 300, 6);
        problem.limits.fill(600.0);
        problem.groups.iter_mut().for_each(|group| group.push(Item { value: 0.0, costs: vec![0.0; 6] }));
        let found = problem.solve(None, &mut || true).unwrap();
        assert!(!found.optimal && problem.room(&found.picks).iter().all(|&room| room >= 0.0));
        assert!(found.value > 0.9 * Prices::find(&problem).bound);
    }
}
