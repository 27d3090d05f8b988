//! The daemon's side of the media worker: starting, pausing and ending it. Nothing here calls GStreamer.

mod child;
mod live;
mod supervisor;

pub use child::Pause;
pub use live::{LiveSession, Supplier};
pub use supervisor::{
    analyze, build_library, compare_files, examine_box, make_demo_clips, make_layers, verify_layers,
};
