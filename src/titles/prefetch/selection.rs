//! Which of a title's renditions an order takes.

use serde::{Deserialize, Serialize};

use crate::http::playlist::{Label, Medium};
use crate::policy::Traits;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RenditionFilter {
    /// Pixels along the picture's shorter side.
    pub max_height: Option<u32>,
    /// Tags such as `en` or `pt-BR`. With none, every language is taken.
    pub languages: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("it has no audio or subtitles in {wanted}; it has {offered}")]
pub struct NoSuchLanguage {
    wanted: String,
    offered: String,
}

impl RenditionFilter {
    /// `en` takes `en-GB` too (RFC 4647 3.3.1).
    fn takes_language(&self, tag: &str) -> bool {
        let tag = tag.to_ascii_lowercase();
        let covers = |range: &String| {
            tag.strip_prefix(&range.to_ascii_lowercase())
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
        };
        self.languages.is_empty() || self.languages.iter().any(covers)
    }

    /// Whether to take each of `all`. What is taken always plays: with no video that is small enough the smallest
    /// is taken, and with no audio in the language the first.
    pub fn select(&self, all: &[(&Label, &Traits)]) -> Result<Vec<bool>, NoSuchLanguage> {
        let spoken =
            all.iter().filter(|(label, _)| matches!(label.medium, Medium::Audio | Medium::Subtitles));
        let mut offered: Vec<&str> = spoken.filter_map(|(label, _)| label.language.as_deref()).collect();
        offered.retain(|tag| *tag != "und");
        if !offered.is_empty() && !offered.iter().any(|tag| self.takes_language(tag)) {
            offered.sort_unstable();
            offered.dedup();
            return Err(NoSuchLanguage { wanted: self.languages.join(" or "), offered: offered.join(", ") });
        }
        let takes_video = |(label, traits): &(&Label, &Traits)| {
            let videos = all
                .iter()
                .filter(|(_, other)| (other.period, other.medium) == (traits.period, Medium::Video));
            let limit = self.max_height.max(videos.filter_map(|(label, _)| label.height).min());
            self.max_height.is_none() || label.height <= limit
        };
        let is_in_language =
            |label: &Label| label.language.as_deref().is_none_or(|tag| self.takes_language(tag));
        let takes = |(place, each @ (label, traits)): (usize, &(&Label, &Traits))| match label.medium {
            Medium::Video => takes_video(each),
            Medium::Audio => {
                let mut users = all.iter().filter(|(_, video)| video.plays_with(traits)).peekable();
                let mut group = all.iter().enumerate().filter(|(_, (_, other))| {
                    (other.period, other.medium, other.audio_groups)
                        == (traits.period, Medium::Audio, traits.audio_groups)
                });
                let is_fallback = group.clone().all(|(_, (other, _))| !is_in_language(other))
                    && group.next().is_some_and(|(first, _)| first == place);
                (users.peek().is_none() || users.any(takes_video)) && (is_in_language(label) || is_fallback)
            }
            Medium::Subtitles => is_in_language(label),
            Medium::Other => label.height.zip(self.max_height).is_none_or(|(height, limit)| height <= limit),
        };
        Ok(all.iter().enumerate().map(takes).collect())
    }
}
