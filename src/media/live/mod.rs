//! Encoding a stream while its viewer watches.
//!
//! The worker opens no file. It asks the daemon for the source's bytes, which may still be on their
//! way from the origin, and encodes only as far as it has been told to. `session` is the daemon's
//! side, and the rest is the worker's.

mod line;
mod mux;
mod pictures;
mod session;
mod sound;
mod work;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use session::{Live, Supplier};
pub use work::run;

use super::job::Failure;
use crate::analysis::fingerprint::VideoFormat;
use crate::config::Packaging;

/// What the source turns out to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Facts {
    pub format: VideoFormat,
    pub seconds: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Spec {
    /// `Hls` means one segment of it, which keeps the video's own times.
    pub packaging: Packaging,
    pub width: u32,
    pub height: u32,
    /// In seconds of the source.
    pub start: f64,
    pub end: Option<f64>,
}

/// How far to encode, in seconds from the start, and the bit/s of all the stream until then.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Grant {
    until: f64,
    bit_rate: f64,
}

/// Each is a 32-bit length and then that much postcard, on the worker's standard input.
#[derive(Serialize, Deserialize)]
enum Told<'a> {
    Data(&'a [u8]),
    Start(Spec),
    Go(Grant),
}

#[derive(Serialize, Deserialize)]
enum Said<'a> {
    Read(Range<u64>),
    Opened(Facts),
    Output(&'a [u8]),
    /// It has got this far, for this much CPU in all, and waits.
    Reached {
        time: f64,
        cpu_seconds: f64,
    },
    Ended(Result<(), Failure>),
}

fn framed(message: &impl Serialize) -> std::io::Result<Vec<u8>> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).map_err(std::io::Error::other)?;
    let len = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&len.to_be_bytes());
    Ok(frame)
}
