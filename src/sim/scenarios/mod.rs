//! Generated workloads, each with the sites and the sweep that show its point.

mod clients;
mod collaboration;
mod duplicates;
mod fleet;
mod modern;
mod papers;
mod scenario;

pub use scenario::Draw;

use scenario::Scenario;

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
