//! How large each layer is, and how the byte budget is shared out.

use super::{audio, encoder};
use crate::analysis::Size;
use crate::config::{BaseProfile, Recipe};

/// Both layers together may take this much of the source's bytes.
pub fn budget(source_bytes: u64) -> u64 {
    source_bytes / 2
}

const SMALLEST_SIDE: usize = 16;
/// More than this, in bit/s, is no constraint at these sizes, and would break the stated level.
const RATE_CEILING: f64 = 14e6;
/// x264 starts with this much of its burst in hand.
const BURST_AT_START: f64 = 0.9;

/// Best first. Each step narrows the sound to what its bits can carry cleanly.
const AUDIO_STEPS: [audio::Settings; 7] = [
    audio::Settings { bit_rate: 96_000, sample_rate: 48_000, channels: 2 },
    audio::Settings { bit_rate: 64_000, sample_rate: 48_000, channels: 2 },
    audio::Settings { bit_rate: 48_000, sample_rate: 32_000, channels: 2 },
    audio::Settings { bit_rate: 32_000, sample_rate: 32_000, channels: 1 },
    audio::Settings { bit_rate: 24_000, sample_rate: 22_050, channels: 1 },
    audio::Settings { bit_rate: 16_000, sample_rate: 16_000, channels: 1 },
    audio::Settings { bit_rate: 8_000, sample_rate: 8_000, channels: 1 },
];

/// The picture sizes of `mid` and `base`. A `zoom` below 1 makes them smaller than the recipe allows.
pub fn sizes(source: Size, recipe: &Recipe, zoom: f64) -> [Size; 2] {
    let fit = |limit: usize| source.fit(((limit as f64 * zoom) as usize).max(SMALLEST_SIDE));
    let mid_side = source.shorter_side().min(recipe.mid_height as usize);
    let base_side = match recipe.base_profile {
        // Even from a tiny source, `base` is a step down from `mid`.
        BaseProfile::Small => (mid_side * 3 / 4).min(recipe.base_height as usize),
        BaseProfile::Gaussian => source.shorter_side(),
        BaseProfile::Sketch => mid_side,
    };
    [fit(mid_side), fit(base_side)]
}

/// Splits bytes between `mid` and `base`.
pub fn shares(bytes: f64, recipe: &Recipe) -> [f64; 2] {
    let base = if recipe.base_profile == BaseProfile::Small { 0.22 } else { 0.3 };
    [bytes * (1.0 - base), bytes * base]
}

/// The sound for layers with these rates in all, in bit/s.
pub fn audio([mid, base]: [f64; 2]) -> [audio::Settings; 2] {
    // A sixth of the layer, but up to 40% for as long as that only buys clear speech.
    let allowed = |rate: f64| (rate / 6.0).max((rate * 0.4).min(32_000.0));
    let best = |allowed: f64| {
        let [better @ .., least] = AUDIO_STEPS;
        better.into_iter().find(|step| f64::from(step.bit_rate) <= allowed).unwrap_or(least)
    };
    [best(allowed(mid)), best(allowed(base).min(24_000.0))]
}

/// Settings under which each layer's video takes at most its `bytes` in `seconds`.
pub fn video(sizes: [Size; 2], bytes: [f64; 2], seconds: f64, recipe: &Recipe) -> [encoder::Settings; 2] {
    let base_quality = if recipe.base_profile == BaseProfile::Sketch { 36 } else { 30 };
    let qualities = [27, base_quality];
    // A long burst lets key frames and busy scenes borrow, but what is left of it at the end is wasted.
    let burst = (seconds / 3.0).clamp(0.1, 10.0);
    [0, 1].map(|layer| {
        let max_rate = (bytes[layer] * 8.0 / (seconds + BURST_AT_START * burst)).clamp(1000.0, RATE_CEILING);
        encoder::Settings {
            size: sizes[layer],
            quality: qualities[layer],
            max_rate: max_rate as u32,
            burst: (burst.min(RATE_CEILING / max_rate) * 1000.0) as u32,
            reorder: true,
            frame_rate: None,
        }
    })
}
