//! The worker process. It starts at `entry`, carries out one of the `jobs`, and exits.
//!
//! For layers, `selection` chooses the elements, and `decode` feeds each frame to the `ladder`. That
//! paints and encodes both layers as the `plan` says, and `verify` checks them. On the way the frames
//! pass the `study`, whose findings become the summary.

pub mod audio;
mod bmff;
pub mod chain;
mod channel;
mod clock;
mod consumer;
pub mod decode;
mod downmix;
mod encoder;
pub mod entry;
mod extras;
mod fingerprint;
pub mod frame;
pub mod h264;
mod header;
pub mod input;
mod jobs;
mod ladder;
mod layout;
pub mod limits;
mod meter;
mod mp4;
mod normalize;
pub mod output;
mod paint;
mod plan;
pub mod plugins;
pub mod probe;
pub mod quirks;
mod rate;
mod screen;
mod selection;
mod source;
mod stills;
mod study;
mod subtitles;
mod track;
mod tracks;
mod ts_tables;
mod verify;
mod x264;
