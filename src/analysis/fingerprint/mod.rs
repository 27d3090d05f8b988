//! Telling whether two files are one video.
//!
//! A [`Fingerprint`] is an information-bound reference (IBR): a few kilobytes that depend on what is
//! seen and heard, not on how it is stored. It finds candidates and rules most of them out. Only
//! [`confirm`], which sees both videos whole, ever says yes.

mod chunks;
pub mod confirm;
mod difference;
mod format;
mod frame;
mod lsh;
mod quality;
mod sound;
mod spectrum;
mod thumbnail;
mod verdict;
mod watcher;

use serde::{Deserialize, Serialize};

pub use difference::Difference;
pub use format::{AudioFormat, VideoFormat};
pub use lsh::TABLES;
pub use quality::Quality;
pub use sound::{AudioSampler, SoundIbr};
pub use thumbnail::{Thumbnail, Thumbnailer};
pub use verdict::BetterCopy;
pub use watcher::VideoSampler;

use watcher::VideoIbr;

/// The seconds by which two copies' lengths may differ: a frame or two at a low rate.
pub const LENGTH_SLACK: f32 = 0.25;
/// The confirmation needs this many seconds to find a difference in.
const SHORTEST: f32 = 0.6;
/// The ratio by which two copies' shapes may differ, as tools disagree on whether a pixel is 12:11 or square.
const SHAPE_SLACK: f32 = 1.11;
/// In decibels. Copies were within 1, and other words over 5.
const SOUND_SLACK: f32 = 4.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub format: VideoFormat,
    pub video: VideoIbr,
    /// `None` for silence.
    pub sound: Option<SoundIbr>,
    /// `None` if hardware scaled the frames down before they could be measured.
    pub quality: Option<Quality>,
}

impl Fingerprint {
    /// What keeps it from matching anything at all.
    pub fn bar(&self) -> Option<Difference> {
        let is_telling = self.video.moves || self.sound.as_ref().is_some_and(SoundIbr::is_eventful);
        if !is_telling || self.video.seconds < SHORTEST {
            Some(Difference::Featureless)
        } else {
            (self.format.further_tracks > 0).then_some(Difference::FurtherTracks)
        }
    }

    /// A difference that is certain without a look at the videos.
    pub fn plain_difference(&self, other: &Fingerprint) -> Option<Difference> {
        let seconds = [self, other].map(|print| print.video.seconds);
        let aspects = [self, other].map(|print| print.format.aspect());
        if (seconds[0] - seconds[1]).abs() > LENGTH_SLACK {
            Some(Difference::Length { seconds })
        } else if aspects[0].max(aspects[1]) > aspects[0].min(aspects[1]) * SHAPE_SLACK {
            Some(Difference::Shape { aspects })
        } else if self.sound.is_some() != other.sound.is_some() {
            Some(Difference::Silence)
        } else {
            self.bar().or(other.bar())
        }
    }

    /// Where the index keeps it.
    pub fn buckets(&self) -> [u32; TABLES] {
        self.video.outline.buckets()
    }

    /// Whether the index would offer `other`, and it is near enough to be worth confirming.
    pub fn is_candidate(&self, other: &Fingerprint) -> bool {
        let sounds = self.sound.as_ref().zip(other.sound.as_ref());
        self.plain_difference(other).is_none()
            && self.buckets().iter().zip(other.buckets()).any(|(ours, theirs)| *ours == theirs)
            && self.video.chunks.agree(&other.video.chunks)
            && sounds.is_none_or(|(ours, theirs)| ours.distance(theirs) <= SOUND_SLACK)
    }
}
