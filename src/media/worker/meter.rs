//! Measuring the loudness of a track as it is decoded.

use gstreamer as gst;

use super::chain;
use super::consumer::Consumer;
use super::frame::{self, Frame};
use super::track::seconds;
use crate::analysis::fidelity::Loudness;
use crate::media::protocol::Failure;

/// Measures loudness on a timeline that starts at `start`, in nanoseconds.
#[derive(Clone)]
pub struct LoudnessMeter {
    start: i64,
    pub loudness: Option<Loudness>,
}

impl LoudnessMeter {
    pub fn from(first: &Frame) -> LoudnessMeter {
        LoudnessMeter { start: first.time.unwrap_or(0), loudness: None }
    }
}

impl Consumer for LoudnessMeter {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let field = |name| sample.caps()?.structure(0)?.get::<i32>(name).ok().filter(|value| *value > 0);
        let (Some(rate), Some(channels), Some(time)) =
            (field("rate"), field("channels"), frame::running_time(sample))
        else {
            return Ok(());
        };
        let bytes = chain::bytes_of(sample)?;
        let samples = bytes.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes));
        self.loudness.get_or_insert_default().hear(
            samples,
            channels as usize,
            rate as u32,
            seconds(time - self.start),
        );
        Ok(())
    }
}
