//! The worker process. It starts at `entry`, carries out one of the `jobs`, and exits.
//!
//! For layers, `selection` chooses the elements, and `decode` feeds each frame to the `ladder`. That
//! paints and encodes both layers as the `plan` says, and `verify` checks them. On the way the frames
//! pass the `study`, whose findings become the summary.

mod audio;
pub mod bmff;
mod chain;
mod channel;
mod clock;
mod consumer;
mod decode;
mod downmix;
mod encoder;
mod entry;
mod extras;
mod fingerprint;
mod frame;
pub mod h264;
mod header;
mod input;
mod jobs;
mod ladder;
mod layout;
mod limits;
mod meter;
mod mp4;
mod normalize;
mod output;
mod paint;
mod plan;
mod plugins;
mod probe;
mod quirks;
mod rate;
mod screen;
mod selection;
mod source;
mod stills;
mod study;
mod subtitles;
mod track;
mod tracks;
pub mod ts_tables;
mod verify;
mod x264;

pub use entry::worker_main;
