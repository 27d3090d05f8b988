//! How fast demand ages, learned from what is asked for again after it was evicted.
//!
//! All victims are thought to be worth about the same per byte. If those that come back had been
//! idle for less time than victims as a whole, recency counts for too little, and demand should
//! age faster. If for more, it should age more slowly.

use std::ops::RangeInclusive;
use std::time::Duration;

use foldhash::HashMap;

use crate::policy::demand::Age;
use crate::policy::id::BinId;

/// Demand halves each time the cache has taken in this many times its capacity, to begin with.
const FIRST_HALF_LIFE: f64 = 4.0;
/// At these ends it acts nearly as LRU and as LFU.
const HALF_LIVES: RangeInclusive<f64> = 0.2..=32.0;
/// It also halves with this much uptime, for a cache that hardly churns.
const UPTIME_PER_HALF_LIFE: Duration = Duration::from_secs(7 * 86_400);
/// The octaves that a return moves the half-life, for each standard deviation of idleness.
const GAIN: f64 = 0.03;
/// What is left of the victims' statistics after each new one.
const MEMORY: f64 = 0.999;
/// A victim is watched for one or two rounds of this many turnovers.
const ROUND: f64 = 1.5;
/// A large cache watches a sample, of about this many victims a turnover.
const WATCHED: usize = 4096;

pub struct Aging {
    /// In steps of [`Age`].
    age: f64,
    /// In turnovers.
    half_life: f64,
    into_round: f64,
    /// The logarithm of each victim's idle time, by its mark: this round's, and the last one's.
    watched: [HashMap<u32, f32>; 2],
    /// The victims' sums of demand times that logarithm to the power of 0, 1 and 2.
    moments: [f64; 3],
}

impl Aging {
    pub fn new(now: Age) -> Aging {
        let watched = Default::default();
        Aging { age: now.0.into(), half_life: FIRST_HALF_LIFE, into_round: 0.0, watched, moments: [0.0; 3] }
    }

    pub fn now(&self) -> Age {
        Age(self.age as u32)
    }

    pub fn pass_time(&mut self, time: Duration) {
        self.age += time.div_duration_f64(UPTIME_PER_HALF_LIFE) * f64::from(Age::STEPS);
    }

    /// Notes that the cache has taken in this share of its capacity.
    pub fn turn_over(&mut self, share: f64) {
        self.age += share / self.half_life * f64::from(Age::STEPS);
        self.into_round += share;
        if self.into_round >= ROUND || self.watched[0].len() > 4 * WATCHED {
            self.watched.swap(0, 1);
            self.watched[0].clear();
            self.into_round = 0.0;
        }
    }

    /// Whether a victim is in the sample, in a cache of this many bins.
    pub fn would_watch(id: BinId, resident: usize) -> bool {
        id.mark() as usize & ((resident / WATCHED).next_power_of_two() - 1) == 0
    }

    /// `idle` is the number of requests since its own last.
    pub fn watch(&mut self, id: BinId, demand: f32, idle: u64) {
        let idleness = (idle as f64).ln_1p();
        for (power, moment) in (0..).zip(&mut self.moments) {
            *moment = *moment * MEMORY + f64::from(demand) * idleness.powi(power);
        }
        self.watched[0].insert(id.mark(), idleness as f32);
    }

    /// A bin without its original is asked for.
    pub fn note_return(&mut self, id: BinId) {
        let [newer, older] = self.watched.each_mut().map(|round| round.remove(&id.mark()));
        let Some(idleness) = newer.or(older) else { return };
        let [_, mean, mean_square] = self.moments.map(|moment| moment / self.moments[0]);
        let deviations = (f64::from(idleness) - mean) / (mean_square - mean * mean).sqrt();
        if deviations.is_finite() {
            let half_life = self.half_life * (GAIN * deviations.clamp(-2.0, 2.0)).exp2();
            self.half_life = half_life.clamp(*HALF_LIVES.start(), *HALF_LIVES.end());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_half_life_follows_the_victims_that_return() {
        let learned = |idle_of_those_that_return| {
            let mut aging = Aging::new(Age::default());
            for (n, idle) in [10, 10_000].into_iter().cycle().take(1000).enumerate() {
                let id = BinId::of(&n.to_string());
                aging.watch(id, 1.0, idle);
                if idle == idle_of_those_that_return {
                    aging.note_return(id);
                }
            }
            aging.half_life
        };
        assert_eq!(learned(10)..=learned(10_000), HALF_LIVES);
    }
}
