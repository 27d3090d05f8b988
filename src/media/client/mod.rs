//! The daemon's side of the media worker: starting, pausing and ending it. Nothing here calls GStreamer.

mod child;
mod live;
pub mod supervisor;

pub use child::Pause;
pub use live::{LiveSession, Supplier};
