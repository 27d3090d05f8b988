//! NCC: the aged, tier-weighted count of viewers who want a bin.

use super::layer::{Layer, PerLayer};

/// The cache's own clock, in steps of a half-life of demand. It runs on churn and uptime, so a
/// box that was switched off, or whose wall clock jumps, forgets nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Age(pub u32);

impl Age {
    /// In one half-life. Each takes about 1% off.
    pub(super) const STEPS: f32 = 64.0;

    /// The logarithm of a `value` of this age, scaled back to the start of time. All demand ages
    /// alike, so such levels keep their order and never need an update for age.
    pub(super) fn level(self, log2_value: f32) -> i64 {
        ((log2_value * Age::STEPS).round() as i64).saturating_add(self.0.into())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Demand {
    /// By the lowest layer that satisfies it, as it stood at `at`.
    pub by_need: PerLayer<f32>,
    pub at: Age,
}

impl Demand {
    /// Counts `share` of a viewer of weight `weight` who needs at least `need`.
    ///
    /// Whatever their tier, a viewer is evidence that free viewers will want the title too. So
    /// one unit counts for any layer, and only the rest for `need`.
    pub fn add(&mut self, need: Layer, weight: f32, share: f32, now: Age) {
        *self = self.aged(now);
        let general = if need == Layer::Base { weight } else { (weight / 2.0).min(1.0) };
        self.by_need[Layer::Base] += general * share;
        self.by_need[need] += (weight - general) * share;
    }

    pub fn aged(mut self, now: Age) -> Demand {
        if now > self.at {
            let left = (-((now.0 - self.at.0) as f32) / Age::STEPS).exp2();
            for layer in Layer::BEST_FIRST {
                self.by_need[layer] *= left;
            }
        }
        Demand { at: now, ..self }
    }

    /// With `share` of another demand of the same age.
    pub(super) fn plus(mut self, other: &PerLayer<f32>, share: f32) -> Demand {
        for layer in Layer::BEST_FIRST {
            self.by_need[layer] += other[layer] * share;
        }
        self
    }

    pub fn ncc(&self) -> f32 {
        Layer::BEST_FIRST.iter().map(|&layer| self.by_need[layer]).sum()
    }
}
