//! A large catalogue whose favourites change, and viewers who leave early.

use std::sync::Arc;

use super::scenario::{Draw, Scenario};
use crate::policy::Policy;
use crate::sim::random::{Random, Zipf};
use crate::sim::site::{Case, Experiment, Site};
use crate::sim::workload::{Event, SimTier, Title, Workload};

const TITLES: u32 = 100_000;
const PLAYS: u32 = 1_000_000;
const DAYS: f64 = 30.0;
const ZIPF_EXPONENT: f64 = 0.9;
/// Sizes are log-normal: two thirds of them are within a factor of e of this.
const MEDIAN_BYTES: f64 = 40e6;
/// On average a rank of popularity passes to another title once in this many days.
const DAYS_AT_A_RANK: f64 = 10.0;
const SUBSCRIBERS: f64 = 0.1;

pub const SCENARIO: Scenario = Scenario {
    name: "modern",
    about: "100,000 titles, Zipf popularity that shifts, viewers who leave early",
    build,
};

pub struct TitlePool {
    pub sizes: Vec<u64>,
    by_rank: Vec<Title>,
    zipf: Zipf,
}

impl TitlePool {
    pub fn new(random: &mut Random, titles: u32) -> TitlePool {
        TitlePool {
            sizes: (0..titles).map(|_| (MEDIAN_BYTES * random.normal(0.0, 1.0).exp()) as u64).collect(),
            by_rank: (0..titles).map(Title).collect(),
            zipf: Zipf::new(titles, ZIPF_EXPONENT),
        }
    }

    /// By today's popularity.
    pub fn draw(&self, random: &mut Random) -> Title {
        self.by_rank[self.zipf.draw(random) as usize]
    }

    /// `count` whole plays by free viewers, who come at random, `seconds_apart` on average.
    pub fn plays(&mut self, random: &mut Random, count: u32, seconds_apart: f64) -> Vec<Event> {
        let titles = self.by_rank.len() as u32;
        let seconds_per_swap = DAYS_AT_A_RANK * 86_400.0 * 2.0 / f64::from(titles);
        let (mut seconds, mut next_swap) = (0.0, 0.0);
        let play = |_| {
            seconds += random.exponential(seconds_apart);
            while next_swap < seconds {
                self.by_rank.swap(random.below(titles) as usize, random.below(titles) as usize);
                next_swap += seconds_per_swap;
            }
            let title = self.draw(random);
            Event::play(seconds, title, self.sizes[title.0 as usize])
        };
        (0..count).map(play).collect()
    }
}

/// Half of all plays stop in the first tenth, and a quarter run to the end.
fn watched(random: &mut Random) -> f64 {
    match random.below(4) {
        0 | 1 => random.between(0.01, 0.1),
        2 => random.between(0.1, 1.0),
        _ => 1.0,
    }
}

fn build(draw: Draw) -> Experiment {
    let mut random = draw.random();
    let mut catalogue = TitlePool::new(&mut random, TITLES);
    let mut plays = catalogue.plays(&mut random, draw.count(PLAYS), DAYS * 86_400.0 / f64::from(PLAYS));
    for play in &mut plays {
        play.watched = watched(&mut random);
        play.tier = if random.chance(SUBSCRIBERS) { SimTier::Subscriber } else { SimTier::Free };
    }
    let workload = Arc::new(Workload::new(&catalogue.sizes, vec![plays]));
    Experiment {
        cases: vec![Case::new("modern", Site::of(1), &workload)],
        capacities: vec![1.0, 5.0, 25.0],
        policies: vec![Policy::Nccs, Policy::Gdsf, Policy::Lru, Policy::LruK, Policy::S3Fifo],
        layers: vec![true, false],
    }
}
