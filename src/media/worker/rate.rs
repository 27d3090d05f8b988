//! Rate control: one constant quality for a whole encode, under a cap that only catches surprises.
//!
//! A byte budget picks the quality from a narrow range before the encode begins, and has no say after
//! that. So a wrong length, a timestamp jump or a five-frame segment can cost bytes, but never the picture.

use std::ops::RangeInclusive;

use gstreamer as gst;

use crate::analysis::Size;

/// This many steps of CRF halve the bytes.
const STEPS_TO_HALVE: f64 = 6.0;
/// In bit/s for each pixel. Real footage at the layers' qualities takes under a third of the cap.
const CAP_PER_PIXEL: f64 = 6.0;
/// In bit/s. A tiny picture is dense with detail, and more than the ceiling would break the stated level.
const CAP_RANGE: (f64, f64) = (300e3, 7e6);
/// An encoder without a quality scale spends what it is given: enough to be good, and no more than shows.
const MEAN_PER_PIXEL: (f64, f64) = (1.2, 4.0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateControl {
    /// On x264's CRF scale.
    pub quality: u32,
    /// The least QP. x264 makes a picture finer the longer it is held, far past what shows.
    pub finest: u32,
    /// In bit/s, for an encoder that has no such scale.
    pub mean: u32,
    /// In bit/s. The encoder may run [`RateControl::BURST_MILLIS`] ahead of it.
    pub cap: u32,
}

impl RateControl {
    pub const BURST_MILLIS: u32 = 2000;
    /// The cap may make the picture this many steps of CRF worse, and then gives way.
    pub const CAP_STEPS: u32 = 8;

    /// For pictures that are drawn here, whose bytes do not matter.
    pub fn fixed(size: Size, quality: u32) -> RateControl {
        RateControl::aiming(size, quality..=quality, f64::INFINITY, 0.0)
    }

    /// The best of `qualities` that should take at most `allowed` bit/s, given that the very best is
    /// expected to take `appetite`. If none would, it is the worst of them.
    pub fn aiming(size: Size, qualities: RangeInclusive<u32>, allowed: f64, appetite: f64) -> RateControl {
        let (area, (best, worst)) = (size.area() as f64, qualities.into_inner());
        let steps = STEPS_TO_HALVE * (appetite / allowed.max(1.0)).max(1.0).log2();
        RateControl {
            quality: best.saturating_add(steps.ceil() as u32).min(worst),
            finest: 0,
            mean: allowed.clamp(area * MEAN_PER_PIXEL.0, area * MEAN_PER_PIXEL.1) as u32,
            cap: (area * CAP_PER_PIXEL).clamp(CAP_RANGE.0, CAP_RANGE.1) as u32,
        }
    }

    /// What the quality `best` would take, given that this one took `taken`.
    pub fn appetite(self, taken: f64, best: u32) -> f64 {
        taken * ((f64::from(self.quality) - f64::from(best)) / STEPS_TO_HALVE).exp2()
    }
}

/// How to encode one layer.
#[derive(Clone, Copy, Debug)]
pub struct VideoSettings {
    pub size: Size,
    pub rate: RateControl,
    pub effort: Effort,
    /// Whether frames may be coded out of order (B-frames).
    pub reorder: bool,
    /// Stated in the stream if given. If not, the encoder goes by the timestamps.
    pub frame_rate: Option<gst::Fraction>,
}

/// How much CPU to spend on saving bytes.
#[derive(Clone, Copy, Debug)]
pub enum Effort {
    Careful,
    Quick,
    /// For a screen, whose text scrolls a long way between the frames that are kept.
    FarSearch,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_moves_the_quality_only_within_its_range_and_never_the_cap() {
        let rate = |allowed| RateControl::aiming(Size { width: 854, height: 480 }, 26..=32, allowed, 1e6);
        let allowances = [f64::INFINITY, 1e6, 0.71e6, 0.5e6, 1e3, -5.0];
        assert_eq!(allowances.map(|allowed| rate(allowed).quality), [26, 26, 29, 32, 32, 32]);
        assert_eq!(rate(-5.0).cap, rate(1e6).cap);
        assert!(rate(-5.0).mean > 400_000);
        assert_eq!(rate(0.5e6).appetite(0.5e6, 26), 1e6);
    }
}
