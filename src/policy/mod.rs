//! What to keep and what to shed: pure algorithms with no socket, clock or disk.

pub mod coordinates;
mod demand;
pub mod digest;
mod id;
mod layer;
mod ledger;
mod nccs;
pub mod ranking;

pub use demand::{Age, Demand};
pub use id::BinId;
pub use layer::{Layer, PerLayer};
pub use ledger::{Account, Holding, Ledger, Rules};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    Nccs,
}
