//! Generated workloads, each with the sites and the sweep that show its point.

mod clients;
mod collaboration;
mod duplicates;
mod fleet;
mod modern;
mod papers;

use super::random::Random;
use super::site::Experiment;

pub const ALL: &[Scenario] = &[
    papers::EQUAL_SIZES,
    papers::VARIED_SIZES,
    papers::HOT_SPOTS,
    collaboration::THREE_CACHES,
    collaboration::AFFINITY,
    collaboration::FILTERS,
    collaboration::RING,
    collaboration::REPLICATION,
    modern::SCENARIO,
    duplicates::SCENARIO,
    fleet::SCENARIO,
];

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    pub build: fn(Draw) -> Experiment,
}

/// What decides a scenario's workloads.
#[derive(Clone, Copy)]
pub struct Draw {
    pub seed: u64,
    /// In percent of the scenario's usual plays or sessions.
    pub length: f64,
    /// Whether viewers who have plans announce them.
    pub plans: bool,
}

impl Draw {
    fn random(self) -> Random {
        Random::new(self.seed)
    }

    fn count(self, usual: u32) -> u32 {
        (f64::from(usual) * self.length / 100.0).ceil() as u32
    }
}
