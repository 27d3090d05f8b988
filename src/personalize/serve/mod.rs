//! The routes of programmes, which come in two phases.
//!
//! First `planning` makes a plan from the `index` of all origins' catalogues, in a batch with other
//! viewers, and `claims` its files. Then a player follows its `playlist`, and each `piece` that is
//! delivered releases part of the claim.

mod batcher;
mod catalogues;
mod claims;
mod index;
mod piece;
mod planning;
mod playlist;
mod routes;

pub use piece::Placement;
pub use routes::{ProgrammeRoute, Programmes};
