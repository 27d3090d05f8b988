//! What a scenario is, and the seeded draw from which it makes its workload.

use crate::sim::random::Random;
use crate::sim::site::Experiment;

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
    pub fn random(self) -> Random {
        Random::new(self.seed)
    }

    pub fn count(self, usual: u32) -> u32 {
        (f64::from(usual) * self.length / 100.0).ceil() as u32
    }
}
