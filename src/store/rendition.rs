//! What is known of a derived layer, and the tag that names its bytes.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::http::Version;

/// Names the bytes of a derived layer in its pinned URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionTag(pub u64);

impl VersionTag {
    /// The bits that come from the original's version. They tell a URL that can never be served
    /// again from one whose layer is worth making again. The rest are a hash of the layer.
    const OF_VERSION: u64 = 0xffff << 48;

    pub fn new(version: Version, hash: blake3::Hash) -> VersionTag {
        let hash = u64::from_be_bytes(std::array::from_fn(|i| hash.as_bytes()[i]));
        VersionTag(hash).moved_to(version)
    }

    pub fn moved_to(self, version: Version) -> VersionTag {
        VersionTag(version.0 & VersionTag::OF_VERSION | self.0 & !VersionTag::OF_VERSION)
    }

    pub fn may_be_of(self, version: Version) -> bool {
        (self.0 ^ version.0) & VersionTag::OF_VERSION == 0
    }
}

impl fmt::Display for VersionTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The container of a derived layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Container {
    Mp4,
    TsSegment,
    /// Begins with its own init segment.
    Fmp4Segment {
        init_len: u64,
    },
}

/// What is known of a derived layer's blob.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RenditionInfo {
    #[serde(rename = "pin")]
    pub tag: VersionTag,
    #[serde(rename = "form")]
    pub container: Container,
    pub width: u32,
    pub height: u32,
    /// Whether it passed its check when it was made. Format 1 had none.
    #[serde(default)]
    pub checked: bool,
    /// Of a segment's H.264, as `CODECS` gives them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile_level: Option<[u8; 3]>,
}
