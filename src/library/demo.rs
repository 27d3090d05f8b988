//! The demo's library. Its clips are drawn, so the terms only stand in for what a real one holds.

use std::path::Path;

use anyhow::Result;

use super::ingest::Labelling;
use super::labels::Labels;
use super::shelve::Library;
use crate::media::{self, LibraryFormat};

/// Small, so that the demo starts soon.
const LOOK: LibraryFormat = LibraryFormat { height: 216, kbps: 480 };
/// For each of the demo's clips, in their order.
const LABELS: [&str; 3] = [
    "0,5.12,sports news\n5.12,10,soccer",
    "0,6.4,news\n6.4,10,commercial",
    "0,5.12,weather forecast\n5.12,10,ocean",
];

/// Makes the clips and their library, unless `dir` has them.
pub async fn make_demo(dir: &Path) -> Result<()> {
    let clips = media::make_demo_clips(dir).await?;
    let mut library = Library::open(dir, LOOK)?;
    for (clip, labels) in clips.iter().zip(LABELS) {
        library.ingest(clip, &Labelling::Labels(Labels::parse(labels, clip)?), &|_, _| ()).await?;
    }
    Ok(())
}
