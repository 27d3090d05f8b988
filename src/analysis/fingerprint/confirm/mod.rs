//! The confirmation: two decoded copies held against each other along their whole length.
//!
//! Its limits were fitted with `scripts/eval/duplicates.py`, between what re-encoding did to clips and what
//! the smallest edits did. A clean pair is held to tighter limits, but no pair is rough enough to lift them all.

mod pictures;
mod reel;
mod regions;
mod sounds;
mod still;
mod waveform;

pub use pictures::compare_pictures;
pub use sounds::SoundComparison;
pub use still::Still;
pub use waveform::{Pan, RATE};
