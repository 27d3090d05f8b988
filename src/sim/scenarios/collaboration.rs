//! The published experiments with caches that help each other.

use std::time::Duration;

use super::clients::{SimLibrary, Spread};
use super::papers::CAPACITIES;
use super::scenario::{Draw, Scenario};
use crate::policy::Policy;
use crate::policy::ranking::Collaboration;
use crate::sim::site::{Case, DigestSetup, Experiment, Origins, Peering, Site};

/// The ring's published latencies, which have no unit, read as milliseconds: the viewer's own
/// cache, its server, and in each scenario a peer at one, two and three hops.
const OWN_CACHE: Duration = Duration::from_millis(500);
const SERVER: Duration = Duration::from_millis(2500);
const PEERS: [[u64; 3]; 3] = [[1000, 2000, 3000], [2000, 3000, 4000], [3000, 4000, 5000]];
/// Not published: taken to be one hop beyond the nearest.
const FAR_SERVER: Duration = Duration::from_millis(3500);

pub const THREE_CACHES: Scenario =
    Scenario { name: "collaboration", about: "the three caches together, and alone", build: three_caches };

pub const AFFINITY: Scenario = Scenario {
    name: "affinity",
    about: "40, 60 or 80% of a cache's clients ask for one category",
    build: affinity,
};

pub const FILTERS: Scenario = Scenario {
    name: "filters",
    about: "counting against plain filters, at 8, 16 and 32 bits",
    build: filters,
};

pub const RING: Scenario = Scenario {
    name: "ring",
    about: "six caches with near, middling or far peers: full, latency-biased or no collaboration",
    build: ring,
};

pub const REPLICATION: Scenario = Scenario {
    name: "replication",
    about: "the ring with three origins that share 0, 50 or 100% of the files",
    build: replication,
};

fn study(cases: Vec<Case>, capacities: &[f64], policies: &[Policy]) -> Experiment {
    Experiment { cases, capacities: capacities.into(), policies: policies.into(), layers: vec![true] }
}

fn three_near() -> Peering {
    Peering::ring(3, [20])
}

fn three_caches(draw: Draw) -> Experiment {
    let workload = SimLibrary::of_equal_sizes().workload(draw, 3, Spread::Even);
    let sites = [("together", Site::of(3).with(three_near())), ("alone", Site::of(3))];
    let cases = sites.map(|(name, site)| Case::new(name, site, &workload));
    study(cases.into(), &CAPACITIES, &[Policy::Nccs, Policy::NccsPaper, Policy::Lfu, Policy::Lru])
}

fn affinity(draw: Draw) -> Experiment {
    let biased = [40, 60, 80]
        .map(|percent| (format!("affinity-{percent}"), Spread::Affinity(f64::from(percent) / 100.0)));
    let cases = [("random".to_owned(), Spread::Even)].into_iter().chain(biased).map(|(name, spread)| {
        Case::new(
            name,
            Site::of(3).with(three_near()),
            &SimLibrary::of_equal_sizes().workload(draw, 3, spread),
        )
    });
    study(cases.collect(), &CAPACITIES, &[Policy::Nccs, Policy::NccsPaper])
}

fn filters(draw: Draw) -> Experiment {
    let library = SimLibrary::of_equal_sizes();
    let (files, workload) = (library.0.len(), library.workload(draw, 3, Spread::Even));
    let mut cases = Vec::new();
    for (name, filter) in [("counting", DigestSetup::Counting(files)), ("plain", DigestSetup::Plain(files))] {
        cases.extend([8, 16, 32].map(|digest_bits| {
            let peering = Peering { filter, digest_bits, asks_on: false, ..three_near() };
            Case::new(format!("{name}-{digest_bits}"), Site::of(3).with(peering), &workload)
        }));
    }
    cases.push(Case::new("vedge", Site::of(3).with(three_near()), &workload));
    study(cases, &CAPACITIES, &[Policy::Nccs])
}

fn six_alone() -> Site {
    Site { local: OWN_CACHE, origins: Origins::one(SERVER), ..Site::of(6) }
}

fn ring(draw: Draw) -> Experiment {
    let workload = SimLibrary::of_equal_sizes().workload(draw, 6, Spread::Even);
    let mut cases = vec![Case::new("alone", six_alone(), &workload)];
    for (distance, latencies) in ["near", "middling", "far"].into_iter().zip(PEERS) {
        for (name, collaboration) in [("full", Collaboration::Full), ("lbcc", Collaboration::Lbcc)] {
            let site = six_alone().with(Peering { collaboration, ..Peering::ring(6, latencies) });
            cases.push(Case::new(format!("{distance}-{name}"), site, &workload));
        }
    }
    study(cases, &CAPACITIES, &[Policy::Nccs])
}

fn replication(draw: Draw) -> Experiment {
    let workload = SimLibrary::of_equal_sizes().workload(draw, 6, Spread::Even);
    let mut cases = Vec::new();
    for replicated in [0, 50, 100] {
        let origins = Origins { count: 3, replicated, nearest: SERVER, others: FAR_SERVER };
        for hops in 1..=3 {
            let ring = Peering::ring(6, PEERS[0].into_iter().take(hops));
            let peering = Peering { collaboration: Collaboration::Full, ..ring };
            let site = Site { origins: origins.clone(), ..six_alone() }.with(peering);
            cases.push(Case::new(format!("replicated-{replicated}-hops-{hops}"), site, &workload));
        }
    }
    study(cases, &[25.0], &[Policy::Nccs])
}
