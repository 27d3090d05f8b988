//! `catalogue.json`: a library's segments, each with its term and its versions.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::media::{LibraryFormat, SegmentVersion};

pub const CATALOGUE: &str = "catalogue.json";
/// The folder beside it that holds every version's file.
pub const SEGMENTS: &str = "segments";
/// A piece is held in memory while it is sent.
pub const LARGEST_PIECE: u32 = 32 << 20;
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Catalogue {
    vedge_library: u32,
    pub look: LibraryFormat,
    pub segments: Vec<CatalogueSegment>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CatalogueSegment {
    pub term: String,
    pub source: CatalogueSource,
    /// Seconds into its video.
    pub start: f64,
    pub end: f64,
    /// By level: the whole segment, and then ever shorter summaries.
    pub versions: Vec<SegmentVersion>,
}

/// The video that a segment is from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CatalogueSource {
    pub name: String,
    /// Hashes of its bytes, and of what labelled it.
    pub video: String,
    pub labelling: String,
}

impl CatalogueSource {
    pub fn is_same_video(&self, other: &CatalogueSource) -> bool {
        (&self.name, &self.video) == (&other.name, &other.video)
    }
}

impl SegmentVersion {
    pub fn millis(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.millis)).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.bytes)).sum()
    }

    fn is_valid(&self) -> bool {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        self.file.starts_with(|first: char| first != '.')
            && self.file.bytes().all(plain)
            && !self.pieces.is_empty()
            && self.pieces.iter().all(|piece| piece.millis > 0 && (1..=LARGEST_PIECE).contains(&piece.bytes))
    }
}

impl Catalogue {
    pub fn new(look: LibraryFormat) -> Catalogue {
        Catalogue { vedge_library: FORMAT, look, segments: Vec::new() }
    }

    /// It may come from any origin, so all that others rely on is checked.
    pub fn parse(json: &[u8]) -> Result<Catalogue> {
        #[derive(Deserialize)]
        struct Header {
            vedge_library: u32,
        }
        let Header { vedge_library } =
            serde_json::from_slice(json).context("it is no library's catalogue")?;
        ensure!(vedge_library == FORMAT, "it has format {vedge_library}, and this vedge reads only {FORMAT}");
        let catalogue: Catalogue = serde_json::from_slice(json).context("it is damaged")?;
        for (number, segment) in (1..).zip(&catalogue.segments) {
            let sound = !segment.versions.is_empty()
                && segment.versions.iter().all(SegmentVersion::is_valid)
                && segment.versions.is_sorted_by(|a, b| a.millis() >= b.millis());
            ensure!(sound, "the versions of its segment {number} are damaged");
        }
        Ok(catalogue)
    }
}
