//! A first solution: from the cheapest items, take the upgrades that give most for their price.

use super::prices::Prices;
use super::problem::{Item, Problem, add};

struct Upgrade {
    group: usize,
    place: usize,
    /// Value gained for each unit of price.
    yields: f64,
}

/// The result fits if the cheapest items do.
pub fn fill(problem: &Problem, prices: &Prices) -> Vec<usize> {
    let (mut picks, mut upgrades) = (Vec::new(), Vec::new());
    for (group, items) in problem.groups.iter().enumerate() {
        // Limits with no price must still tell an item that costs nothing from the others.
        let cost = |item: &Item| (prices.of(item), item.costs.iter().sum::<f64>());
        let cheaper =
            |best: usize, next: usize| if cost(&items[next]) < cost(&items[best]) { next } else { best };
        let cheapest = (0..items.len()).fold(0, cheaper);
        picks.push(cheapest);
        for (place, item) in items.iter().enumerate().filter(|(_, item)| item.value > items[cheapest].value) {
            // An item is the group's best buy up to the price at which a lesser one overtakes it.
            let lesser = items.iter().filter(|other| other.value < item.value);
            let slope =
                |other: &Item| (item.value - other.value) / (prices.of(item) - prices.of(other)).max(0.0);
            upgrades.push(Upgrade { group, place, yields: lesser.map(slope).fold(f64::INFINITY, f64::min) });
        }
    }
    upgrades.sort_by(|a, b| b.yields.total_cmp(&a.yields));
    let mut room = problem.room(&picks);
    for Upgrade { group, place, .. } in upgrades {
        let (old, new) = (&problem.groups[group][picks[group]], &problem.groups[group][place]);
        let mut limits = room.iter().zip(&old.costs).zip(&new.costs);
        if new.value > old.value && limits.all(|((room, old), new)| room + old >= *new) {
            add(&mut room, 1.0, &old.costs);
            add(&mut room, -1.0, &new.costs);
            picks[group] = place;
        }
    }
    picks
}
