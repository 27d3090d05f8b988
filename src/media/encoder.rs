//! H.264 encoding, and the one table of encoders' quirks.

use std::path::Path;

use gstreamer as gst;
use gstreamer_video::{VideoColorimetry, VideoFormat, VideoInfo};

use super::chain::{self, Chain};
use super::h264::{self, ParameterSets};
use super::track::Track;
use super::{Failure, plugins};
use crate::analysis::{Picture, Size};

/// The most frames between key frames: a seek decodes at most a few seconds.
const KEY_INTERVAL: u32 = 150;

/// How to encode one layer.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub size: Size,
    /// The quality to stop at when bits are plentiful, on x264's CRF scale.
    pub quality: u32,
    /// In bit/s, kept to over any stretch of time but for one `burst`.
    pub max_rate: u32,
    /// How far the encoder may run ahead of `max_rate`, in milliseconds.
    pub burst: u32,
    /// Whether frames may be coded out of order (B-frames).
    pub reorder: bool,
    /// Stated in the stream if given. If not, the encoder goes by the timestamps.
    pub frame_rate: Option<gst::Fraction>,
}

struct Quirks {
    factory: &'static str,
    profile: &'static str,
    /// The frame rate to claim when there is none, if the encoder cannot do without.
    assumed_frame_rate: Option<i32>,
    properties: fn(&Settings) -> Vec<(&'static str, String)>,
}

/// Best first. Each runs on one thread, which takes the least CPU and repeats its output exactly.
const ENCODERS: &[Quirks] = &[
    Quirks { factory: "x264enc", profile: "high", assumed_frame_rate: None, properties: x264 },
    Quirks {
        factory: "openh264enc",
        profile: "constrained-baseline",
        assumed_frame_rate: Some(30),
        properties: openh264,
    },
];

fn x264(settings: &Settings) -> Vec<(&'static str, String)> {
    // `stitchable` and a stated level keep the parameter sets independent of the rate control.
    let (level, b_frames) = (level(settings.size), if settings.reorder { 3 } else { 0 });
    let tuning = "psy=0:aq-mode=0";
    let options = format!(
        "{tuning}:bframes={b_frames}:keyint={KEY_INTERVAL}:min-keyint=12:level={level}:stitchable=1:cpu-independent=1"
    );
    vec![
        ("speed-preset", "veryfast".into()),
        ("threads", "1".into()),
        ("pass", "qual".into()),
        ("quantizer", settings.quality.to_string()),
        ("bitrate", (settings.max_rate / 1000).max(1).to_string()),
        ("vbv-buf-capacity", settings.burst.to_string()),
        ("option-string", options),
    ]
}

fn openh264(settings: &Settings) -> Vec<(&'static str, String)> {
    vec![
        ("multi-thread", "1".into()),
        ("rate-control", "bitrate".into()),
        ("bitrate", settings.max_rate.to_string()),
        // It has no quality target, but a floor under the quantiser does the same job.
        ("qp-min", settings.quality.to_string()),
        ("gop-size", KEY_INTERVAL.to_string()),
    ]
}

/// The lowest level from 3.1 up that holds this size at 60 frames a second.
fn level(size: Size) -> u32 {
    match size.width.div_ceil(16) * size.height.div_ceil(16) {
        ..=1800 => 31,
        1801..=3600 => 32,
        3601..=8704 => 42,
        8705..=34560 => 52,
        _ => 62,
    }
}

/// A finished H.264 stream.
pub struct Video {
    pub track: Track,
    pub sets: ParameterSets,
    pub size: Size,
}

pub struct VideoEncoder {
    chain: Chain,
    info: VideoInfo,
    caps: gst::Caps,
    /// Encoders shift their output's timestamps to make room for decoding times.
    first_output: Option<gst::ClockTime>,
    video: Video,
}

impl VideoEncoder {
    pub fn new(
        settings: &Settings,
        colorimetry: &VideoColorimetry,
        spool_dir: &Path,
    ) -> Result<Self, Failure> {
        let installed =
            ENCODERS.iter().find_map(|quirks| Some((quirks, plugins::make(quirks.factory, &[]).ok()?)));
        let (quirks, element) = installed.ok_or_else(|| {
            Failure::Worker("no H.264 encoder is installed: GStreamer needs x264enc or openh264enc".into())
        })?;
        for (name, value) in (quirks.properties)(settings) {
            plugins::set(&element, name, &value);
        }
        let output = gst::Caps::builder("video/x-h264").field("stream-format", "byte-stream");
        let output = output.field("alignment", "au").field("profile", quirks.profile).build();
        let frame_rate = settings.frame_rate.unwrap_or(quirks.assumed_frame_rate.unwrap_or(0).into());
        let info =
            VideoInfo::builder(VideoFormat::I420, settings.size.width as u32, settings.size.height as u32)
                .colorimetry(colorimetry)
                .chroma_site(gstreamer_video::VideoChromaSite::MPEG2)
                .fps(frame_rate)
                .build()?;
        Ok(VideoEncoder {
            chain: Chain::new(&[element], &output)?,
            caps: info.to_caps()?,
            info,
            first_output: None,
            video: Video {
                track: Track::new(spool_dir)?,
                sets: ParameterSets::default(),
                size: settings.size,
            },
        })
    }

    /// `time` is in nanoseconds: 0 for the first picture, and rising.
    pub fn push(&mut self, picture: &Picture, time: i64) -> Result<(), Failure> {
        let mut buffer = gst::Buffer::with_size(self.info.size())?;
        buffer.make_mut().set_pts(gst::ClockTime::from_nseconds(time.max(0) as u64));
        let mut bytes = buffer.make_mut().map_writable()?;
        for ((plane, &offset), &stride) in
            picture.planes.iter().zip(self.info.offset()).zip(self.info.stride())
        {
            for (row, padded) in
                plane.data.chunks_exact(plane.size.width).zip(bytes[offset..].chunks_mut(stride as usize))
            {
                let (pixels, padding) = padded.split_at_mut(row.len());
                pixels.copy_from_slice(row);
                padding.fill(0);
            }
        }
        drop(bytes);
        self.chain.push(&self.caps, buffer)?;
        while let Some(sample) = self.chain.pull() {
            self.keep(&sample)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Video, Failure> {
        for sample in self.chain.drain()? {
            self.keep(&sample)?;
        }
        Ok(self.video)
    }

    fn keep(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let pts = sample.buffer().and_then(|buffer| buffer.pts());
        let pts = pts.ok_or_else(|| Failure::Worker("the encoder lost a timestamp".into()))?;
        let time = pts.saturating_sub(*self.first_output.get_or_insert(pts)).nseconds() as i64;
        let (bytes, key) = h264::to_sample(&chain::bytes_of(sample)?, &mut self.video.sets);
        Ok(self.video.track.push(time, key, &bytes)?)
    }
}
