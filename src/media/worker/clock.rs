//! The times of a whole file's frames.

use gstreamer as gst;

use super::frame::FrameFormat;
use super::track::{NANOS, rescale};

/// Gives frames times that start at 0 and rise, whatever the source says. All are in nanoseconds.
pub struct Clock {
    rate: gst::Fraction,
    pub period: i64,
    start: Option<i64>,
    last: Option<i64>,
    end: i64,
}

impl Clock {
    /// Matroska and FLV round to this. Undoing it keeps the rate constant and the index small.
    const ROUNDING: i64 = NANOS / 1000;

    pub fn new(format: &FrameFormat) -> Self {
        let rate = format.nominal_rate();
        let period = rescale(rate.denom().into(), rate.numer().into(), NANOS);
        Clock { rate, period, start: None, last: None, end: 0 }
    }

    pub fn place(&mut self, time: Option<i64>, duration: Option<i64>) -> i64 {
        let start = *self.start.get_or_insert(time.unwrap_or(0));
        let time = time.map_or(self.end, |time| time - start);
        let (numer, span) = (i64::from(self.rate.numer()), i64::from(self.rate.denom()) * NANOS);
        let on_grid = rescale(rescale(time, span, numer), numer, span);
        let time = if (time - on_grid).abs() <= Self::ROUNDING { on_grid } else { time };
        let time = self.last.map_or(0, |last| time.max(last.saturating_add(Self::ROUNDING)));
        let duration = duration
            .filter(|duration| *duration > Self::ROUNDING && (duration - self.period).abs() > Self::ROUNDING);
        self.last = Some(time);
        self.end = time.saturating_add(duration.unwrap_or(self.period));
        time
    }

    pub fn timing(&self) -> Option<Timing> {
        // A multiple of the frame rate, near MPEG's 90 kHz.
        let numer = self.rate.numer() as u32;
        Some(Timing { start: self.start?, duration: self.end, timescale: numer * 90_000u32.div_ceil(numer) })
    }
}

/// Where the video lies on the source's timeline, in nanoseconds, and the ticks a second to write it in.
#[derive(Clone, Copy)]
pub struct Timing {
    pub start: i64,
    pub duration: i64,
    pub timescale: u32,
}
