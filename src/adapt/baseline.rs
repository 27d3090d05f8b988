//! What each cell's links have carried, hour by hour.

use foldhash::{HashMap, HashSet};

/// Past this, the cell that was heard from longest ago makes way.
const MAX_CELLS: usize = 4096;
/// The weight of all earlier streams against one new one.
const MEMORY: f64 = 0.7;
const HOURS: usize = 24;

/// In bit/s.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Baseline {
    pub typical: f64,
    /// What a stream can count on throughout.
    pub low: f64,
}

#[derive(Default)]
pub struct Baselines {
    /// Each with when it was last heard from, in streams.
    cells: HashMap<String, (u64, [Option<Baseline>; HOURS])>,
    streams: u64,
    unsaved: HashSet<String>,
}

impl Baselines {
    /// That of the nearest hour that has one.
    pub fn of(&self, cell: &str, hour: usize) -> Option<Baseline> {
        let (_, hours) = self.cells.get(cell)?;
        (0..=HOURS / 2)
            .flat_map(|apart| [hour + HOURS - apart, hour + apart])
            .find_map(|hour| hours[hour % HOURS])
    }

    pub fn learn(&mut self, cell: &str, hour: usize, seen: Baseline) {
        if self.cells.len() >= MAX_CELLS && !self.cells.contains_key(cell) {
            let oldest = self.cells.iter().min_by_key(|(_, (heard, _))| *heard).map(|(cell, _)| cell.clone());
            self.unsaved.extend(oldest.inspect(|oldest| _ = self.cells.remove(oldest)));
        }
        self.streams += 1;
        let (heard, hours) = self.cells.entry(cell.to_owned()).or_default();
        // Rates differ by factors, so it is their logarithms that are averaged.
        let blend = |old: f64, new: f64| old.powf(MEMORY) * new.powf(1.0 - MEMORY);
        let blended = |old: Baseline| {
            let low = blend(old.low, seen.low).min(seen.low);
            Baseline { typical: blend(old.typical, seen.typical).min(seen.typical * 2.0), low }
        };
        (*heard, hours[hour % HOURS]) = (self.streams, Some(hours[hour % HOURS].map_or(seen, blended)));
        self.unsaved.insert(cell.to_owned());
    }

    /// The cells that have changed since the last call, each with all its hours.
    pub fn take_unsaved(&mut self) -> Vec<(String, Vec<(usize, Baseline)>)> {
        let hours = |cell: &String| {
            let hours = self.cells.get(cell).into_iter().flat_map(|(_, hours)| hours.iter().enumerate());
            hours.filter_map(|(hour, baseline)| Some((hour, (*baseline)?))).collect()
        };
        self.unsaved.drain().map(|cell| (cell.clone(), hours(&cell))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hour_has_its_own_and_bad_news_counts_at_once() {
        let (mut baselines, steady) = (Baselines::default(), |rate| Baseline { typical: rate, low: rate });
        baselines.learn("a", 23, steady(4e6));
        baselines.learn("a", 12, steady(1e6));
        assert_eq!([1, 11].map(|hour| baselines.of("a", hour)), [Some(steady(4e6)), Some(steady(1e6))]);
        assert_eq!(baselines.of("b", 1), None);
        baselines.learn("a", 23, steady(3e5));
        assert_eq!(baselines.of("a", 23), Some(Baseline { typical: 6e5, low: 3e5 }));
        baselines.learn("a", 12, steady(8e6));
        assert!(baselines.of("a", 12).is_some_and(|now| (1e6..2e6).contains(&now.low)));
    }
}
