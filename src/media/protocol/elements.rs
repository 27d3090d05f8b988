//! Which GStreamer elements a job uses, and what probes have shown of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::EncoderName;

/// The elements that make a job's layers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ElementSelection {
    pub encoder: String,

    /// Hardware that comes before the software decoders, for the formats that it takes.
    pub decoder: Option<String>,
    pub scaler: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ProbeVerdict {
    Passed,
    Failed(String),
    /// It passed, and then failed at a job that software could do.
    Disabled(String),
}

/// What is known of elements, by name.
pub type ProbeVerdicts = BTreeMap<String, ProbeVerdict>;

/// What the daemon tells a worker about choosing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ElementHistory {
    pub verdicts: ProbeVerdicts,
    pub software_only: bool,
}

impl ElementSelection {
    /// The names of those that are hardware.
    pub fn hardware(&self) -> impl Iterator<Item = &String> {
        let encoder = Some(&self.encoder).filter(|name| !EncoderName::SOFTWARE.contains(&name.as_str()));
        encoder.into_iter().chain(&self.decoder).chain(&self.scaler)
    }
}
