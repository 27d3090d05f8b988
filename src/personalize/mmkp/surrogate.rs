//! A bound from dynamic programming, on the limits merged into one.
//!
//! Whatever fits every limit fits their weighted sum, and still does with its weights rounded down.
//! Where only one limit has a price and needs no rounding, the bound is exact.

use super::problem::dot;
use super::shortlist::Shortlist;

/// The size of the table, which takes about a millisecond to fill.
const CELLS: usize = 1 << 18;
const WIDEST: usize = 4096;
/// Keeps a sum that should be whole from being rounded down to the number below.
const NUDGE: f64 = 1e-6;

pub struct Surrogate {
    /// Columns for each unit of each limit.
    weights: Vec<f64>,
    width: usize,
    /// For each open group and each room, the most that it and the later groups are worth.
    table: Vec<f64>,
}

impl Surrogate {
    pub fn new(list: &Shortlist) -> Surrogate {
        let columns = (CELLS / (list.open.len() + 1)).clamp(1, WIDEST) as f64;
        let weights = exact_weights(list, columns).unwrap_or_else(|| {
            let priced_room = dot(&list.prices.per_cost, &list.room);
            let scale = if priced_room > 0.0 { columns / priced_room } else { 0.0 };
            list.prices.per_cost.iter().map(|price| price * scale).collect()
        });
        let width = column(&weights, &list.room) + 1;
        let mut table = vec![0.0; (list.open.len() + 1) * width];
        for (depth, open) in list.open.iter().enumerate().rev() {
            let (row, later) = table[depth * width..].split_at_mut(width);
            row.fill(f64::NEG_INFINITY);
            for candidate in &open.candidates {
                let weight = column(&weights, &candidate.item.costs).min(width);
                for (cell, rest) in row[weight..].iter_mut().zip(&*later) {
                    let sum = rest + candidate.item.value;
                    *cell = if sum > *cell { sum } else { *cell };
                }
            }
        }
        Surrogate { weights, width, table }
    }

    /// The most that the open groups from `depth` on are worth within `room`.
    pub fn bound(&self, depth: usize, room: &[f64]) -> f64 {
        self.table[depth * self.width + column(&self.weights, room).min(self.width - 1)]
    }
}

fn column(weights: &[f64], amounts: &[f64]) -> usize {
    (dot(weights, amounts) + NUDGE) as usize
}

/// For a single priced limit, a column for each step that its costs have in common.
fn exact_weights(list: &Shortlist, columns: f64) -> Option<Vec<f64>> {
    let mut priced = (0..list.room.len()).filter(|&limit| list.prices.per_cost[limit] > 0.0);
    let limit = priced.next().filter(|_| priced.next().is_none())?;
    let costs = list
        .open
        .iter()
        .flat_map(|open| &open.candidates)
        .map(|candidate| candidate.item.costs[limit] as u64);
    let step = costs.fold(0, greatest_common_divisor).max(1) as f64;
    let weight = |other| if other == limit { 1.0 / step } else { 0.0 };
    (list.room[limit] / step <= columns).then(|| (0..list.room.len()).map(weight).collect())
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}
