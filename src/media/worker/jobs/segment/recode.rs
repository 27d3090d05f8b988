//! A segment's coded frames in, and as many out for each layer.

use std::io::Read;
use std::path::Path;

use gstreamer as gst;

use super::stream::{CodedFrame, CodedStream, Opened};
use crate::analysis::{Orientation, Size};
use crate::media::protocol::{ElementSelection, Failure, LeftOut, no_frames};
use crate::media::worker::consumer::Consumer;
use crate::media::worker::encoder::EncodedVideo;
use crate::media::worker::frame::Frame;
use crate::media::worker::h264::{self, ParameterSets};
use crate::media::worker::ladder::{Ladder, LayerChecker};
use crate::media::worker::plan::LayerPlan;
use crate::media::worker::quirks::REORDER_DEPTH;
use crate::media::worker::track::{NANOS, rescale};
use crate::policy::Layer;

/// A layer's video: one frame for each of the source's, with the same decoding times.
pub struct Recoded {
    pub frames: Vec<CodedFrame<RecodedFrame>>,
    pub sets: ParameterSets,
    pub size: Size,
}

/// Slices, each after its length.
pub struct RecodedFrame {
    pub slices: Vec<u8>,
    pub key: bool,
}

impl Recoded {
    /// Its frames as a player's decoder would be given them.
    fn as_stream(&self, timescale: u32) -> CodedStream {
        let frame = |CodedFrame { pts, dts, bytes: picture }: &CodedFrame<RecodedFrame>| {
            let mut bytes = Vec::new();
            h264::to_annex_b(&picture.slices, picture.key.then_some(&self.sets), &mut bytes);
            CodedFrame { pts: *pts, dts: *dts, bytes: gst::Buffer::from_mut_slice(bytes) }
        };
        let caps =
            gst::Caps::builder("video/x-h264").field("stream-format", "byte-stream").field("alignment", "au");
        CodedStream {
            caps: caps.build(),
            timescale,
            frames: self.frames.iter().map(frame).collect(),
            in_band: true,
        }
    }
}

/// `bytes` is what the video of both layers should take together.
pub fn recode(
    stream: &CodedStream,
    Opened { decoder, first, lead_in }: Opened,
    bytes: f64,
    plan: LayerPlan,
    selection: &ElementSelection,
    spool_dir: &Path,
) -> Result<[Result<Recoded, LeftOut>; 2], Failure> {
    let period = stream.period();
    let shown: Vec<_> = stream.shown_order().iter().map(|&index| stream.frames[index].pts).collect();
    // The container's own rotation is carried over, so none is applied.
    let format = decoder.format(&first, Orientation::default())?;
    drop(first);

    let seconds = shown.len() as f64 * period as f64 / NANOS as f64;
    let allowed = plan.shares(bytes * 8.0 / seconds);
    let mut settings = plan.video(format.size, allowed, plan.guess_appetites(format.size, allowed));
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

    let ladder = Ladder::new(&format, plan, selection, settings, spool_dir)?;
    let slots = FrameSlots { ladder, period, lead_in, count: shown.len() as i64, filled: 0, last: None };
    let (slots, _) = decoder.run(slots, None::<FrameSlots>)?;
    let ([mid, base], checker) = slots.finish()?;
    let finish = |layer, video| {
        let recoded = restamp(video, stream, &shown, period)?;
        let played = recoded.as_stream(stream.timescale);
        let left_out = checker.examine(
            (layer, &|| Ok(played.source(&played.shown_order(), period))),
            None,
            plan.recipe,
            selection,
        )?;
        Ok::<_, Failure>(left_out.map_or(Ok(recoded), Err))
    };
    Ok([finish(Layer::Mid, mid)?, finish(Layer::Base, base)?])
}

/// Encodes exactly one picture for each of the source's. A frame that cannot be decoded, because it
/// is damaged or refers to a segment that is missing, is stood in for by the next one that can.
struct FrameSlots {
    ladder: Ladder,
    period: i64,
    lead_in: i64,
    count: i64,
    filled: i64,
    last: Option<Frame>,
}

impl FrameSlots {
    fn fill(&mut self, frame: &Frame, up_to: i64) -> Result<(), Failure> {
        while self.filled < up_to.min(self.count) {
            let captions = if self.filled + 1 == up_to { frame.captions() } else { Vec::new() };
            self.ladder.push(frame, self.filled * self.period, captions)?;
            self.filled += 1;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<([EncodedVideo; 2], LayerChecker), Failure> {
        let last = self.last.take().ok_or_else(no_frames)?;
        self.fill(&last, self.count)?;
        let (videos, checker, _) = self.ladder.finish()?;
        Ok((videos, checker))
    }
}

impl Consumer for FrameSlots {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let slot = frame.time.map_or(self.filled, |time| rescale(time, self.period, 1) - self.lead_in);
        self.fill(&frame, slot + 1)?;
        self.last = Some(frame);
        Ok(())
    }
}

fn restamp(
    mut video: EncodedVideo,
    source: &CodedStream,
    shown: &[i64],
    period: i64,
) -> Result<Recoded, Failure> {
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
        frames.push(CodedFrame { pts, dts: slot.dts, bytes: RecodedFrame { slices, key: sample.key } });
    }
    Ok(Recoded { frames, sets: video.sets, size: video.size })
}
