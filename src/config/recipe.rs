//! The settings that shape the layers. They travel to the media worker with each job.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum BaseProfile {
    /// A small picture: the low-pass is the scaling.
    Small,
    /// The source's size under a wide Gaussian blur, as in the literature.
    Gaussian,
    /// Object outlines drawn over `mid`: the generative sketch.
    Sketch,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    /// The most pixels along the shorter side of `mid`.
    pub mid_height: u32,
    /// The most pixels along the shorter side of `base`.
    pub base_height: u32,
    pub base_profile: BaseProfile,
    /// Sigma of the `gaussian` profile, in source pixels.
    pub base_sigma: u32,
}

impl Default for Recipe {
    fn default() -> Self {
        Recipe { mid_height: 480, base_height: 180, base_profile: BaseProfile::Small, base_sigma: 21 }
    }
}
