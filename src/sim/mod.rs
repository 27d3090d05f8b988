//! The simulator: the daemon's own policies, digests and ranking, on virtual time.

pub mod aggregation;
mod cache;
mod copies;
mod figures;
pub mod ladders;
mod layers;
mod peers;
mod random;
pub mod report;
pub mod scenarios;
mod site;
mod sweep;
pub mod trace;
mod workload;
mod world;

pub use layers::LayerSizes;
pub use site::Experiment;
pub use sweep::{CapacitySpec, Sweep};
