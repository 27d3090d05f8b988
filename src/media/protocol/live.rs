//! The messages of a live encode, which pass both ways on one socket.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::failure::Failure;
use crate::analysis::fingerprint::VideoFormat;
use crate::config::Packaging;

/// What the source turns out to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SourceInfo {
    pub format: VideoFormat,
    pub seconds: Option<f64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LiveSpec {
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
pub struct EncodeGrant {
    pub until: f64,
    pub bit_rate: f64,
}

/// Each is a 32-bit length and then that much postcard, on the worker's standard input.
#[derive(Serialize, Deserialize)]
pub enum ToLiveWorker<'a> {
    Data(&'a [u8]),
    Start(LiveSpec),
    Go(EncodeGrant),
}

#[derive(Serialize, Deserialize)]
pub enum FromLiveWorker<'a> {
    Read(Range<u64>),
    Opened(SourceInfo),
    Output(&'a [u8]),
    /// It has got this far, for this much CPU in all, and waits.
    Reached {
        time: f64,
        cpu_seconds: f64,
    },
    Ended(Result<(), Failure>),
}

pub fn framed(message: &impl Serialize) -> std::io::Result<Vec<u8>> {
    let mut frame = postcard::to_extend(message, vec![0; 4]).map_err(std::io::Error::other)?;
    let len = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&len.to_be_bytes());
    Ok(frame)
}
