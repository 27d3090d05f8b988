//! A live stream's pictures: scaled, and encoded at whatever bit rate the daemon last granted.

use std::collections::VecDeque;
use std::sync::mpsc::Receiver;

use gstreamer as gst;
use gstreamer_video::{VideoFormat, VideoInfo};
use nix::time::{ClockId, clock_gettime};

use super::mux::MuxInput;
use super::socket::say;
use super::span::TimeSpan;
use crate::analysis::Size;
use crate::config::Packaging;
use crate::media::protocol::{EncodeGrant, Failure, FromLiveWorker, LiveSpec};
use crate::media::worker::chain::Chain;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::frame::{Frame, FrameFormat};
use crate::media::worker::normalize::Normalizer;
use crate::media::worker::track::NANOS;
use crate::media::worker::{encoder, plugins};

/// Of a faster source, only each second or third frame is kept.
const FASTEST: f32 = 31.0;

/// An encoder whose bit rate can change while it plays.
struct LiveQuirks {
    factory: &'static str,
    caps: &'static str,
    /// The bit rate's property, and the bit/s in one of its units.
    rate: (&'static str, f64),
    properties: &'static [(&'static str, &'static str)],
    /// These make the first frame small, so that it soon arrives. In segments, that would show as a pulse.
    quick_start: &'static [(&'static str, &'static str)],
}

/// A viewer seeks by asking again, so key frames are few. The quantiser has a floor, so that a still
/// picture is not padded.
const ENCODERS: [LiveQuirks; 3] = [
    LiveQuirks {
        factory: "x264enc",
        caps: "video/x-h264,profile=main",
        rate: ("bitrate", 1000.0),
        properties: &[
            ("speed-preset", "ultrafast"),
            ("tune", "zerolatency"),
            ("threads", "1"),
            ("vbv-buf-capacity", "400"),
            ("qp-min", "17"),
            ("key-int-max", "300"),
            // At these rates they cost little, and save a fifth of the bits.
            ("option-string", "cabac=1:deblock=0,0:sliced-threads=0"),
        ],
        quick_start: &[("option-string", "cabac=1:deblock=0,0:sliced-threads=0:vbv-init=0.4")],
    },
    LiveQuirks {
        factory: "openh264enc",
        caps: "video/x-h264",
        rate: ("bitrate", 1.0),
        properties: &[
            ("multi-thread", "1"),
            ("rate-control", "bitrate"),
            ("complexity", "low"),
            ("qp-min", "17"),
            ("gop-size", "300"),
        ],
        quick_start: &[],
    },
    LiveQuirks {
        factory: "vp8enc",
        caps: "video/x-vp8",
        rate: ("target-bitrate", 1.0),
        properties: &[
            ("deadline", "1"),
            ("cpu-used", "-12"),
            ("end-usage", "cbr"),
            ("lag-in-frames", "0"),
            ("threads", "1"),
            ("buffer-size", "600"),
            ("buffer-initial-size", "300"),
            ("buffer-optimal-size", "400"),
            ("min-quantizer", "6"),
            ("keyframe-max-dist", "300"),
        ],
        quick_start: &[],
    },
];

pub struct LiveVideo {
    normalizer: Normalizer,
    encoder: LiveEncoder,
    cut: TimeSpan,
    /// One frame in this many is kept, and this many have been seen.
    stride: (usize, usize),
    last: Option<i64>,
    grants: Receiver<EncodeGrant>,
    /// In nanoseconds from the start.
    granted: Option<i64>,
    /// The bit/s that are not the pictures'.
    spoken_for: f64,
    /// The share of the rest that the container leaves them.
    payload: f64,
}

struct LiveEncoder {
    quirks: &'static LiveQuirks,
    element: gst::Element,
    chain: Chain,
    info: VideoInfo,
    caps: gst::Caps,
    track: MuxInput,
    period: i64,
    /// Those of the frames that are in the encoder.
    times: VecDeque<i64>,
}

impl LiveVideo {
    pub fn new(
        spec: &LiveSpec,
        format: &FrameFormat,
        cut: TimeSpan,
        sound_rate: u32,
        grants: Receiver<EncodeGrant>,
        track: MuxInput,
    ) -> Result<LiveVideo, Failure> {
        let suits = |quirks: &&LiveQuirks| {
            quirks.caps.contains("vp8") == (spec.packaging == Packaging::Webm)
                && plugins::is_installed(quirks.factory)
        };
        let quirks = ENCODERS
            .iter()
            .find(suits)
            .ok_or_else(|| Failure::Worker("no encoder for live streams is installed".into()))?;
        let quick_start = if spec.packaging == Packaging::Hls { &[] } else { quirks.quick_start };
        let element = plugins::make(quirks.factory, &[quirks.properties, quick_start].concat())?;
        let stride = (format.period().recip() / FASTEST).ceil().max(1.0) as i32;
        let info =
            VideoInfo::builder(VideoFormat::I420, spec.width, spec.height).colorimetry(&format.colorimetry);
        let info = info.fps(format.nominal_rate() / stride).build()?;
        let encoder = LiveEncoder {
            quirks,
            chain: Chain::new(std::slice::from_ref(&element), &quirks.caps.parse()?)?,
            element,
            caps: info.to_caps()?,
            info,
            track,
            period: (f64::from(format.period()) * f64::from(stride) * NANOS as f64) as i64,
            times: VecDeque::new(),
        };
        let size = Size { width: spec.width as usize, height: spec.height as usize };
        let (overhead, payload) = if matches!(spec.packaging, Packaging::Ts | Packaging::Hls) {
            (50_000.0, 0.97)
        } else {
            (12_000.0, 1.0)
        };
        Ok(LiveVideo {
            normalizer: Normalizer::new(format, size),
            encoder,
            cut,
            stride: (stride as usize, 0),
            last: None,
            grants,
            granted: None,
            spoken_for: f64::from(sound_rate) + overhead,
            payload,
        })
    }

    /// `elapsed` is in nanoseconds from the start.
    fn await_grant(&mut self, elapsed: i64) -> Result<(), Failure> {
        while self.granted.is_none_or(|granted| elapsed >= granted) {
            if self.granted.is_some() {
                let cpu_seconds = clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID)
                    .map_or(0.0, |time| std::time::Duration::from(time).as_secs_f64());
                say(&FromLiveWorker::Reached { time: elapsed as f64 / NANOS as f64, cpu_seconds });
            }
            let EncodeGrant { until, bit_rate } = self.grants.recv().map_err(std::io::Error::other)?;
            self.granted = Some((until * NANOS as f64) as i64);
            let ((property, unit), own) =
                (self.encoder.quirks.rate, ((bit_rate - self.spoken_for) * self.payload).max(bit_rate / 3.0));
            plugins::set(&self.encoder.element, property, &((own / unit) as u32).to_string());
        }
        Ok(())
    }
}

impl LiveEncoder {
    fn pass_on(&mut self, packet: &gst::Sample) {
        self.times.pop_front().into_iter().for_each(|time| self.track.push(packet, time, self.period));
    }
}

impl Consumer for LiveVideo {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let next = self.last.map_or(self.cut.wanted.start, |last| last + NANOS / 1000);
        let time = frame.time.map_or(next + self.encoder.period, |time| time + self.cut.decoded_from);
        if time >= self.cut.wanted.end {
            return self.end();
        }
        if time < self.cut.wanted.start {
            return Ok(());
        }
        self.stride.1 += 1;
        if !(self.stride.1 - 1).is_multiple_of(self.stride.0) {
            return Ok(());
        }
        let time = *self.last.insert(time.max(next));
        let elapsed = time - self.cut.wanted.start;
        self.await_grant(elapsed)?;
        let LiveVideo { normalizer, encoder, cut, .. } = self;
        encoder.times.push_back(time - cut.zero);
        encoder
            .chain
            .push(&encoder.caps, encoder::raw_frame(&encoder.info, normalizer.normalize(&frame)?, elapsed))?;
        while let Some(packet) = encoder.chain.pull() {
            encoder.pass_on(&packet);
        }
        Ok(())
    }

    fn end(&mut self) -> Result<(), Failure> {
        if !self.encoder.times.is_empty() {
            self.encoder.chain.drain()?.iter().for_each(|packet| self.encoder.pass_on(packet));
            self.encoder.times.clear();
        }
        self.encoder.track.end();
        Ok(())
    }
}
