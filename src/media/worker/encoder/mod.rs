//! Encoding one layer's pictures as H.264, with one encoder from the first to the last.

mod element;

use std::collections::BTreeMap;
use std::path::Path;

use gstreamer as gst;
use gstreamer_video::{
    VideoColorMatrix, VideoColorPrimaries, VideoColorRange, VideoColorimetry, VideoTransferFunction,
};

pub use element::raw_frame;

use super::h264::{self, ParameterSets};
use super::quirks::{self, Quirks};
use super::rate::VideoSettings;
use super::track::{NANOS, Track, rescale};
use super::x264::{self, X264};
use crate::analysis::{Picture, Region, Significance, Size};
use crate::media::protocol::Failure;
use element::Element;

/// A GOP ends after this many nanoseconds, if its other frames have taken so many times its key frame's bytes.
const GOP_ENDS: [(i64, usize); 3] = [(5 * NANOS, 10), (10 * NANOS, 1), (30 * NANOS, 0)];

/// libx264 needs a frame rate, whose period is then the unit of its timestamps.
const UNSTATED_RATE: i32 = 60;

/// A finished H.264 stream.
pub struct EncodedVideo {
    pub track: Track,
    pub sets: ParameterSets,
    pub size: Size,
}

pub struct VideoEncoder {
    backend: Backend,
    is_hardware: bool,
    /// The time and the captions of each picture that is inside, by its timestamp there.
    inside: BTreeMap<i64, (i64, Vec<u8>)>,
    /// How many pictures have gone in, and the last one's timestamp.
    frames: usize,
    last_pts: i64,
    gop: Gop,
    video: EncodedVideo,
}

enum Backend {
    /// Its timestamps are nanoseconds.
    Element(Box<Element>),
    /// Its timestamps count the periods of this frame rate.
    Library(X264, gst::Fraction, Significance),
}

/// What goes with a picture.
#[derive(Clone, Copy, Default)]
pub struct Marks<'a> {
    /// It becomes an IDR frame.
    pub key: bool,
    pub faces: &'a [Region],
    /// CEA-708 `cc_data`.
    pub captions: &'a [u8],
}

/// The latest group of pictures: when it starts, and the bytes that have come out of it so far.
#[derive(Default)]
struct Gop {
    start: i64,
    key_bytes: Option<usize>,
    other_bytes: usize,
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
        settings: VideoSettings,
        colorimetry: &VideoColorimetry,
        spool_dir: &Path,
    ) -> Result<Self, Failure> {
        let backend = match x264::LIBRARY.as_ref().filter(|_| quirks.encoder == "x264enc") {
            Some(library) => {
                let rate = settings.frame_rate.unwrap_or(UNSTATED_RATE.into());
                let options = quirks::libx264_options(&settings, rate, colorimetry);
                Backend::Library(X264::open(library, settings.size, &options)?, rate, Significance::default())
            }
            None => Backend::Element(Box::new(Element::new(quirks, &settings, colorimetry)?)),
        };
        Ok(VideoEncoder {
            backend,
            is_hardware: quirks.hardware,
            inside: BTreeMap::new(),
            frames: 0,
            last_pts: -1,
            gop: Gop::default(),
            video: EncodedVideo {
                track: Track::new(spool_dir)?,
                sets: ParameterSets::default(),
                size: settings.size,
            },
        })
    }

    pub fn size(&self) -> Size {
        self.video.size
    }

    /// Whether a picture at `time` should be a key frame, so that seeking stays quick. A still picture
    /// costs almost nothing to keep and much to repeat, so its GOP runs on until it has paid for its key frame.
    pub fn is_key_due(&self, time: i64) -> bool {
        let Gop { start, key_bytes, other_bytes } = self.gop;
        let key_bytes = key_bytes.unwrap_or(usize::MAX);
        let ends = |(length, times): (i64, usize)| {
            time - start >= length && other_bytes >= key_bytes.saturating_mul(times)
        };
        self.frames == 0 || GOP_ENDS.into_iter().any(ends)
    }

    /// `time` is in nanoseconds: 0 for the first picture, and rising.
    pub fn push(
        &mut self,
        picture: &Picture,
        time: i64,
        Marks { key, faces, captions }: Marks,
    ) -> Result<(), Failure> {
        let is_forced = key && self.frames > 0;
        if is_forced {
            self.gop = Gop { start: time, ..Gop::default() };
        }
        let coded = match &mut self.backend {
            Backend::Element(element) => {
                self.last_pts = time;
                element.push(picture, time, is_forced)?
            }
            Backend::Library(x264, rate, significance) => {
                let periods = rescale(time, NANOS * i64::from(rate.denom()), rate.numer().into());
                self.last_pts = periods.max(self.last_pts + 1);
                let offsets = significance.offsets(picture.planes[0].view(), faces);
                x264.push(picture, self.last_pts, is_forced, offsets)?.into_iter().collect()
            }
        };
        self.inside.insert(self.last_pts, (time, captions.to_vec()));
        self.frames += 1;
        coded.iter().try_for_each(|(access_unit, pts)| self.keep(access_unit, *pts))
    }

    pub fn finish(mut self) -> Result<EncodedVideo, Failure> {
        let rest = match &mut self.backend {
            Backend::Element(element) => element.drain()?,
            Backend::Library(x264, ..) => {
                std::iter::from_fn(|| x264.flush().transpose()).collect::<Result<_, _>>()?
            }
        };
        rest.iter().try_for_each(|(access_unit, pts)| self.keep(access_unit, *pts))?;
        let (frames, kept) = (self.frames, self.video.track.samples.len());
        let lost = || Failure::Worker(format!("the encoder gave {kept} frames for {frames}"));
        (kept == frames).then_some(self.video).ok_or_else(lost)
    }

    fn keep(&mut self, access_unit: &[u8], pts: i64) -> Result<(), Failure> {
        let EncodedVideo { track, sets, .. } = &mut self.video;
        let (bytes, key) = h264::to_sample(access_unit, sets);
        // Some encoders give the parameter sets in a buffer of their own.
        if bytes.is_empty() {
            return Ok(());
        }
        if track.samples.is_empty() && !key {
            return Err(Failure::Worker("the encoder did not begin with an IDR frame".into()));
        }
        // Hardware rounds timestamps.
        let nearest = self.inside.keys().copied().min_by_key(|inside| inside.abs_diff(pts));
        let (time, captions) = nearest
            .and_then(|pts| self.inside.remove(&pts))
            .ok_or_else(|| Failure::Worker("the encoder gave more frames than it took".into()))?;
        let bytes = h264::with_captions(bytes, &captions);
        // Hardware may change its parameter sets at any key frame.
        let bytes = if key && self.is_hardware { sets.before(&bytes) } else { bytes };
        match &mut self.gop {
            gop if time < gop.start => {}
            Gop { key_bytes: None, .. } => self.gop.key_bytes = Some(bytes.len()),
            gop => gop.other_bytes += bytes.len(),
        }
        Ok(track.push(time, key, &bytes)?)
    }
}
