//! Lagrangian relaxation: a price on each limit, in place of the limit itself.

use super::problem::{Item, Problem, add, dot};

/// Rounds of the subgradient method for each limit.
const ROUNDS: usize = 30;
/// The step shrinks to this part of itself over all rounds.
const SHRINKAGE: f64 = 1e-4;

pub struct Prices {
    pub per_cost: Vec<f64>,
    /// No solution is worth more. That holds at any prices, and these make it about least.
    pub bound: f64,
}

impl Prices {
    pub fn find(problem: &Problem) -> Prices {
        // Prices move in units of value for a whole limit, so that seconds and bytes compare.
        let scales: Vec<f64> = problem.limits.iter().map(|limit| limit.max(1.0)).collect();
        let mut prices = Prices { per_cost: vec![0.0; scales.len()], bound: f64::INFINITY };
        let (mut best, mut step) = (Prices { per_cost: prices.per_cost.clone(), ..prices }, None);
        let rounds = ROUNDS * scales.len();
        for _ in 0..rounds {
            let room = prices.settle(problem);
            if prices.bound < best.bound {
                best = Prices { per_cost: prices.per_cost.clone(), ..prices };
            }
            let excess = |(limit, room): (usize, &f64)| {
                if *room > 0.0 && prices.per_cost[limit] == 0.0 { 0.0 } else { -room / scales[limit] }
            };
            let slope: Vec<f64> = room.iter().enumerate().map(excess).collect();
            let steepness = dot(&slope, &slope).sqrt();
            if steepness == 0.0 {
                break;
            }
            // The limits are never worth more than the bound, so no step need be longer.
            let length =
                step.map_or(best.bound.abs() / 2.0, |last: f64| last * SHRINKAGE.powf(1.0 / rounds as f64));
            let length = *step.insert(length.min(best.bound.abs()));
            for ((price, slope), scale) in prices.per_cost.iter_mut().zip(slope).zip(&scales) {
                *price = (*price + length * slope / steepness / scale).max(0.0);
            }
        }
        best
    }

    /// Sets the bound, and returns what the most profitable items leave of each limit.
    fn settle(&mut self, problem: &Problem) -> Vec<f64> {
        let mut room = problem.limits.clone();
        self.bound = dot(&self.per_cost, &problem.limits);
        for group in &problem.groups {
            let (place, profit) = self.most_profitable(group);
            self.bound += profit;
            add(&mut room, -1.0, &group[place].costs);
        }
        room
    }

    pub fn of(&self, item: &Item) -> f64 {
        dot(&self.per_cost, &item.costs)
    }

    pub fn profit(&self, item: &Item) -> f64 {
        item.value - self.of(item)
    }

    /// Its place, and its profit.
    pub fn most_profitable(&self, group: &[Item]) -> (usize, f64) {
        let profits = group.iter().map(|item| self.profit(item)).enumerate();
        profits.fold((0, f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best })
    }
}
