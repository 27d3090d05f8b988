//! The settings that shape the layers. They travel to the media worker with each job.

use serde::{Deserialize, Serialize};

use super::value::{Value, nearest};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum MidProfile {
    /// The source's picture, scaled down.
    Plain,
    /// Blurred away from edges, motion and faces: the literature's FMOE-MR.
    Fmoe,
}

/// The H.264 encoder to use. By default it is the best that works.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EncoderName(Option<String>);

impl EncoderName {
    /// The GStreamer elements that vedge can drive.
    pub const NAMES: [&str; 9] = [
        "v4l2h264enc",
        "mpph264enc",
        "nvv4l2h264enc",
        "imxvpuenc_h264",
        "vpuenc_h264",
        "vah264enc",
        "vaapih264enc",
        "x264enc",
        "openh264enc",
    ];
    pub const SOFTWARE: [&str; 2] = ["x264enc", "openh264enc"];

    pub fn name(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

impl Value for EncoderName {
    fn read(text: &str) -> Result<Self, String> {
        let valid = [&["auto"][..], &EncoderName::NAMES].concat();
        match text.to_ascii_lowercase() {
            name if name == "auto" => Ok(EncoderName(None)),
            name if valid.contains(&name.as_str()) => Ok(EncoderName(Some(name))),
            name => {
                Err(format!("did you mean `{}`? Valid: {}", nearest(&name, valid.clone()), valid.join(", ")))
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    /// The most pixels along the shorter side of `mid`.
    pub mid_height: u32,
    /// The most pixels along the shorter side of `base`.
    pub base_height: u32,
    /// The most pixels along the shorter side of `mid` for slides and screen recordings.
    pub screen_height: u32,
    pub mid_profile: MidProfile,
    pub base_profile: BaseProfile,
    /// Sigma of the `gaussian` profile, in source pixels.
    pub base_sigma: u32,
    pub encoder: EncoderName,
    /// Whether to take a whole video's fingerprint on the way.
    pub fingerprint: bool,
    /// Whether to find shots, key frames and faces on the way.
    pub analyze: bool,
}

impl Default for Recipe {
    fn default() -> Self {
        Recipe {
            mid_height: 480,
            base_height: 180,
            screen_height: 720,
            mid_profile: MidProfile::Plain,
            base_profile: BaseProfile::Small,
            base_sigma: 21,
            analyze: true,
            encoder: EncoderName::default(),
            fingerprint: false,
        }
    }
}
