//! Running every case with every policy and capacity.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::figures::{Figures, Tally};
use super::layers::LayerSizes;
use super::site::Case;
use super::world::World;
use crate::policy::{Layer, Policy, Rules};

/// Events between two reports of progress.
const STRIDE: usize = 16_384;

/// Of each node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CapacitySpec {
    Bytes(u64),
    /// Of all the originals together.
    Percent(f64),
}

impl CapacitySpec {
    pub fn of(self, catalogue_bytes: u64) -> u64 {
        match self {
            CapacitySpec::Bytes(bytes) => bytes,
            CapacitySpec::Percent(percent) => (catalogue_bytes as f64 * percent / 100.0) as u64,
        }
    }
}

pub struct Sweep {
    pub cases: Vec<Case>,
    pub capacities: Vec<CapacitySpec>,
    pub policies: Vec<Policy>,
    pub layers: Vec<bool>,
    /// In percent. Only `nccs` is run with more than the first.
    pub thrifts: Vec<u8>,
    pub layer_sizes: LayerSizes,
    pub floor: Layer,
}

#[derive(Clone, Debug, Serialize)]
pub struct SweepSetup {
    pub case: String,
    pub policy: Policy,
    pub thrift: u8,
    pub layers: bool,
    pub capacity_bytes: u64,
    /// Of all the originals together.
    pub capacity_share: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct SweepRun {
    #[serde(flatten)]
    pub setup: SweepSetup,
    #[serde(flatten)]
    pub figures: Figures,
    #[serde(flatten)]
    pub facts: BTreeMap<&'static str, f64>,
}

impl Sweep {
    /// What the calls of `progress` will add up to.
    pub fn events(&self) -> u64 {
        self.setups().iter().map(|(case, _)| case.workload.events()).sum()
    }

    /// On all cores. Runs share nothing, so the outcome does not depend on their number.
    pub fn run(&self, progress: impl Fn(u64) + Sync) -> Vec<SweepRun> {
        let (setups, next) = (self.setups(), AtomicUsize::new(0));
        let mut runs = parking_lot::Mutex::new(BTreeMap::new());
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from).min(setups.len()) {
                scope.spawn(|| {
                    let turns = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
                    for (turn, (case, setup)) in turns.map_while(|turn| Some((turn, setups.get(turn)?))) {
                        let run = self.run_one(case, setup, &progress);
                        runs.lock().insert(turn, run);
                    }
                });
            }
        });
        std::mem::take(runs.get_mut()).into_values().collect()
    }

    fn setups(&self) -> Vec<(&Case, SweepSetup)> {
        let policies = self.policies.iter().flat_map(|&policy| {
            let thrifts = if policy == Policy::Nccs { &self.thrifts[..] } else { &[0] };
            thrifts.iter().map(move |&thrift| (policy, thrift))
        });
        let mut setups = Vec::new();
        for &capacity in &self.capacities {
            for case in &self.cases {
                let capacity_bytes = capacity.of(case.workload.catalogue_bytes);
                let capacity_share = capacity_bytes as f64 / case.workload.catalogue_bytes as f64;
                for &layers in &self.layers {
                    setups.extend(policies.clone().map(|(policy, thrift)| {
                        (
                            case,
                            SweepSetup {
                                case: case.name.clone(),
                                policy,
                                thrift,
                                layers,
                                capacity_bytes,
                                capacity_share,
                            },
                        )
                    }));
                }
            }
        }
        setups
    }

    fn run_one(&self, case: &Case, setup: &SweepSetup, progress: &impl Fn(u64)) -> SweepRun {
        let thrift = f32::from(setup.thrift) / 100.0;
        let rules = Rules { capacity: setup.capacity_bytes, floor: self.floor, policy: setup.policy, thrift };
        let mut tally = Tally::default();
        for session in &case.workload.sessions {
            let mut world = World::new(case, rules, setup.layers.then_some(self.layer_sizes), &mut tally);
            for events in session.chunks(STRIDE) {
                world.run(events);
                progress(events.len() as u64);
            }
            world.finish();
        }
        let figures = tally.figures(case.site.nodes, case.site.peering.is_some());
        SweepRun { setup: setup.clone(), figures, facts: case.facts.iter().copied().collect() }
    }
}
