//! Every library's segments in one list, ready to be planned from.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::config::Settings;
use crate::library::{CATALOGUE, Catalogue, SEGMENTS};
use crate::media::Piece;
use crate::personalize::planner::{Cost, Pick, SegmentOffer};
use crate::personalize::relevance::{Lexicon, Meaning};
use crate::personalize::wordnet::WordNet;
use crate::policy::BinId;
use crate::request::Resource;

pub struct CatalogueIndex {
    /// Those under which it was stocked.
    pub settings: Arc<Settings>,
    pub lexicon: Lexicon,
    pub terms: Vec<Meaning>,
    pub offers: Vec<SegmentOffer>,
    /// For each offer, by level.
    files: Vec<Vec<Arc<LibraryFile>>>,
}

/// One version of a segment, at its origin.
pub struct LibraryFile {
    pub resource: Resource,
    pub pieces: Vec<Piece>,
    /// Its catalogue's.
    pub library: BinId,
}

impl LibraryFile {
    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.bytes)).sum()
    }
}

impl CatalogueIndex {
    /// Each catalogue comes with the resource that it is. Blocks.
    pub fn stock<'a>(
        settings: Arc<Settings>,
        catalogues: impl Iterator<Item = (&'a Resource, &'a Catalogue)>,
    ) -> CatalogueIndex {
        let lexicon =
            Lexicon { wordnet: WordNet::open(&settings.wordnet).ok(), synonyms: settings.synonyms.clone() };
        let mut index =
            CatalogueIndex { settings, lexicon, terms: Vec::new(), offers: Vec::new(), files: Vec::new() };
        let (mut terms, mut seen) = (HashMap::default(), HashSet::default());
        for (home, catalogue) in catalogues {
            let folder = home.path().strip_suffix(CATALOGUE).unwrap_or_default();
            for segment in &catalogue.segments {
                let files = segment.versions.iter().map(|version| {
                    let path = format!("{folder}{SEGMENTS}/{}", version.file);
                    let resource = Resource::at_edge(&index.settings, &home.route.host, &path).ok()?;
                    Some(Arc::new(LibraryFile { resource, pieces: version.pieces.clone(), library: home.id }))
                });
                let Some(files) = files.collect() else { continue };
                // Two routes may lead to one library.
                if !seen.insert((&segment.source, segment.start.to_bits(), &segment.versions[0].file)) {
                    continue;
                }
                let term = *terms.entry(&segment.term).or_insert_with(|| {
                    index.terms.push(index.lexicon.meaning(&segment.term));
                    index.terms.len() - 1
                });
                let costs = segment
                    .versions
                    .iter()
                    .map(|version| Cost { millis: version.millis(), bytes: version.bytes() });
                index.offers.push(SegmentOffer { term, versions: costs.collect() });
                index.files.push(files);
            }
        }
        index
    }

    pub fn any_file(&self) -> Option<&Arc<LibraryFile>> {
        self.files.first()?.first()
    }

    pub fn file(&self, pick: Pick) -> &Arc<LibraryFile> {
        &self.files[pick.segment][pick.level]
    }
}
