//! A segment's coded frames in, and as many out for each layer.

use std::io::Read;
use std::path::Path;

use gstreamer::{self as gst, prelude::*};
use gstreamer_app::{AppSrc, AppSrcCallbacks};

use crate::analysis::{Orientation, Size};
use crate::config::Recipe;
use crate::media::decode::{self, Consumer, Decoder};
use crate::media::encoder::Video;
use crate::media::frame::Frame;
use crate::media::h264::ParameterSets;
use crate::media::kit::Kit;
use crate::media::ladder::Ladder;
use crate::media::quirks::REORDER_DEPTH;
use crate::media::track::{NANOS, rescale};
use crate::media::{Failure, plan};

/// Times are in the container's ticks.
pub struct Coded<Bytes> {
    pub pts: i64,
    pub dts: i64,
    pub bytes: Bytes,
}

/// The source's video, in decoding order.
pub struct Stream {
    pub caps: gst::Caps,
    pub timescale: u32,
    pub frames: Vec<Coded<gst::Buffer>>,
    /// Whether the parameter sets travel with the frames. If not, they are in an init segment that
    /// all segments share, and may depend on nothing that is particular to this one.
    pub in_band: bool,
}

/// A layer's video: one frame for each of the source's, with the same decoding times.
pub struct Recoded {
    pub frames: Vec<Coded<Picture>>,
    pub sets: ParameterSets,
    pub size: Size,
}

/// Slices, each after its length.
pub struct Picture {
    pub slices: Vec<u8>,
    pub key: bool,
}

impl Stream {
    pub fn bytes(&self) -> usize {
        self.frames.iter().map(|frame| frame.bytes.size()).sum()
    }

    /// The frames' indices in the order they are shown, also across a jump back in time.
    fn shown_order(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.frames.len()).collect();
        for run in order.chunk_by_mut(|&a, &b| self.frames[a].dts <= self.frames[b].dts) {
            run.sort_by_key(|&index| self.frames[index].pts);
        }
        order
    }

    /// The mean nanoseconds from one frame to the next.
    fn period(&self) -> i64 {
        let steps = self.frames.windows(2).map(|pair| pair[1].dts - pair[0].dts);
        let steps: Vec<_> =
            steps.map(|step| rescale(step, self.timescale.into(), NANOS)).filter(|step| *step > 0).collect();
        let sum: i64 = steps.iter().map(|step| step.min(&NANOS)).sum();
        sum.checked_div(steps.len() as i64).unwrap_or(NANOS / 30).max(NANOS / 1000)
    }

    /// Decoder and encoder see the frames evenly spaced from zero, so that a time names a frame
    /// exactly, and wrapped or broken timestamps cannot trouble them.
    fn source(&self, order: &[usize], period: i64) -> gst::Element {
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

/// `bytes` is what the video of both layers should take together.
pub fn recode(
    stream: &Stream,
    bytes: f64,
    recipe: &Recipe,
    kit: &Kit,
    spool_dir: &Path,
) -> Result<[Recoded; 2], Failure> {
    if stream.frames.is_empty() {
        return Err(decode::no_video());
    }
    let (order, period) = (stream.shown_order(), stream.period());
    let shown: Vec<_> = order.iter().map(|&index| stream.frames[index].pts).collect();
    let decoder = Decoder::open(&stream.source(&order, period), &kit.options(recipe.mid_height))?;
    // The container's own rotation is carried over, so none is applied.
    let format = decoder.format(&decoder.first_frame()?, Orientation::default())?;

    let seconds = shown.len() as f64 * period as f64 / NANOS as f64;
    let mut settings = plan::video(
        format.size,
        plan::sizes(format.size, recipe, 1.0),
        plan::shares(bytes, recipe),
        seconds,
        recipe,
    );
    // B-frames need decoding times that run ahead of the showing, and ours are the source's.
    let later = stream.frames.get(REORDER_DEPTH..).filter(|later| !later.is_empty());
    let room = later.is_some_and(|later| later.iter().zip(&shown).all(|(frame, &pts)| frame.dts <= pts));
    let true_rate = |rate: &gst::Fraction| {
        (rescale(rate.denom().into(), rate.numer().into(), NANOS) - period).abs() < period / 10
    };
    for settings in &mut settings {
        settings.reorder = stream.in_band && room;
        settings.frame_rate = format.frame_rate.filter(|rate| stream.in_band && true_rate(rate));
    }

    let ladder = Ladder::new(&format, recipe, kit, settings, spool_dir)?;
    let slots = Slots { ladder, period, count: shown.len() as i64, filled: 0, last: None };
    let (slots, _) = decoder.run(slots, None::<Slots>)?;
    let [mid, base] = slots.finish()?;
    Ok([restamp(mid, stream, &shown, period)?, restamp(base, stream, &shown, period)?])
}

/// Encodes exactly one picture for each of the source's. A frame that cannot be decoded, because it
/// is damaged or refers to the segment before, is stood in for by the next one that can.
struct Slots {
    ladder: Ladder,
    period: i64,
    count: i64,
    filled: i64,
    last: Option<Frame>,
}

impl Slots {
    fn fill(&mut self, frame: &Frame, up_to: i64) -> Result<(), Failure> {
        while self.filled < up_to.min(self.count) {
            self.ladder.push(frame, self.filled * self.period)?;
            self.filled += 1;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<[Video; 2], Failure> {
        let last = self.last.take().ok_or_else(decode::no_frames)?;
        self.fill(&last, self.count)?;
        Ok(self.ladder.finish()?.0)
    }
}

impl Consumer for Slots {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let slot = frame.time.map_or(self.filled, |time| rescale(time, self.period, 1));
        self.fill(&frame, slot + 1)?;
        self.last = Some(frame);
        Ok(())
    }
}

fn restamp(mut video: Video, source: &Stream, shown: &[i64], period: i64) -> Result<Recoded, Failure> {
    let lost = || Failure::Worker("the encoder did not keep every frame".into());
    if video.track.samples.len() != shown.len() {
        return Err(lost());
    }
    let mut reader = video.track.reader()?;
    let mut frames = Vec::with_capacity(shown.len());
    for (sample, slot) in video.track.samples.iter().zip(&source.frames) {
        let pts = *shown.get(rescale(sample.time, period, 1) as usize).ok_or_else(lost)?;
        let mut slices = vec![0; sample.len as usize];
        reader.read_exact(&mut slices)?;
        frames.push(Coded { pts, dts: slot.dts, bytes: Picture { slices, key: sample.key } });
    }
    Ok(Recoded { frames, sets: video.sets, size: video.size })
}
