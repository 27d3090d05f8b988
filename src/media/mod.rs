//! Making layers, summaries and live streams. GStreamer runs only in a child process, so a bad plugin costs
//! one job.
//!
//! The daemon calls the `client`, which starts a `worker` and speaks the `protocol` with it. Neither side
//! imports the other.

mod client;
pub mod join;
pub mod mpegts;
mod protocol;
pub mod worker;

pub use client::{
    LiveSession, Pause, Supplier, analyze, build_library, compare_files, examine_box, make_demo_clips,
    make_layers, verify_layers,
};
pub use protocol::{
    Comparison, CutJob, Examination, Extent, FRAME_RATE, Failure, JobLimits, JobSource, LayerJob,
    LayerReport, LibraryFormat, LibraryStep, LiveSpec, MadeLayer, Piece, SHORTEST_CUT, SegmentSource,
    SegmentVersion, SourceInfo, Survey, Workspace,
};
pub use worker::worker_main;
