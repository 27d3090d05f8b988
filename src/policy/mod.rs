//! What to keep and what to shed: pure algorithms with no socket, clock or disk.

mod layer;

pub use layer::{Layer, PerLayer};
