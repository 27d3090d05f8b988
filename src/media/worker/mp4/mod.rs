//! Writing MP4, and reading its boxes.
//!
//! GStreamer's muxers stamp the time of day, know nothing of AAC priming and choose timescales of
//! their own. Layers must repeat exactly and keep their timestamps, so the few boxes are written here.

mod describe;
mod movie;
mod table;

pub use describe::Codec;
pub use movie::{Attachments, Movie};
