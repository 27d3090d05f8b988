//! Making layers and summaries. GStreamer runs only in a child process, so a bad plugin costs one job.
//!
//! The daemon's side is `supervisor` and `child`; everything else runs in the `worker`. There, `kit`
//! chooses the elements, and `file` or `segment` has `decode` feed each frame to the `ladder`, which
//! paints and encodes both layers as the `plan` says, wraps the resulting tracks in a container, and has `verify` check them.
//! On the way the frames pass the `study`, whose findings `summarize` joins with the file's `layout`.

mod audio;
mod chain;
mod child;
mod clock;
mod compare;
pub mod cut;
mod decode;
mod demo;
mod downmix;
mod encoder;
mod examine;
mod extras;
mod file;
mod fingerprint;
mod frame;
mod h264;
mod header;
mod input;
mod job;
mod kit;
mod ladder;
mod layout;
mod live;
mod mp4;
mod normalize;
mod output;
mod paint;
mod plan;
mod plugins;
mod protocol;
mod quirks;
mod rate;
mod restraint;
mod screen;
mod segment;
mod stills;
mod study;
mod subtitles;
mod summarize;
mod supervisor;
mod track;
mod tracks;
mod trial;
mod verify;
mod worker;
mod x264;

pub use child::Pause;
pub use compare::Comparison;
pub use examine::Examination;
pub use job::{Extent, Failure, Job, Limits, Made, Report, Segment, Source};
pub use live::{Facts, Live, Spec, Supplier};
pub use supervisor::{analyze, compare_files, examine_box, make_demo_clips, make_layers, verify_layers};
pub use worker::worker_main;
