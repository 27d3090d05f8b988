//! Taking a video's fingerprint from a decode that is under way.

use gstreamer as gst;
use gstreamer::prelude::*;

use super::chain;
use super::clock::Timing;
use super::consumer::Consumer;
use super::decode::Decoder;
use super::frame::{self, Frame};
use super::track::NANOS;
use crate::analysis::fingerprint::{
    AudioFormat, AudioSampler, Fingerprint, SoundIbr, Thumbnail, VideoFormat, VideoSampler,
};
use crate::media::protocol::{Extent, Failure};

pub fn seconds(nanos: i64) -> f64 {
    nanos as f64 / NANOS as f64
}

/// `time` is in nanoseconds from the first frame.
pub fn view(frame: &Frame, time: i64) -> Result<Thumbnail<'_>, Failure> {
    Ok(Thumbnail { planes: frame.planes()?, is_full_range: frame.is_full_range(), time: seconds(time) })
}

/// Takes the frames. The sound comes on another thread, to a [`AudioFingerprinter`].
pub struct VideoFingerprinter {
    watcher: VideoSampler,
    format: VideoFormat,
    /// Whether hardware has taken detail out of the frames.
    is_scaled: bool,
}

impl VideoFingerprinter {
    pub fn new(
        file: &Extent,
        decoder: &Decoder,
        first: &Frame,
        shown: &frame::FrameFormat,
    ) -> Result<VideoFingerprinter, Failure> {
        Ok(VideoFingerprinter {
            watcher: VideoSampler::new(shown.orientation),
            format: format_of(file.len, decoder, shown),
            is_scaled: first.planes()?[0].size().width < shown.orientation.turn_size(shown.size).width,
        })
    }

    pub fn see(&mut self, frame: &Frame, time: i64) -> Result<(), Failure> {
        self.watcher.watch(view(frame, time)?);
        Ok(())
    }

    pub fn finish(self, timing: Timing, audio_print: AudioFingerprinter) -> Fingerprint {
        let (video, quality) = self.watcher.finish(seconds(timing.duration));
        let mut sound = audio_print.listener.finish();
        sound.start -= seconds(timing.start);
        let audio = self
            .format
            .audio
            .clone()
            .zip(audio_print.shape)
            .map(|(audio, (rate, channels))| AudioFormat { rate, channels, ..audio });
        Fingerprint {
            format: VideoFormat { audio, ..self.format },
            sound: SoundIbr::of(&sound, seconds(timing.duration)),
            video,
            quality: (!self.is_scaled).then_some(quality),
        }
    }
}

/// That of a file of `bytes`, from the elements that have been chosen to decode it.
pub fn format_of(bytes: u64, decoder: &Decoder, shown: &frame::FrameFormat) -> VideoFormat {
    let elements = decoder.elements();
    let having = |roles: [&'static str; 2]| {
        elements.iter().filter(move |element| {
            element.factory().is_some_and(|factory| roles.iter().all(|role| factory.klass().contains(role)))
        })
    };
    let caps_at = |roles, pad| having(roles).find_map(|element| element.static_pad(pad)?.current_caps());
    let input_of =
        |roles| caps_at(roles, "sink").as_deref().and_then(name_of).unwrap_or_else(|| "raw".to_owned());
    let sound = |field| {
        caps_at(["Decoder", "Audio"], "src")
            .and_then(|caps| caps.structure(0)?.get::<i32>(field).ok())
            .unwrap_or(0) as u32
    };
    let output = caps_at(["Decoder", "Video"], "src");
    let pixels = output.as_ref().and_then(|caps| caps.structure(0)?.get::<&str>("format").ok());
    VideoFormat {
        bytes,
        container: elements.iter().find_map(container).unwrap_or_default(),
        video: input_of(["Decoder", "Video"]),
        // Hardware lays the same pixels out differently.
        pixels: pixels.map(|name| if name == "NV12" { "I420" } else { name }).unwrap_or_default().to_owned(),
        width: shown.size.width as u32,
        height: shown.size.height as u32,
        audio: decoder.has_audio().then(|| AudioFormat {
            codec: input_of(["Decoder", "Audio"]),
            rate: sound("rate"),
            channels: sound("channels"),
        }),
        further_tracks: decoder.inventory().further.len() as u32,
    }
}

/// A demuxer that pulls its input has no caps for it, so the element that recognised the file is asked.
fn container(element: &gst::Element) -> Option<String> {
    element.factory().filter(|factory| factory.name() == "typefind")?;
    name_of(element.property::<Option<gst::Caps>>("caps").as_deref()?)
}

/// A short name that tells apart what players tell apart.
fn name_of(caps: &gst::CapsRef) -> Option<String> {
    let format = caps.structure(0)?;
    let mut versions = ["mpegversion", "wmvversion", "wmaversion", "msmpegversion"].into_iter();
    let version = versions.find_map(|field| format.get::<i32>(field).ok());
    let name = match (format.name().as_str(), version) {
        ("video/quicktime", _)
            if format.get::<&str>("variant").is_ok_and(|variant| variant.starts_with("iso")) =>
        {
            "mp4"
        }
        ("audio/x-m4a", _) => "mp4",
        ("audio/mpeg", Some(2 | 4)) => "aac",
        ("audio/mpeg", _) => return Some(format!("mp{}", format.get::<i32>("layer").unwrap_or(3))),
        (media_type, version) => {
            let name = media_type.rsplit('/').next()?.trim_start_matches("x-");
            return Some(version.map_or(name.to_owned(), |version| format!("{name}{version}")));
        }
    };
    Some(name.to_owned())
}

#[derive(Default)]
pub struct AudioFingerprinter {
    listener: AudioSampler,
    /// The sample rate and the channels.
    shape: Option<(u32, u32)>,
}

impl Consumer for AudioFingerprinter {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let field = |name| {
            u32::try_from(sample.caps()?.structure(0)?.get::<i32>(name).ok()?).ok().filter(|value| *value > 0)
        };
        let shape = field("rate").zip(field("channels"));
        let (rate, channels) =
            shape.ok_or_else(|| Failure::Unusable("the sound has no usable format".into()))?;
        // A layer job hears a downmix, and a comparison must describe the file as that does.
        self.shape = self.shape.max(Some((rate, channels.min(2))));
        let bytes = chain::bytes_of(sample)?;
        let instants = bytes.as_chunks().0.chunks_exact(channels as usize);
        let share = 1.0 / channels as f32;
        let mono = instants
            .map(|instant| instant.iter().map(|bytes| f32::from_le_bytes(*bytes)).sum::<f32>() * share);
        self.listener.hear(mono, rate, frame::running_time(sample).map(seconds));
        Ok(())
    }
}
