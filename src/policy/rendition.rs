//! A title's renditions, as eviction and steering see them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3;

use super::id::BinId;
use super::layer::Layer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Medium {
    /// Perhaps with sound.
    #[default]
    Video,
    Audio,
    Subtitles,
    /// Thumbnails, and streams for trick play.
    Other,
}

/// Renditions with the same codecs, and for audio the same language. A player that takes one can take them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SwitchingSet(pub u64);

impl SwitchingSet {
    /// H.264 with AAC, which every player decodes. It sorts first.
    pub const UNIVERSAL: SwitchingSet = SwitchingSet(0);
}

/// Where a rendition stands in its title.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traits {
    pub period: usize,
    /// Where its period begins and ends, as shares of the title's length.
    pub span: (f32, f32),
    pub medium: Medium,
    pub set: SwitchingSet,
    /// One bit for each audio group that it is in, or that it plays with.
    pub audio_groups: u64,
    /// Whether it is video that has no sound without one of those groups.
    pub needs_audio: bool,
    /// In bit/s, or zero if it is not stated.
    pub bandwidth: u64,
    /// The layer that it stands for: `org` at the top of its ladder, and else by its size.
    pub layer: Layer,
}

impl Traits {
    /// For video with its own sound, in a title of one period.
    pub fn muxed(bandwidth: u64, layer: Layer) -> Traits {
        Traits {
            period: 0,
            span: (0.0, 1.0),
            medium: Medium::Video,
            set: SwitchingSet::UNIVERSAL,
            audio_groups: 0,
            needs_audio: false,
            bandwidth,
            layer,
        }
    }

    pub fn plays_with(&self, audio: &Traits) -> bool {
        self.medium == Medium::Video
            && audio.medium == Medium::Audio
            && audio.period == self.period
            && audio.audio_groups & self.audio_groups != 0
    }

    /// Whether it has its sound, where the renditions in `whole` are resident.
    pub fn has_sound<'a>(&self, mut whole: impl Iterator<Item = &'a Traits>) -> bool {
        !self.needs_audio || whole.any(|audio| self.plays_with(audio))
    }
}

/// The bins of one rendition, in playing order.
#[derive(Debug, Default)]
pub struct RenditionBins {
    /// It is the same in every playlist that names these segments.
    pub key: BinId,
    pub inits: Vec<BinId>,
    /// Those that hold the origin's segments, each once.
    pub files: Vec<BinId>,
    /// Where segments are byte ranges, the bins that hold their layers.
    pub spans: Vec<BinId>,
}

impl RenditionBins {
    pub fn new(inits: Vec<BinId>, files: Vec<BinId>, spans: Vec<BinId>) -> Arc<RenditionBins> {
        let mut hasher = Xxh3::new();
        inits.iter().chain(&files).chain(&spans).for_each(|id| hasher.update(&id.0));
        Arc::new(RenditionBins { key: BinId(hasher.digest128().to_le_bytes()), inits, files, spans })
    }

    /// For a rendition whose own playlist has not been read.
    pub fn unknown(playlist: BinId) -> Arc<RenditionBins> {
        Arc::new(RenditionBins { key: playlist, ..RenditionBins::default() })
    }

    pub fn len(&self) -> usize {
        self.inits.len() + self.files.len() + self.spans.len()
    }

    pub fn all(&self) -> impl Iterator<Item = BinId> {
        self.inits.iter().chain(&self.files).chain(&self.spans).copied()
    }
}
