//! The inputs and results of jobs.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::elements::ElementSelection;
use super::failure::Failure;
use crate::analysis::fingerprint::{Difference, Fingerprint};
use crate::config::Recipe;
use crate::policy::Layer;

/// A run of bytes in a file. A blob holds more than the video, so a path alone is not enough.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub path: PathBuf,
    pub offset: u64,
    pub len: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum JobSource {
    /// A whole video. Its layers are MP4 files.
    File(Extent),
    /// An HLS segment: MPEG-TS, or fragmented MP4 with its init segment. Its layers keep its
    /// container and timestamps.
    Segment(SegmentSource),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SegmentSource {
    pub init: Option<Extent>,
    pub media: Extent,
    /// The segments before it, nearest first. They are read only if its first frames depend on them.
    pub earlier: Vec<Extent>,
    /// Whether the stream may have still earlier ones.
    pub has_more_earlier: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LayerJob {
    pub source: JobSource,
    pub recipe: Recipe,
    /// An existing folder that receives the layers.
    pub out: PathBuf,
}

/// What a job may cost before its worker is killed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct JobLimits {
    pub deadline: Duration,
    pub memory: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MadeLayer {
    pub layer: Layer,
    pub path: PathBuf,
    pub bytes: u64,
    pub width: u32,
    pub height: u32,
    /// For fragmented MP4, the length of the init segment with which the file begins. Else 0.
    pub init_len: u64,
    /// Of a segment's H.264, as `CODECS` gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile_level: Option<[u8; 3]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeftOut {
    pub layer: Layer,
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LayerReport {
    pub made: Vec<MadeLayer>,
    pub left_out: Vec<LeftOut>,
    pub frames: u64,
    pub elements: ElementSelection,
    /// Elements that are installed and do not work, each with the reason.
    pub rejected: BTreeMap<String, String>,
    /// The file of a whole video's [`Summary`](crate::analysis::summary::Summary).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<Box<Fingerprint>>,
}

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    pub fingerprints: [Fingerprint; 2],
    /// Empty if either may stand in for the other.
    pub differences: Vec<Difference>,
}

#[derive(Serialize, Deserialize)]
pub struct Examination {
    pub missing: Vec<Missing>,
    pub selection: Result<ElementSelection, Failure>,
    /// Elements that are installed and do not work, each with the reason.
    pub rejected: BTreeMap<String, String>,
    /// Frames a second, making both layers of 1080p.
    pub fps: Result<f64, Failure>,
    /// The vector instructions in use, and the kernels that give other results than plain code.
    pub vectors: String,
    pub faulty_kernels: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Missing {
    pub element: String,
    pub purpose: String,
    pub package: String,
    pub essential: bool,
}
