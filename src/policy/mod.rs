//! What to keep and what to evict: pure algorithms with no socket, clock or disk.

mod account;
pub mod coordinates;
mod demand;
pub mod digest;
mod history;
mod id;
mod layer;
mod ledger;
mod nccs;
pub mod ranking;
mod rendition;
mod rules;
pub mod serving;
pub mod steering;

pub use account::{Account, Holding, Role};
pub use demand::Age;
pub use history::{History, U40};
pub use id::BinId;
pub use layer::{Layer, PerLayer};
pub use ledger::{Ledger, TitlePosition};
pub use rendition::{Medium, RenditionBins, SwitchingSet, Traits};
pub use rules::{Policy, Rules};
