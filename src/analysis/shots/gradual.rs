//! Fades, dissolves and wipes: a window of frames whose ends show different scenes, and whose
//! middle is a mixture of the two.

use std::ops::Range;

use super::history::GlimpseHistory;
use crate::analysis::glimpse::{Glimpse, SIZE, shrink};
use crate::analysis::motion::Match;
use crate::analysis::picture::Size;

/// The windows' lengths in frames at 30 a second. Each slides by a quarter of itself.
pub const LENGTHS: [u64; 8] = [4, 8, 12, 16, 24, 32, 48, LONGEST];
pub const LONGEST: u64 = 64;
/// Palettes farther apart than real scenes usually are prove no more.
const FARTHEST: f32 = 80.0;

/// The weights of the evidence, as log odds. They are a logistic regression's on spliced clips.
mod weight {
    pub const BIAS: f32 = -35.7;
    pub const LENGTH: f32 = 0.9;
    /// How far apart the ends are, in palette and in colour.
    pub const PALETTE: f32 = 2.6;
    pub const CHROMA: f32 = 0.8;
    /// How much nearer the middle is to one end than to the other.
    pub const LOPSIDED: f32 = -4.5;
    /// How much change goes on outside the window, and how much of that inside it lasts.
    pub const UNREST: f32 = -0.5;
    pub const LASTING: f32 = 7.8;
    pub const DETAIL_DIP: f32 = -1.3;
    pub const CONTRAST_DIP: f32 = -0.8;
    /// The change in the middle half that is not motion, against all change there and against the ends'.
    pub const UNEXPLAINED: f32 = 3.8;
    pub const UNEXPLAINED_SHARE: f32 = 13.0;
    /// Steadiness over a half of the window, and over a quarter.
    pub const STEADY_FAR: f32 = 4.5;
    pub const STEADY_NEAR: f32 = 3.3;
    /// Set by hand: the regression saw no wipes.
    pub const WIPE: f32 = 4.0;
}

/// How many frames on either side of a window show what the shots do by themselves.
pub fn context(length: u64) -> u64 {
    (length / 4).max(2)
}

/// The log odds that there is a transition from the frame `first` to the frame `last`, if they are good.
pub fn odds(history: &GlimpseHistory, first: u64, last: u64) -> Option<f32> {
    let length = last - first;
    let [a, early, middle, late, b] =
        [0, 1, 2, 3, 4].map(|quarters| history.at(first + quarters * length / 4));
    let distance = a.distance(b);
    let is_sudden = (first + 1..=last).any(|frame| history.step(frame).distance > 0.75 * distance);
    if distance < 6.0 || is_sudden || a.distance(middle) + middle.distance(b) > 1.75 * distance {
        return None;
    }
    let (before, after) =
        (history.at(first.saturating_sub(context(length))), history.at(last + context(length)));
    let apart = |a: &Glimpse, b: &Glimpse| a.palette.distance(&b.palette);
    let palette = apart(a, b) + 2.0;
    let unrest = (apart(before, a) + apart(b, after)) / palette;
    // A mixture of two pictures has less detail and contrast than they do. Motion blurs only one way.
    let dip = |of: &dyn Fn(&Glimpse) -> f32| (of(middle) / of(a).midpoint(of(b))).ln().clamp(-1.2, 0.5);
    let (residue, unexplained) = not_motion(history, first + length / 4, last - length / 4);
    let chroma = a.chroma_distance(b);
    // A pan can lead to a wholly new view.
    if unexplained.min(not_motion(history, first, last).1) < 0.3 {
        return None;
    }
    let plain = weight::BIAS
        + weight::CHROMA * chroma.min(FARTHEST / 2.0).ln_1p()
        + weight::UNEXPLAINED * unexplained
        + weight::UNEXPLAINED_SHARE * (residue / (distance - chroma + 1.0)).min(0.6)
        + weight::LENGTH * ((length / history.pace) as f32).ln()
        + weight::PALETTE * palette.min(FARTHEST).ln()
        + weight::LOPSIDED * (apart(a, middle) - apart(middle, b)).abs() / palette
        + weight::UNREST * (unrest + 0.05).ln()
        + weight::LASTING * (before.distance(after) / distance).min(1.0)
        + weight::DETAIL_DIP
            * dip(&|glimpse| glimpse.detail[0] + 2.0).max(dip(&|glimpse| glimpse.detail[1] + 2.0))
        + weight::CONTRAST_DIP * dip(&|glimpse| glimpse.contrast.powi(2) + 4.0);
    // In a wipe each pixel changes once, so the way through the window is hardly longer than the way across.
    let way: f32 = [a, early, middle, late, b].windows(2).map(|pair| pair[0].distance(pair[1])).sum();
    let like_wipe = way < 1.3 * distance && unrest < 0.25 && palette > 12.0 && unexplained > 0.6;
    let wipe = if like_wipe { weight::WIPE } else { 0.0 };
    // Matching costs far more than all the above.
    if plain + wipe + MOST_STEADY * (weight::STEADY_FAR + weight::STEADY_NEAR) < 0.0 {
        return None;
    }
    let novelty = Some(Match::new(a, b).novelty).filter(|novelty| *novelty >= 0.25 && !is_relit(a, b))?;
    let near = (length / 8).max(1);
    let near = [history.at(first + length / 2 - near), middle, history.at(first + length / 2 + near)];
    let odds = plain
        + weight::STEADY_FAR * steadiness([early, middle, late], 0.5)
        + weight::STEADY_NEAR * steadiness(near, 0.25);
    Some(if novelty > 0.42 { odds + wipe } else { odds }).filter(|odds| *odds > 0.0)
}

/// How much change in luma from `first` to `last` is not motion: in levels, and as a part of all change.
fn not_motion(history: &GlimpseHistory, first: u64, last: u64) -> (f32, f32) {
    let steps = || (first + 1..=last).map(|frame| history.step(frame));
    let residue: f32 = steps().map(|step| step.residue).sum();
    (residue, residue / (steps().map(|step| step.distance - step.chroma).sum::<f32>() + 1.0))
}

/// Whether most parts that have changed have kept their pattern, as when a camera finds a new
/// exposure. A fade does that too, but all the way to black or white.
fn is_relit(a: &Glimpse, b: &Glimpse) -> bool {
    const CELL: usize = 8;
    const AREA: f32 = (CELL * CELL) as f32;
    let brightness = |glimpse: &Glimpse| shrink(glimpse.luma.view(), Size { width: 1, height: 1 }).data[0];
    if [a, b].into_iter().any(|glimpse| !(36..=215).contains(&brightness(glimpse))) {
        return false;
    }
    let (mut changed, mut kept) = (0, 0);
    for (x, y) in
        (0..SIZE.height).step_by(CELL).flat_map(|y| (0..SIZE.width).step_by(CELL).map(move |x| (x, y)))
    {
        let [(a_mean, a), (b_mean, b)] = [a, b].map(|glimpse| {
            let pixels: [f32; CELL * CELL] =
                std::array::from_fn(|at| glimpse.luma.view().row(y + at / CELL)[x + at % CELL].into());
            let mean = pixels.iter().sum::<f32>() / AREA;
            (mean, pixels.map(|pixel| pixel - mean))
        });
        let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
        if (a_mean - b_mean).abs() > 4.0 {
            changed += 1;
            kept += usize::from(dot(&a, &b) > 0.7 * (dot(&a, &a) * dot(&b, &b)).sqrt());
        }
    }
    2 * kept > changed
}

const MOST_STEADY: f32 = 0.5;

/// How far pixels keep changing in one direction once motion is taken out. That is [`MOST_STEADY`]
/// in a dissolve between stills, and about 0 or less in motion. Changes of `noise` levels do not count.
fn steadiness([before, middle, after]: [&Glimpse; 3], noise: f32) -> f32 {
    let [before, after] = [before, after].map(|other| Match::new(middle, other).align(other));
    let (mut steady, mut change) = (0, 0);
    for ((&before, &middle), &after) in before.iter().zip(&middle.luma.data).zip(&after) {
        let (first, second) = (i32::from(middle) - i32::from(before), i32::from(after) - i32::from(middle));
        steady += first.abs().min(second.abs()) * (first * second).signum();
        change += (first + second).abs();
    }
    steady as f32 / (change as f32 + noise * before.len() as f32)
}

/// The frames of a window in which the picture changes, and the first that is more new than old.
pub fn locate(history: &GlimpseHistory, first: u64, last: u64) -> (Range<u64>, u64) {
    /// The part of the change at either end that the eye does not see.
    const UNSEEN: f32 = 0.08;
    let (a, b) = (history.at(first), history.at(last));
    let along = |glimpse: &Glimpse| {
        let pixels = glimpse.pixels().zip(a.pixels().zip(b.pixels()));
        pixels
            .map(|(pixel, (a, b))| (i32::from(pixel) - i32::from(a)) * (i32::from(b) - i32::from(a)))
            .sum::<i32>() as f32
    };
    let whole = along(b);
    let progress: Vec<_> = (first..=last).map(|frame| along(history.at(frame)) / whole).collect();
    let reaches = |part: f32| first + progress.iter().filter(|progress| **progress < part).count() as u64;
    // Motion can draw it far from the middle of the window, where the evidence was.
    let (centre, leeway) = (first.midpoint(last), (last - first).div_ceil(8));
    let middle = reaches(0.5).clamp(centre - leeway, centre + leeway);
    (reaches(UNSEEN).min(middle)..reaches(1.0 - UNSEEN).max(middle), middle)
}
