//! A stream's renditions, each with its segments, whether HLS spreads them over playlists or DASH has them in one.

use std::sync::Arc;

use super::manifest::{Manifest, MediaTrack};
use crate::http::Kind;
use crate::http::playlist::{Content, Listed};
use crate::policy::{BinId, RenditionBins, Traits};
use crate::request::Resource;
use crate::store::Store;

pub struct Ladder {
    /// The master playlist or manifest, or a media playlist that has none.
    pub root: Arc<Manifest>,
    /// For each of its renditions that has a playlist of its own, that playlist if it is known.
    playlists: Vec<Option<Arc<Manifest>>>,
}

/// One of a ladder's renditions.
#[derive(Clone, Copy)]
pub struct Rung<'a> {
    /// Among the root's renditions.
    pub place: usize,
    pub listed: &'a Listed<Option<Resource>>,
    pub traits: Traits,
    /// The playlist that names its segments, and the place of its track in that.
    pub source: Option<(&'a Arc<Manifest>, usize)>,
}

impl Ladder {
    /// `playlists` has an entry for each of [`Ladder::links`].
    pub fn new(root: Arc<Manifest>, playlists: Vec<Option<Arc<Manifest>>>) -> Ladder {
        Ladder { root, playlists }
    }

    /// For each rendition of `root`, its own playlist if it has one on the edge.
    pub fn links(root: &Manifest) -> impl Iterator<Item = Option<&Resource>> {
        root.renditions.iter().map(Listed::playlist)
    }

    pub fn rungs(&self) -> impl Iterator<Item = Rung<'_>> + Clone {
        (self.root.renditions.iter().zip(&self.root.traits).enumerate()).map(|(place, (listed, &traits))| {
            let source = match listed.content {
                Content::Track(track) => Some((&self.root, track)),
                _ => self.playlists[place].as_ref().map(|own| (own, 0)),
            };
            Rung {
                place,
                listed,
                traits,
                source: source.filter(|(stream, track)| *track < stream.tracks.len()),
            }
        })
    }

    pub fn playlists(&self) -> impl Iterator<Item = &Arc<Manifest>> {
        [&self.root].into_iter().chain(self.playlists.iter().flatten())
    }

    pub fn is_live(&self) -> bool {
        self.playlists().any(|stream| stream.live.is_some())
    }

    /// Tells the ledger which bins make up the title, and returns the title's id there. A live one has none.
    pub fn describe(&self, store: &Store) -> Option<BinId> {
        Some(store.bins.describe(self.root.id, &self.renditions()?, self.needs()))
    }

    /// The same for a title that nobody has asked for.
    pub fn describe_idle(&self, store: &Store) {
        if let Some(renditions) = self.renditions() {
            store.bins.describe_idle(self.root.id, &renditions, self.needs());
        }
    }

    fn renditions(&self) -> Option<Vec<(Traits, Arc<RenditionBins>)>> {
        let is_described = !self.is_live() && !self.root.renditions.is_empty();
        is_described.then(|| self.rungs().map(|rung| (rung.traits, rung.bins())).collect())
    }

    /// Its playlists and keys.
    fn needs(&self) -> Vec<BinId> {
        let keys = self.rungs().flat_map(|rung| rung.keys().unwrap_or_default()).map(|key| key.id);
        self.playlists().map(|stream| stream.id).chain(keys).collect()
    }
}

impl<'a> Rung<'a> {
    pub fn track(&self) -> Option<&'a MediaTrack> {
        self.source.map(|(stream, track)| &stream.tracks[track])
    }

    /// For a rendition that is one file, which players read by range.
    pub fn file(&self) -> Option<&'a Resource> {
        if let Content::File(file) = &self.listed.content { file.as_ref() } else { None }
    }

    /// What an HLS media playlist names besides its segments. `None` if some lie past the edge.
    pub fn keys(&self) -> Option<&'a [Resource]> {
        match self.source.filter(|(stream, _)| stream.source.head.kind == Kind::Hls) {
            Some((stream, _)) => stream.elsewhere.is_empty().then_some(&stream.others),
            None => Some(&[]),
        }
    }

    pub fn bins(&self) -> Arc<RenditionBins> {
        match (self.track(), self.file()) {
            (Some(track), _) => track.bins.clone(),
            (_, Some(file)) => RenditionBins::new(Vec::new(), vec![file.id], Vec::new()),
            _ => RenditionBins::unknown(self.listed.playlist().map_or(BinId::default(), |link| link.id)),
        }
    }
}

impl Listed<Option<Resource>> {
    pub fn playlist(&self) -> Option<&Resource> {
        if let Content::Playlist(link) = &self.content { link.as_ref() } else { None }
    }
}
