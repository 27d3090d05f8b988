//! The confirmation: two decoded copies held against each other along their whole length.
//!
//! Its limits were fitted with `scripts/duplicates.py`, just above what re-encoding did to real clips.

mod pictures;
mod reel;
mod regions;
mod sounds;
mod still;

pub use pictures::compare_pictures;
pub use sounds::compare_sounds;
pub use still::Still;
