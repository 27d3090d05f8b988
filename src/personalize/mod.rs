//! Programmes for one viewer: what each segment is worth to them, and the best choice within their limits.
//!
//! A `request` names interests. `relevance` scores them against a library's terms over `wordnet`,
//! `aggregate` groups the viewers who can share a plan, and `planner` has `mmkp` solve for each group.

pub mod aggregate;
pub mod mmkp;
pub mod planner;
mod relevance;
mod request;
mod serve;
mod wordnet;

pub use relevance::Lexicon;
pub use request::PlanLimits;
pub use serve::{Placement, ProgrammeRoute, Programmes};
pub use wordnet::WordNet;

/// Once delivered, a plan leaves this share of a viewer in a file's NCC. It is less than for other
/// video, as it was the planner and not the viewer who chose the file.
pub const SHARE_OF_A_DELIVERY: f32 = 0.25;
