//! Making layers and summaries. GStreamer runs only in a child process, so a bad plugin costs one job.
//!
//! The daemon's side is `supervisor` and `child`; everything else runs in the `worker`. There, `kit`
//! chooses the elements, and `file` or `segment` has `decode` feed each frame to the `ladder`, which
//! paints and encodes both layers as the `plan` says, and then wraps the resulting tracks in a container. On the way
//! the frames pass the `study`, whose findings `summarize` joins with the file's `layout`.

mod audio;
mod branch;
mod chain;
mod child;
mod clock;
mod compare;
pub mod cut;
mod decode;
mod demo;
mod encoder;
mod examine;
mod file;
mod fingerprint;
mod frame;
mod h264;
mod input;
mod job;
mod kit;
mod ladder;
mod layout;
mod live;
mod mp4;
mod output;
mod pace;
mod paint;
mod plan;
mod plugins;
mod protocol;
mod quirks;
mod restraint;
mod segment;
mod stills;
mod study;
mod summarize;
mod supervisor;
mod track;
mod trial;
mod worker;

pub use child::Pause;
pub use compare::Comparison;
pub use examine::Examination;
pub use job::{Extent, Failure, Job, LeftOut, Limits, Made, Report, Source};
pub use live::{Facts, Live, Spec, Supplier};
pub use supervisor::{analyze, compare, examine, make_demo_clips, make_layers};
pub use worker::worker_main;
