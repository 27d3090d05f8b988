//! The route `?vedge=auto`, with the state that it keeps: viewers' links, and the live encodes that are running.

mod capacity;
mod fitter;
mod fitting;
mod links;
mod source;
mod stream;

pub use capacity::{LiveCapacity, LiveCounts};
pub use fitter::Fitter;
pub use links::LinkHistory;
