//! A layer's sound: decoded audio laid on an unbroken timeline and encoded as AAC.

use std::path::Path;

use gstreamer as gst;

use super::chain::{self, Chain};
use super::consumer::Consumer;
use super::downmix::Fold;
use super::header::TrackLabel;
use super::track::{NANOS, Track, rescale};
use super::{frame, plugins};
use crate::media::protocol::Failure;

/// Samples in one AAC packet.
pub const PACKET: i64 = 1024;
/// Timestamps that stray less than this are jitter. More is a gap or an overlap, and is mended.
const TOLERANCE: i64 = NANOS / 40;
/// A longer jump is a damaged timestamp, not a silence.
const LONGEST_GAP: i64 = 600 * NANOS;
/// Bytes in one 32-bit sample.
const SAMPLE_BYTES: usize = 4;

struct AacQuirks {
    factory: &'static str,
    /// Samples that come out of a decoder before the first one that went in.
    priming: i64,
    properties: &'static [(&'static str, &'static str)],
}

const ENCODERS: &[AacQuirks] = &[
    AacQuirks {
        factory: "avenc_aac",
        priming: 1024,
        properties: &[("aac-coder", "fast"), ("aac-pns", "false"), ("aac-tns", "false"), ("aac-is", "false")],
    },
    AacQuirks { factory: "voaacenc", priming: 1600, properties: &[] },
];

/// With one channel, stereo is [folded](Fold). A source that has only one keeps that count.
#[derive(Clone, Copy, Debug)]
pub struct AudioSettings {
    pub bit_rate: u32,
    pub sample_rate: u32,
    pub channels: u32,
}

/// A finished AAC-LC stream.
pub struct Audio {
    pub label: TrackLabel,
    pub track: Track,
    pub settings: AudioSettings,
    pub priming: i64,
    /// Where its first sample lies on the source's timeline, and how long it lasts, in nanoseconds.
    pub start: i64,
    pub duration: i64,
}

pub struct AudioEncoder {
    element: gst::Element,
    fold: Option<Fold>,
    most_channels: u32,
    /// Built once the first sample has shown the source's format.
    chain: Option<Chain>,
    last_time: Option<i64>,
    audio: Audio,
}

/// The element, and its priming in samples.
pub fn aac_encoder(
    AudioSettings { bit_rate, channels, .. }: AudioSettings,
) -> Result<(gst::Element, i64), Failure> {
    let quirks = ENCODERS.iter().find(|quirks| plugins::is_installed(quirks.factory));
    let quirks = quirks.ok_or_else(|| {
        Failure::Worker("no AAC encoder is installed: GStreamer needs avenc_aac or voaacenc".into())
    })?;
    let element = plugins::make(quirks.factory, quirks.properties)?;
    plugins::set(&element, "bitrate", &bit_rate.to_string());
    // GStreamer can only force mid and side coding or forbid it. Forced, it smears channels that differ.
    plugins::set(&element, "aac-ms", if channels == 1 { "true" } else { "false" });
    if channels == 1 {
        // libav would take the bits for shared between two channels, and cut off all treble.
        plugins::set(&element, "cutoff", &(bit_rate * 3 / 10).min(16_000).to_string());
    }
    Ok((element, quirks.priming))
}

impl AudioEncoder {
    pub fn new(settings: AudioSettings, spool_dir: &Path) -> Result<Self, Failure> {
        let (element, priming) = aac_encoder(settings)?;
        let audio = Audio {
            label: TrackLabel { is_default: true, ..TrackLabel::default() },
            track: Track::new(spool_dir)?,
            settings,
            priming,
            start: 0,
            duration: 0,
        };
        Ok(AudioEncoder {
            element,
            fold: (settings.channels == 1).then(Fold::default),
            most_channels: 2,
            chain: None,
            last_time: None,
            audio,
        })
    }

    /// Stores folded stereo in one channel, for a stream whose format must not depend on its source.
    pub fn in_one_channel(self) -> Self {
        AudioEncoder { most_channels: 1, ..self }
    }

    /// `None` if the stream turned out to be empty.
    pub fn finish(mut self) -> Result<Option<Audio>, Failure> {
        let Some(chain) = &self.chain else { return Ok(None) };
        for sample in chain.drain()? {
            keep(&mut self.audio.track, &sample)?;
        }
        Ok(Some(self.audio).filter(|audio| !audio.track.samples.is_empty()))
    }

    fn start(&mut self, source: &Pcm, time: i64) -> Result<(), Failure> {
        let settings = &mut self.audio.settings;
        // A programme may begin in mono and go on in stereo, which the converter must not cancel.
        self.fold = self.fold.take().or((source.channels == 1).then(Fold::default));
        settings.channels = self.most_channels.min(source.channels as u32);
        if (settings.sample_rate, source.rate) == (48_000, 44_100) {
            settings.sample_rate = 44_100;
        }
        let raw = gst::Caps::builder("audio/x-raw").field("rate", settings.sample_rate as i32);
        let raw = raw.field("channels", settings.channels as i32).build();
        let elements = [
            plugins::make("audioconvert", &[("dithering", "none")])?,
            plugins::make("audioresample", &[("quality", "3")])?,
            plugins::make("capsfilter", &[("caps", &raw.to_string())])?,
            self.element.clone(),
        ];
        self.chain = Some(Chain::new(
            &elements,
            &gst::Caps::builder("audio/mpeg").field("stream-format", "raw").build(),
        )?);
        self.audio.start = time;
        Ok(())
    }

    fn encode(&mut self, pcm: &Pcm, bytes: Vec<u8>) -> Result<(), Failure> {
        let Some(chain) = self.chain.as_mut().filter(|_| !bytes.is_empty()) else { return Ok(()) };
        let duration = pcm.duration_of(bytes.len());
        let mut buffer = gst::Buffer::from_mut_slice(bytes);
        buffer.make_mut().set_pts(gst::ClockTime::from_nseconds(self.audio.duration as u64));
        self.audio.duration += duration;
        chain.push(&pcm.caps, buffer)?;
        while let Some(sample) = chain.pull() {
            keep(&mut self.audio.track, &sample)?;
        }
        Ok(())
    }
}

impl Consumer for AudioEncoder {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let folded = self.fold.as_mut().map(|fold| fold.apply(sample)).transpose()?;
        let sample = folded.as_ref().unwrap_or(sample);
        let pcm =
            Pcm::of(sample).ok_or_else(|| Failure::Unusable("the sound has no usable format".into()))?;
        let time = frame::running_time(sample);
        if self.chain.is_none() {
            self.start(&pcm, time.unwrap_or(0))?;
        }
        // `qtdemux` gives all the pieces of a long chunk of PCM the same time.
        let time = time.filter(|time| self.last_time.replace(*time) != Some(*time));
        let late = time.map(|time| time - self.audio.start - self.audio.duration);
        let late = late.filter(|late| (TOLERANCE..LONGEST_GAP).contains(&late.abs())).unwrap_or(0);
        for filled in (0..late).step_by(NANOS as usize) {
            self.encode(&pcm, vec![0; pcm.bytes_in((late - filled).min(NANOS))])?;
        }
        let bytes = chain::bytes_of(sample)?;
        self.encode(&pcm, bytes.get(pcm.bytes_in((-late).max(0))..).unwrap_or_default().to_vec())
    }
}

fn keep(track: &mut Track, packet: &gst::Sample) -> Result<(), Failure> {
    Ok(track.push(track.samples.len() as i64 * PACKET, true, &chain::bytes_of(packet)?)?)
}

/// The format of some decoded sound, which may change from one buffer to the next.
struct Pcm {
    caps: gst::Caps,
    rate: i64,
    channels: usize,
}

impl Pcm {
    fn of(sample: &gst::Sample) -> Option<Self> {
        let caps = sample.caps_owned()?;
        let field = |name| caps.structure(0)?.get::<i32>(name).ok().filter(|value| *value > 0);
        Some(Pcm { rate: field("rate")?.into(), channels: field("channels")? as usize, caps })
    }

    fn duration_of(&self, bytes: usize) -> i64 {
        rescale((bytes / SAMPLE_BYTES / self.channels) as i64, self.rate, NANOS)
    }

    fn bytes_in(&self, duration: i64) -> usize {
        (rescale(duration, NANOS, self.rate) as usize).saturating_mul(SAMPLE_BYTES * self.channels)
    }
}
