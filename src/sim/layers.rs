//! How large the simulated layers, prefixes and summaries are.

use crate::policy::{Layer, Role};

/// In percent of the original.
#[derive(Clone, Copy, Debug)]
pub struct LayerSizes {
    pub mid: f64,
    pub base: f64,
    /// These are made with the layers, unless they are zero.
    pub prefix: f64,
    pub key_frames: f64,
}

impl LayerSizes {
    pub fn of(self, layer: Layer, original: u64) -> u64 {
        match layer {
            Layer::Org => original,
            Layer::Mid => percent_of(self.mid, original),
            Layer::Base => percent_of(self.base, original),
        }
    }

    /// The bins that are kept beside a video's, each with its bytes.
    pub fn parts(self, original: u64) -> impl Iterator<Item = (Role, u64)> {
        let parts = [(Role::Prefix, self.prefix), (Role::KeyFrames, self.key_frames)].into_iter();
        parts
            .map(move |(role, percent)| (role, percent_of(percent, original)))
            .filter(|&(_, bytes)| bytes > 0)
    }
}

fn percent_of(percent: f64, bytes: u64) -> u64 {
    (bytes as f64 * percent / 100.0).ceil() as u64
}
