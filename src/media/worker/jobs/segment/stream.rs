//! A segment's coded video, and a decoder for it that has been through whatever its first frames refer to.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_app::{AppSrc, AppSrcCallbacks};

use crate::media::protocol::{Failure, no_video};
use crate::media::worker::decode::{Decoder, Options, is_key};
use crate::media::worker::frame::Frame;
use crate::media::worker::track::{NANOS, rescale};

/// An open GOP begins with a few frames that refer to the one before. Without it they are not missed much.
const MOST_LEADING_FRAMES: i64 = 8;

pub type Frames = Vec<CodedFrame<gst::Buffer>>;

/// A decoder that is paused on its first frame.
pub struct Opened {
    pub decoder: Decoder,
    pub first: Frame,
    /// How many frames of earlier segments come before the segment's own.
    pub lead_in: i64,
}

/// Times are in the container's ticks.
#[derive(Clone)]
pub struct CodedFrame<Bytes> {
    pub pts: i64,
    pub dts: i64,
    pub bytes: Bytes,
}

/// The source's video, in decoding order.
pub struct CodedStream {
    pub caps: gst::Caps,
    pub timescale: u32,
    pub frames: Frames,
    /// Whether the parameter sets travel with the frames. If not, they are in an init segment that
    /// all segments share, and may depend on nothing that is particular to this one.
    pub in_band: bool,
}

impl CodedStream {
    /// Takes as few of the `earlier` segments, which come nearest first, as let its first frame be decoded.
    pub fn open(
        &self,
        mut earlier: impl Iterator<Item = Frames>,
        has_more: bool,
        options: Options,
    ) -> Result<Opened, Failure> {
        if self.frames.is_empty() {
            return Err(no_video());
        }
        let (period, mut whole) =
            (self.period(), CodedStream { caps: self.caps.clone(), frames: self.frames.clone(), ..*self });
        loop {
            let (order, lead_in) = (whole.shown_order(), (whole.frames.len() - self.frames.len()) as i64);
            // A decoder would make smears of frames whose references it has not seen.
            let has_begun = AtomicBool::new(false);
            let gate = move |frame: &gst::BufferRef| {
                has_begun.fetch_or(is_key(frame), Ordering::Relaxed) || is_key(frame)
            };
            let opened = Decoder::open(
                &whole.source(&order, period),
                &Options { gate: Some(Arc::new(gate)), ..options.clone() },
            )
            .and_then(|decoder| Ok(Opened { first: decoder.first_frame()?, decoder, lead_in }));
            let missing = match &opened {
                Ok(opened) => rescale(opened.first.time.unwrap_or(0), period, 1) - lead_in,
                Err(Failure::Unusable(_)) => i64::MAX,
                Err(_) => return opened,
            };
            let shown_before_first = order.iter().take_while(|&&index| index != 0).count() as i64;
            if missing <= 0 {
                return opened;
            }
            match earlier.next() {
                Some(frames) => _ = whole.frames.splice(..0, frames),
                None if has_more && missing > shown_before_first.min(MOST_LEADING_FRAMES) => {
                    return Err(Failure::NeedsEarlier);
                }
                None => return opened,
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.frames.iter().map(|frame| frame.bytes.size()).sum()
    }

    /// The frames' indices in the order they are shown, also across a jump back in time.
    pub fn shown_order(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.frames.len()).collect();
        for run in order.chunk_by_mut(|&a, &b| self.frames[a].dts <= self.frames[b].dts) {
            run.sort_by_key(|&index| self.frames[index].pts);
        }
        order
    }

    /// The mean nanoseconds from one frame to the next.
    pub fn period(&self) -> i64 {
        let steps = self.frames.windows(2).map(|pair| pair[1].dts - pair[0].dts);
        let steps: Vec<_> =
            steps.map(|step| rescale(step, self.timescale.into(), NANOS)).filter(|step| *step > 0).collect();
        let sum: i64 = steps.iter().map(|step| step.min(&NANOS)).sum();
        sum.checked_div(steps.len() as i64).unwrap_or(NANOS / 30).max(NANOS / 1000)
    }

    /// Decoder and encoder see the frames evenly spaced from zero, so that a time names a frame
    /// exactly, and wrapped or broken timestamps cannot trouble them.
    pub fn source(&self, order: &[usize], period: i64) -> gst::Element {
        let mut buffers: Vec<_> = self.frames.iter().map(|frame| frame.bytes.copy()).collect();
        for (rank, &index) in order.iter().enumerate() {
            buffers[index].make_mut().set_pts(gst::ClockTime::from_nseconds(rank as u64 * period as u64));
        }
        let mut buffers = buffers.into_iter();
        // If either call fails, the pipeline is stopping and has said why.
        let feed = move |source: &AppSrc, _| match buffers.next() {
            Some(buffer) => _ = source.push_buffer(buffer),
            None => _ = source.end_of_stream(),
        };
        let callbacks = AppSrcCallbacks::builder().need_data(feed).build();
        AppSrc::builder().caps(&self.caps).format(gst::Format::Time).callbacks(callbacks).build().upcast()
    }
}
