//! How large each layer is, which quality the byte budget gives it, and whether it is worth keeping.

use std::ops::RangeInclusive;

use super::audio::AudioSettings;
use super::rate::{Effort, RateControl, VideoSettings};
use crate::analysis::Size;
use crate::config::{BaseProfile, Recipe};

/// Both layers together aim at this much of the source's bytes.
pub fn budget(source_bytes: u64) -> u64 {
    source_bytes / 2
}

/// A layer must be worth its loss of quality: it saves a fifth of its source, and a disk block at least.
/// `base` must also save a fifth of `mid`, unless that is tiny anyway.
pub fn why_too_large(bytes: u64, source: u64, mid: Option<u64>) -> Option<String> {
    const BLOCK: u64 = 4096;
    let mut better = [("the source", source)]
        .into_iter()
        .chain(mid.filter(|mid| *mid > 8 * BLOCK).map(|mid| ("mid", mid)));
    let (name, theirs) = better.find(|(_, theirs)| bytes + (theirs / 5).max(BLOCK) > *theirs)?;
    Some(format!(
        "at a good quality it takes {bytes} bytes, which saves too little beside the {theirs} of {name}"
    ))
}

const SMALLEST_SIDE: usize = 16;
/// On x264's CRF scale: from the quality to stop at when bytes are plentiful, to the worst that is still
/// good. A sketch has `mid`'s size and sharper edges, and must still come out smaller.
const MID_QUALITIES: RangeInclusive<u32> = 29..=35;
const BASE_QUALITIES: RangeInclusive<u32> = 31..=36;
const SKETCH_QUALITIES: RangeInclusive<u32> = 39..=43;
/// Still text is coded once and then costs nothing, so these do not bend to the budget.
const SCREEN_QUALITIES: [RangeInclusive<u32>; 2] = [32..=32, 36..=36];
const SCREEN_FINEST: [u32; 2] = [29, 33];

/// Best first. Each step narrows the sound to what its bits can carry cleanly.
const AUDIO_STEPS: [AudioSettings; 6] = [
    AudioSettings { bit_rate: 96_000, sample_rate: 48_000, channels: 2 },
    AudioSettings { bit_rate: 64_000, sample_rate: 48_000, channels: 2 },
    AudioSettings { bit_rate: 48_000, sample_rate: 32_000, channels: 2 },
    AudioSettings { bit_rate: 32_000, sample_rate: 32_000, channels: 1 },
    AudioSettings { bit_rate: 24_000, sample_rate: 22_050, channels: 1 },
    AudioSettings { bit_rate: 16_000, sample_rate: 16_000, channels: 1 },
];

/// The sound for layers with these rates in all, in bit/s.
pub fn audio_settings([mid, base]: [f64; 2]) -> [AudioSettings; 2] {
    // A sixth of the layer, but up to 40% for as long as that only buys clear speech.
    let allowed = |rate: f64| (rate / 6.0).max((rate * 0.4).min(32_000.0));
    let best = |allowed: f64| {
        let [better @ .., least] = AUDIO_STEPS;
        better.into_iter().find(|step| f64::from(step.bit_rate) <= allowed).unwrap_or(least)
    };
    // In a lecture the sound is most of the bytes, so `base` always has less of it.
    let mid = best(allowed(mid).max(24_000.0));
    [mid, best(allowed(base).min(24_000.0).min(f64::from(mid.bit_rate - 1)))]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Footage,
    /// Slides or a screen recording, which give up frames and keep pixels.
    Screen,
}

#[derive(Clone, Copy)]
pub struct LayerPlan<'a> {
    pub recipe: &'a Recipe,
    pub content: Content,
}

impl LayerPlan<'_> {
    /// The most pixels along the shorter sides of `mid` and `base`. A height that the operator has changed
    /// holds for screens too.
    pub fn heights(self) -> [u32; 2] {
        let (recipe, usual) = (self.recipe, Recipe::default());
        let screen = if self.content == Content::Screen { recipe.screen_height } else { 0 };
        let height =
            |given: u32, usual: u32, screen: u32| if given == usual { given.max(screen) } else { given };
        [
            height(recipe.mid_height, usual.mid_height, screen),
            height(recipe.base_height, usual.base_height, screen * 3 / 4),
        ]
    }

    /// The picture sizes of `mid` and `base`.
    pub fn sizes(self, source: Size) -> [Size; 2] {
        let [mid, base] = self.heights().map(|height| height as usize);
        let mid = mid.min(source.shorter_side());
        let base = match (self.recipe.base_profile, self.content) {
            // Even from a tiny source, `base` is a step down from `mid`.
            (BaseProfile::Small, Content::Footage) => base.min(mid * 3 / 4),
            (BaseProfile::Small, Content::Screen) => base.min(mid),
            (BaseProfile::Gaussian, _) => source.shorter_side(),
            (BaseProfile::Sketch, _) => mid,
        };
        [mid, base].map(|side| source.fit(side.max(SMALLEST_SIDE)))
    }

    /// Splits bytes between `mid` and `base`.
    pub fn shares(self, bytes: f64) -> [f64; 2] {
        let is_small = self.recipe.base_profile == BaseProfile::Small && self.content == Content::Footage;
        let base = if is_small { 0.22 } else { 0.3 };
        [bytes * (1.0 - base), bytes * base]
    }

    fn qualities(self) -> [RangeInclusive<u32>; 2] {
        match (self.content, self.recipe.base_profile) {
            (_, BaseProfile::Sketch) => [MID_QUALITIES, SKETCH_QUALITIES],
            (Content::Footage, _) => [MID_QUALITIES, BASE_QUALITIES],
            (Content::Screen, _) => SCREEN_QUALITIES,
        }
    }

    /// A guess at the bit/s that each layer's video takes at its best quality, if both are allowed `allowed`.
    pub fn guess_appetites(self, source: Size, allowed: [f64; 2]) -> [f64; 2] {
        // The lesser of two guesses, fitted on real clips: what a busy picture of this size takes, and
        // what this one takes if the source was encoded for the web. Bytes grow slower than area.
        let [mid, _] = self.sizes(source);
        let grown = |from: usize| (mid.area() as f64 / from as f64).powf(0.7);
        let busy = 720e3 * grown(854 * 480);
        let like_source = 1.35 * grown(source.area()) * (allowed[0] + allowed[1]).max(1.0);
        self.shares(busy.min(like_source) / self.shares(1.0)[0])
    }

    /// The same, known from the bit/s that a pass with `settings` has `taken`.
    pub fn known_appetites(self, settings: &[VideoSettings; 2], taken: [f64; 2]) -> [f64; 2] {
        [0, 1].map(|layer| settings[layer].rate.appetite(taken[layer], *self.qualities()[layer].start()))
    }

    /// Settings under which each layer's video takes about its `allowed` bit/s, as far as it stays good.
    pub fn video(self, source: Size, allowed: [f64; 2], appetites: [f64; 2]) -> [VideoSettings; 2] {
        let sizes = self.sizes(source);
        [(0, Effort::Careful), (1, Effort::Quick)].map(|(layer, effort)| VideoSettings {
            size: sizes[layer],
            rate: RateControl {
                finest: if self.content == Content::Screen { SCREEN_FINEST[layer] } else { 0 },
                ..RateControl::aiming(
                    sizes[layer],
                    self.qualities()[layer].clone(),
                    allowed[layer],
                    appetites[layer],
                )
            },
            effort: if self.content == Content::Screen { Effort::FarSearch } else { effort },
            // With a second between frames, a decoder that waits for the next would be that late.
            reorder: self.content == Content::Footage,
            frame_rate: None,
        })
    }
}
