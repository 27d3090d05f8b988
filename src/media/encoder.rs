//! Encoding one layer's pictures as H.264, a stretch at a time.

use std::path::Path;

use gstreamer as gst;
use gstreamer_video::{
    VideoAlignment, VideoChromaSite, VideoColorMatrix, VideoColorPrimaries, VideoColorRange,
    VideoColorimetry, VideoFormat, VideoFrameFlags, VideoInfo, VideoMeta, VideoTransferFunction,
};

use super::Failure;
use super::chain::{self, Chain};
use super::h264::{self, ParameterSets};
use super::pace::{Allowance, Pacer, Stretch};
use super::quirks::Quirks;
use super::track::{NANOS, Track};
use crate::analysis::{Picture, Size};

/// A slide show would otherwise be nothing but key frames.
const FEWEST_FRAMES_IN_STRETCH: usize = 5;

/// How to encode one layer.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub size: Size,
    pub allowance: Allowance,
    pub effort: Effort,
    /// Whether frames may be coded out of order (B-frames).
    pub reorder: bool,
    /// Stated in the stream if given. If not, the encoder goes by the timestamps.
    pub frame_rate: Option<gst::Fraction>,
}

/// How much CPU to spend on saving bytes.
#[derive(Clone, Copy, Debug)]
pub enum Effort {
    Careful,
    Quick,
}

/// How to encode one stretch.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    /// On x264's CRF scale.
    pub quality: u32,
    /// In bit/s, for an encoder that has no such scale.
    pub mean: u32,
    /// A cap in bit/s, and how many milliseconds the encoder may run ahead of it.
    pub max: u32,
    pub burst: u32,
}

/// A finished H.264 stream.
pub struct Video {
    pub track: Track,
    pub sets: ParameterSets,
    pub size: Size,
}

pub struct VideoEncoder {
    settings: Settings,
    quirks: &'static Quirks,
    info: VideoInfo,
    caps: gst::Caps,
    pacer: Pacer,
    run: Option<Run>,
    video: Video,
}

/// An element at work on one stretch. x264enc cannot change its quality while it plays.
struct Run {
    chain: Chain,
    stretch: Stretch,
    start: i64,
    /// Whether the parameter sets stay in its first sample.
    repeat_sets: bool,
    /// How many have gone in, and how many have come out.
    frames: usize,
    kept: usize,
    bytes: u64,
    /// Encoders shift their output's timestamps to make room for decoding times.
    first_output: Option<gst::ClockTime>,
}

/// The colours of pictures that are drawn here.
pub fn bt709() -> VideoColorimetry {
    VideoColorimetry::new(
        VideoColorRange::Range16_235,
        VideoColorMatrix::Bt709,
        VideoTransferFunction::Bt709,
        VideoColorPrimaries::Bt709,
    )
}

impl VideoEncoder {
    pub fn new(
        quirks: &'static Quirks,
        settings: Settings,
        colorimetry: &VideoColorimetry,
        spool_dir: &Path,
    ) -> Result<Self, Failure> {
        let mut info =
            VideoInfo::builder(VideoFormat::I420, settings.size.width as u32, settings.size.height as u32)
                .colorimetry(colorimetry)
                .chroma_site(VideoChromaSite::MPEG2)
                .fps(settings.frame_rate.unwrap_or(quirks.assumed_frame_rate.unwrap_or(0).into()))
                .build()?;
        let padding = settings.size.height.next_multiple_of(quirks.row_multiple) - settings.size.height;
        if padding > 0 {
            info.align(&mut VideoAlignment::new(0, padding as u32, 0, 0, &[0; 4]))?;
        }
        let video =
            Video { track: Track::new(spool_dir)?, sets: ParameterSets::default(), size: settings.size };
        Ok(VideoEncoder {
            settings,
            quirks,
            caps: info.to_caps()?,
            info,
            pacer: Pacer::new(settings.allowance),
            run: None,
            video,
        })
    }

    /// `time` is in nanoseconds: 0 for the first picture, and rising. A `key` picture begins a
    /// stretch, which makes it an IDR frame with any encoder.
    pub fn push(&mut self, picture: &Picture, time: i64, key: bool) -> Result<(), Failure> {
        let second = time as f64 / NANOS as f64;
        let is_over =
            |run: &mut Run| key || (second >= run.stretch.end && run.frames >= FEWEST_FRAMES_IN_STRETCH);
        if let Some(mut run) = self.run.take_if(is_over) {
            run.drain(&mut self.video)?;
            self.pacer.record(&run.stretch, second, run.bytes);
        }
        let mut run = match self.run.take() {
            Some(run) => run,
            None => self.start(self.pacer.next(second), time)?,
        };
        run.chain.push(&self.caps, self.buffer(picture, time - run.start)?)?;
        run.frames += 1;
        while let Some(sample) = run.chain.pull() {
            run.keep(&sample, &mut self.video)?;
        }
        self.run = Some(run);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Video, Failure> {
        if let Some(run) = &mut self.run {
            run.drain(&mut self.video)?;
        }
        Ok(self.video)
    }

    fn start(&self, stretch: Stretch, start: i64) -> Result<Run, Failure> {
        let chain = Chain::new(&self.quirks.make(&self.settings, stretch.rate)?, &self.quirks.output_caps())?;
        // Hardware may choose other parameter sets for another rate.
        let repeat_sets = self.quirks.hardware;
        Ok(Run { chain, stretch, start, repeat_sets, frames: 0, kept: 0, bytes: 0, first_output: None })
    }

    fn buffer(&self, picture: &Picture, time: i64) -> Result<gst::Buffer, Failure> {
        let mut buffer = raw_frame(&self.info, picture, time);
        if self.quirks.row_multiple > 1 {
            let info = &self.info;
            VideoMeta::add_full(
                buffer.make_mut(),
                VideoFrameFlags::empty(),
                info.format(),
                info.width(),
                info.height(),
                info.offset(),
                info.stride(),
            )?;
        }
        Ok(buffer)
    }
}

/// `time` is in nanoseconds.
pub fn raw_frame(info: &VideoInfo, picture: &Picture, time: i64) -> gst::Buffer {
    let mut bytes = Vec::with_capacity(info.size());
    for ((plane, &offset), &stride) in picture.planes.iter().zip(info.offset()).zip(info.stride()) {
        for (y, row) in plane.data.chunks_exact(plane.size.width).enumerate() {
            bytes.resize(offset + y * stride as usize, 0);
            bytes.extend_from_slice(row);
        }
    }
    bytes.resize(info.size(), 0);
    let mut buffer = gst::Buffer::from_mut_slice(bytes);
    buffer.make_mut().set_pts(gst::ClockTime::from_nseconds(time.max(0) as u64));
    buffer
}

impl Run {
    fn drain(&mut self, video: &mut Video) -> Result<(), Failure> {
        self.chain.drain()?.iter().try_for_each(|sample| self.keep(sample, video))?;
        let (frames, kept) = (self.frames, self.kept);
        (kept == frames)
            .then_some(())
            .ok_or_else(|| Failure::Worker(format!("the encoder gave {kept} frames for {frames}")))
    }

    fn keep(&mut self, sample: &gst::Sample, video: &mut Video) -> Result<(), Failure> {
        let (bytes, key) = h264::to_sample(&chain::bytes_of(sample)?, &mut video.sets);
        // Some encoders give the parameter sets in a buffer of their own.
        if bytes.is_empty() {
            return Ok(());
        }
        if self.kept == 0 && !key {
            return Err(Failure::Worker("the encoder did not begin with an IDR frame".into()));
        }
        let bytes = if key && self.repeat_sets { video.sets.before(&bytes) } else { bytes };
        let pts = sample.buffer().and_then(|buffer| buffer.pts());
        let pts = pts.ok_or_else(|| Failure::Worker("the encoder lost a timestamp".into()))?;
        let time = self.start + pts.saturating_sub(*self.first_output.get_or_insert(pts)).nseconds() as i64;
        self.kept += 1;
        self.bytes += bytes.len() as u64;
        Ok(video.track.push(time, key, &bytes)?)
    }
}
