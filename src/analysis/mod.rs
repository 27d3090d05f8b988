//! Pixel algorithms, with no socket, clock or disk.
//!
//! The kernels are integer loops over rows, shaped so that the compiler vectorises them. NEON is
//! part of aarch64's baseline; on x86-64, `multiversion` adds an AVX2 copy chosen at run time.
//! They use wrapping arithmetic where the range is known, as overflow checks would stop the vectoriser.

mod analyzer;
mod blur;
mod clusters;
pub mod colour;
mod faces;
pub mod features;
pub mod fidelity;
mod findings;
pub mod fingerprint;
mod foveate;
mod glimpse;
pub mod hmm;
mod keys;
mod mask;
mod motion;
mod orient;
pub mod panorama;
mod picture;
mod scale;
pub mod screen;
mod selftest;
mod shots;
mod significance;
mod sketch;
pub mod storyboard;
pub mod summary;
mod tamura;

pub use analyzer::{Analyzer, Judged};
pub use blur::WideBlur;
pub use findings::Findings;
pub use foveate::Foveator;
pub use mask::Mask;
pub use orient::Orientation;
pub use picture::{Picture, PlaneRef, Region, Size};
pub use scale::Scaler;
pub use selftest::{faulty_kernels, test_card, vectors};
pub use significance::Significance;
pub use sketch::Sketcher;
