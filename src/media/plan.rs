//! How large each layer is, and how the byte budget is shared out.

use super::audio;
use super::encoder::{self, Effort};
use super::pace::Allowance;
use crate::analysis::Size;
use crate::config::{BaseProfile, Recipe};

/// Both layers together may take this much of the source's bytes.
pub fn budget(source_bytes: u64) -> u64 {
    source_bytes / 2
}

const SMALLEST_SIDE: usize = 16;
/// The qualities to stop at when bytes are plentiful, on x264's CRF scale. A sketch has `mid`'s size
/// and sharper edges, and must still come out smaller.
const MID_QUALITY: u32 = 28;
const BASE_QUALITY: u32 = 30;
const SKETCH_QUALITY: u32 = 38;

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
pub fn video(
    source: Size,
    sizes: [Size; 2],
    bytes: [f64; 2],
    seconds: f64,
    recipe: &Recipe,
) -> [encoder::Settings; 2] {
    let base_quality = if recipe.base_profile == BaseProfile::Sketch { SKETCH_QUALITY } else { BASE_QUALITY };
    // The lesser of two guesses, fitted on real clips: what a busy picture of this size takes, and
    // what this one takes if the source was encoded for the web. Bytes grow slower than area.
    let grown = |from: usize| (sizes[0].area() as f64 / from as f64).powf(0.7);
    let busy = 90_000.0 * grown(854 * 480);
    let like_source = 1.15 * grown(source.area()) * (bytes[0] + bytes[1]) / seconds;
    let appetites = shares(busy.min(like_source) / shares(1.0, recipe)[0], recipe);
    [(0, MID_QUALITY, Effort::Careful), (1, base_quality, Effort::Quick)].map(
        |(layer, best_quality, effort)| encoder::Settings {
            size: sizes[layer],
            allowance: Allowance { bytes: bytes[layer], seconds, best_quality, appetite: appetites[layer] },
            effort,
            reorder: true,
            frame_rate: None,
        },
    )
}
