//! What a player must understand to play a copy.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Names are GStreamer's media types without their prefix, such as `h264` and `webm`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VideoFormat {
    /// The file's length.
    pub bytes: u64,
    pub container: String,
    pub video: String,
    /// `I420` for 8-bit 4:2:0.
    pub pixels: String,
    /// Upright, in square pixels.
    pub width: u32,
    pub height: u32,
    pub audio: Option<AudioFormat>,
    /// Subtitles, and any picture or sound but the first.
    pub further_tracks: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AudioFormat {
    pub codec: String,
    pub rate: u32,
    pub channels: u32,
}

impl VideoFormat {
    pub fn area(&self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    pub fn aspect(&self) -> f32 {
        self.width as f32 / self.height as f32
    }

    /// Whether a device that plays `other` can be trusted to play this.
    pub fn plays_wherever(&self, other: &VideoFormat) -> bool {
        /// Even old phones and televisions decode this many pixels.
        const FULL_HD: u64 = 1920 * 1088;
        let sound_plays = |codec| self.audio_codec().is_none_or(|ours| Some(ours) == codec);
        let is_plain = self.codecs() == ["mp4", "h264", "I420"] && sound_plays(Some("aac"));
        let is_alike = self.codecs() == other.codecs() && sound_plays(other.audio_codec());
        (is_plain || is_alike) && self.area() <= other.area().max(FULL_HD)
    }

    fn codecs(&self) -> [&str; 3] {
        [&self.container, &self.video, &self.pixels]
    }

    fn audio_codec(&self) -> Option<&str> {
        self.audio.as_ref().map(|audio| audio.codec.as_str())
    }
}

impl fmt::Display for VideoFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let VideoFormat { container, video, width, height, .. } = self;
        write!(f, "{width}x{height} {video} with {} in {container}", self.audio_codec().unwrap_or("no sound"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn format(words: &str, height: u32) -> VideoFormat {
        let mut words = words.split(' ').map(str::to_owned);
        let [container, video, pixels] = std::array::from_fn(|_| words.next().unwrap());
        let audio = words.next().map(|codec| AudioFormat { codec, rate: 48_000, channels: 2 });
        VideoFormat {
            container,
            video,
            pixels,
            width: height * 16 / 9,
            height,
            audio,
            ..VideoFormat::default()
        }
    }

    #[test]
    fn only_a_plain_or_a_like_format_of_a_modest_size_plays_wherever_another_does() {
        let (plain, webm) = (format("mp4 h264 I420 aac", 720), format("webm vp9 I420 opus", 360));
        assert!(plain.plays_wherever(&webm) && !webm.plays_wherever(&plain));
        assert!(format("webm vp9 I420 opus", 1080).plays_wherever(&webm));
        assert!(!format("mp4 h264 I420_10LE aac", 720).plays_wherever(&plain));
        assert!(!format("mp4 h264 I420 ac3", 720).plays_wherever(&plain));
        assert!(!format("mp4 h264 I420 aac", 2160).plays_wherever(&plain));
    }
}
