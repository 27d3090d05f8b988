//! What is stored about a bin besides its bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::part::Part;
use super::segments::WatchedSegment;
use crate::analysis::fingerprint::VideoFormat;
use crate::http::{Head, Kind, Version};
use crate::policy::Layer;

/// What never changes about a bin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub key: String,
    pub version: Version,
    /// Of the original.
    pub len: u64,
    pub kind: Kind,
}

/// What the edge has learned about a bin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    /// A playlist names it. Players then rely on its container and offsets, so its plain URL
    /// never leads to a layer.
    pub in_playlist: bool,
    /// The origin answered the last request for a range with the whole file.
    pub ignores_ranges: bool,
    /// The tick before which no range is tried again.
    #[serde(skip)]
    pub next_range_trial: u32,
    /// It is a playlist that was live, and whose encoder may start again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub was_live: bool,
    /// Layers that cannot be made of this file, and why.
    pub left_out: BTreeMap<Layer, String>,
    /// Tries at making layers that failed through the box's fault, and the last one's cause.
    pub failures: u8,
    pub last_failure: Option<String>,
    /// Of the original, once a worker has looked into it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<VideoFormat>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit: Option<Audit>,
    /// It is a segment that cannot be decoded without the ones before it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_earlier: bool,
    /// Why analysis gives no summary of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub no_summary: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) segments: Vec<WatchedSegment>,
    /// Of the whole original: a quick hash that finds copies, and a strong one that proves them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) content: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) proof: Option<String>,
}

/// How layers that were stored unchecked have been checked since.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Audit {
    /// Without their source, which has been evicted or is a segment.
    Alone,
    AgainstSource,
}

/// A bin as the index and each of its blobs keep it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BinRecord {
    #[serde(flatten)]
    pub description: Description,
    pub head: Arc<Head>,
    pub notes: Notes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Likeness {
    /// The same bytes.
    Identical,
    /// The same video in another encoding. With `plays_alike`, the canonical bin's original plays wherever
    /// the alias's does.
    Equivalent { plays_alike: bool },
}

impl Likeness {
    pub(super) fn shares(self, part: Part) -> bool {
        self == Likeness::Identical || part.suits_any_encoding()
    }

    /// The likeness across two links.
    pub(super) fn through(self, next: Likeness) -> Likeness {
        use Likeness::{Equivalent, Identical};
        match (self, next) {
            (Identical, other) | (other, Identical) => other,
            (Equivalent { plays_alike: one }, Equivalent { plays_alike: other }) => {
                Equivalent { plays_alike: one && other }
            }
        }
    }
}
