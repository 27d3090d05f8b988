//! A thousand nodes, and what it costs each to know what its peers hold.

use std::sync::Arc;

use super::modern::TitlePool;
use super::scenario::{Draw, Scenario};
use crate::policy::Policy;
use crate::sim::site::{Case, Experiment, Peering, Site};
use crate::sim::workload::Workload;

const NODES: u16 = 1000;
const TITLES: u32 = 100_000;
const PLAYS: u32 = 200_000;
/// At each node.
const SECONDS_APART: f64 = 10.0;

pub const SCENARIO: Scenario =
    Scenario { name: "fleet", about: "1,000 nodes in clusters of 1,000, 100 or 10, or alone", build };

fn build(draw: Draw) -> Experiment {
    let mut random = draw.random();
    let mut catalogue = TitlePool::new(&mut random, TITLES);
    let mut plays = catalogue.plays(&mut random, draw.count(PLAYS), SECONDS_APART / f64::from(NODES));
    plays.iter_mut().for_each(|play| play.node = random.below(NODES.into()) as u16);
    let workload = Arc::new(Workload::new(&catalogue.sizes, vec![plays]));
    let case = |size: u16| {
        // From 5 ms for a neighbour to 55 ms across the largest ring.
        let peering =
            (size > 1).then(|| Peering::ring(size, (0..size / 2).map(|hops| 5 + u64::from(hops) / 10)));
        let case = Case::new(format!("clusters-of-{size}"), Site { peering, ..Site::of(NODES) }, &workload);
        Case { facts: vec![("peers", f64::from(size - 1))], ..case }
    };
    Experiment {
        cases: [NODES, 100, 10, 1].map(case).into(),
        capacities: vec![0.1],
        policies: vec![Policy::Nccs],
        layers: vec![true],
    }
}
