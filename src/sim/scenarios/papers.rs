//! The published comparisons of policies, on three caches that do not help each other.

use clap::ValueEnum;

use super::clients::{SimLibrary, Spread};
use super::scenario::{Draw, Scenario};
use crate::policy::Policy;
use crate::sim::site::{Case, Experiment, Site};

pub const CAPACITIES: [f64; 3] = [5.0, 25.0, 45.0];

pub const EQUAL_SIZES: Scenario = Scenario {
    name: "papers",
    about: "48 files of 3,000 KB, 150 clients with plans, three caches",
    build: |draw| every_policy("equal", SimLibrary::of_equal_sizes(), draw),
};

pub const VARIED_SIZES: Scenario = Scenario {
    name: "papers-varied",
    about: "the same with 41 files of 2,200 to 5,500 KB",
    build: |draw| every_policy("varied", SimLibrary::of_varied_sizes(draw), draw),
};

pub const HOT_SPOTS: Scenario = Scenario {
    name: "hot-spots",
    about: "33, 50 or 75% of a category's clients go to one cache",
    build: hot_spots,
};

fn every_policy(name: &str, library: SimLibrary, draw: Draw) -> Experiment {
    Experiment {
        cases: vec![Case::new(name, Site::of(3), &library.workload(draw, 3, Spread::Even))],
        capacities: CAPACITIES.into(),
        policies: Policy::value_variants().into(),
        layers: vec![true, false],
    }
}

fn hot_spots(draw: Draw) -> Experiment {
    let case = |percent: u32| {
        let spread = Spread::HotSpots(f64::from(percent) / 100.0);
        Case::new(
            format!("hot-{percent}"),
            Site::of(3),
            &SimLibrary::of_varied_sizes(draw).workload(draw, 3, spread),
        )
    };
    Experiment {
        cases: [33, 50, 75].map(case).into(),
        capacities: CAPACITIES.into(),
        policies: vec![Policy::Nccs, Policy::NccsPaper, Policy::Gds, Policy::Gdsf, Policy::Lru, Policy::Lfu],
        layers: vec![true],
    }
}
