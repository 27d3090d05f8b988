//! A title, which is what a viewer chooses to watch: one file, or a playlist with all its renditions.
//!
//! It is read from the stored playlists, so it outlasts a restart and needs no running node. Everything here blocks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::ladder::{Ladder, Rung};
use super::manifest::{Manifest, MediaTrack};
use super::source::{PlaylistHead, PlaylistSource};
use crate::config::{Pairs, Settings};
use crate::http::Kind;
use crate::http::playlist::hls::Extent;
use crate::http::playlist::{Label, MAX_BYTES};
use crate::policy::steering::{Candidate, offer_offline};
use crate::policy::{BinId, Layer, Traits};
use crate::request::{MediaRange, RequestContext, Resource};
use crate::store::Store;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Title {
    pub url: String,
    pub kind: Kind,
    pub live: bool,
    /// Video first, and the best of each medium first.
    pub renditions: Vec<Rendition>,
    /// Whether one picture and its sound are resident from start to end, with their init segments and keys.
    pub whole_set: bool,
    /// On disk, of all its bins.
    pub bytes: u64,
    /// That of its most wanted bin.
    pub ncc: f32,
    /// Whether all that is resident of it is pinned.
    pub pinned: bool,
    /// The keys of all that it names, resident or not.
    #[serde(skip)]
    pub keys: BTreeSet<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rendition {
    #[serde(flatten)]
    pub label: Label,
    /// `org` for one of the origin's, and otherwise made from it.
    pub layer: Layer,
    /// Its place among a DASH manifest's periods.
    pub period: usize,
    pub encrypted: bool,
    /// From 0 to 1: of its segments, or of a file's bytes.
    pub resident: f32,
    /// Whether all that it needs is resident.
    pub whole: bool,
    pub bytes: u64,
}

/// How much of one layer of a rendition is resident.
#[derive(Default)]
struct Residency {
    share: f32,
    is_whole: bool,
    bytes: u64,
}

pub struct TitleReader<'a> {
    pub store: &'a Store,
    pub settings: &'a Arc<Settings>,
}

/// A title, as far as it has been read.
#[derive(Default)]
struct Draft {
    renditions: Vec<Rendition>,
    candidates: Vec<Candidate>,
    bins: HashMap<BinId, String>,
    live: bool,
}

impl TitleReader<'_> {
    /// `kind` is that of what is stored under `key`. `None` for a page, and for a playlist that cannot be read.
    pub fn title(&self, key: &str, kind: Kind) -> Option<Title> {
        let id = BinId::of(key);
        let mut draft = Draft { bins: HashMap::from_iter([(id, key.to_owned())]), ..Draft::default() };
        if kind.is_playlist() {
            let ladder = self.ladder(key)?;
            ladder.playlists().for_each(|stream| draft.note(stream));
            ladder.rungs().for_each(|rung| self.add(&mut draft, &rung));
        } else if kind.is_media() {
            self.add_file(&mut draft, id);
        } else {
            return None;
        }
        let Draft { mut renditions, candidates, bins, live } = draft;
        renditions.sort_by_key(|each| {
            (
                each.period,
                each.label.medium,
                std::cmp::Reverse((each.layer, each.label.height, each.label.bandwidth)),
            )
        });
        let accounts: Vec<_> = bins.keys().map(|&id| self.store.bins.account(id)).collect();
        Some(Title {
            url: key.to_owned(),
            kind,
            live,
            whole_set: !live && !candidates.is_empty() && offer_offline(&candidates).is_some(),
            renditions,
            bytes: accounts
                .iter()
                .flat_map(|account| Layer::BEST_FIRST.map(|layer| account.held[layer].bytes))
                .sum(),
            ncc: bins.keys().map(|&id| self.store.bins.ncc(id)).fold(0.0, f32::max),
            pinned: self.store.bins.account(id).pinned
                && accounts.iter().all(|account| account.pinned || !account.held[Layer::Org].is_resident()),
            keys: bins.into_values().collect(),
        })
    }

    /// Tells the ledger of every stored title, which after a start it knows nothing of.
    pub fn describe_all(&self) {
        // A media playlist comes last, since it is a title only if no master playlist names it.
        let mut media_playlists = Vec::new();
        for key in self.store.lister.playlist_keys() {
            match self.ladder(&key) {
                Some(ladder) if ladder.root.is_media_playlist() => media_playlists.push(key),
                Some(ladder) => ladder.describe_idle(self.store),
                None => {}
            }
        }
        media_playlists
            .iter()
            .filter_map(|key| self.ladder(key))
            .for_each(|ladder| ladder.describe_idle(self.store));
    }

    fn ladder(&self, key: &str) -> Option<Ladder> {
        let Some(resource) = Resource::of_key(self.settings, key) else {
            // Its origin was given by a flag, or is no longer set.
            let origin = self.store.lister.record(BinId::of(key))?.head.provenance.mirror.clone()?;
            let settings = &Arc::new(Settings::new(&Pairs::from([("origin".to_owned(), origin)])).ok()?);
            Resource::of_key(settings, key)?;
            return TitleReader { settings, ..*self }.ladder(key);
        };
        let root = self.manifest(&resource, None)?;
        let playlists =
            Ladder::links(&root).map(|link| self.manifest(link?, Some(&root)).map(Arc::new)).collect();
        Some(Ladder::new(root.into(), playlists))
    }

    fn manifest(&self, playlist: &Resource, master: Option<&Manifest>) -> Option<Manifest> {
        let bin = self
            .store
            .loader
            .visit(playlist.id)
            .filter(|bin| bin.kind().is_playlist() && bin.len() <= MAX_BYTES as u64)?;
        let blob = bin.layer(Layer::Org).filter(|blob| blob.is_whole())?;
        let slices: Option<Vec<_>> =
            (0..blob.slice_count()).map(|slice| self.store.checker.check(&bin, &blob, slice)).collect();
        let head = PlaylistHead::of_stored(bin.kind(), &bin.head(), playlist)?;
        let ctx = RequestContext::own(self.settings.clone(), playlist.clone(), Default::default());
        Manifest::new(
            &ctx,
            PlaylistSource { head, bytes: slices?.concat().into() },
            master.map(|master| &master.variables),
            Extent::Edge,
        )
    }

    fn add(&self, draft: &mut Draft, rung: &Rung) {
        let own = rung.source.filter(|_| rung.listed.playlist().is_some());
        let is_encrypted = rung.listed.is_encrypted
            || own.is_some_and(|(own, _)| own.renditions.iter().any(|listed| listed.is_encrypted));
        for layer in Layer::BEST_FIRST {
            let residency = match (rung.track(), rung.file()) {
                (Some(track), _) => self.of_track(track, rung.keys(), layer),
                (_, Some(file)) if layer == Layer::Org => self.of_file(file.id, layer),
                _ => Residency::default(),
            };
            let label = match layer {
                Layer::Org => rung.listed.label.clone(),
                _ => Label { height: None, bandwidth: None, codecs: None, ..rung.listed.label.clone() },
            };
            draft.push(label, rung.traits, is_encrypted, layer, residency);
        }
    }

    /// A file with its layers is a title with three renditions.
    fn add_file(&self, draft: &mut Draft, id: BinId) {
        for layer in Layer::BEST_FIRST {
            draft.push(Label::default(), Traits::muxed(0, layer), false, layer, self.of_file(id, layer));
        }
    }

    fn of_file(&self, id: BinId, layer: Layer) -> Residency {
        let held = self.store.bins.account(id).held[layer];
        let share = if held.is_whole() { 1.0 } else { held.bytes as f32 / held.whole_bytes.max(1) as f32 };
        Residency { share, is_whole: held.is_whole(), bytes: held.bytes }
    }

    fn of_track(&self, track: &MediaTrack, keys: Option<&[Resource]>, layer: Layer) -> Residency {
        let held = |id| self.store.bins.account(id).held[layer];
        let has = |piece: &MediaRange| {
            let has_span = |span: &Range<u64>| {
                let blob = self.store.loader.visit(piece.resource.id).and_then(|bin| bin.layer(layer));
                blob.is_some_and(|blob| span.end <= blob.len && blob.has_all(span))
            };
            match layer {
                Layer::Org => held(piece.resource.id).is_whole() || piece.span.as_ref().is_some_and(has_span),
                _ => held(piece.id()).is_whole(),
            }
        };
        let resident = track.segments.iter().filter(|segment| has(&segment.media)).count();
        // A layer's init segment is cut from its segments.
        let mut inits = track
            .segments
            .iter()
            .filter_map(|segment| segment.init.as_deref())
            .filter(|_| layer == Layer::Org);
        let can_decode = inits.all(has)
            && keys.is_some_and(|keys| keys.iter().all(|key| self.of_file(key.id, Layer::Org).is_whole));
        let bins: HashSet<BinId> = track
            .segments
            .iter()
            .map(|segment| if layer == Layer::Org { segment.media.resource.id } else { segment.id })
            .collect();
        Residency {
            share: resident as f32 / track.segments.len().max(1) as f32,
            is_whole: resident > 0 && resident == track.segments.len() && track.is_all_here && can_decode,
            bytes: bins.into_iter().map(|id| held(id).bytes).sum(),
        }
    }
}

impl Draft {
    fn note(&mut self, stream: &Manifest) {
        self.live |= stream.live.is_some();
        self.bins.extend(stream.resources().map(|resource| (resource.id, resource.key.clone())));
        // The layers of a byte range have a bin of their own, below their file's key.
        self.bins.extend(stream.segments().map(|segment| (segment.id, segment.media.resource.key.clone())));
    }

    /// A layer of which nothing has been made is no rendition.
    fn push(&mut self, label: Label, traits: Traits, encrypted: bool, layer: Layer, residency: Residency) {
        if layer == Layer::Org || residency.bytes > 0 {
            let Residency { share: resident, is_whole: whole, bytes } = residency;
            self.candidates.push(Candidate { traits, is_whole: whole, is_wanted: false });
            self.renditions.push(Rendition {
                label,
                layer,
                period: traits.period,
                encrypted,
                resident,
                whole,
                bytes,
            });
        }
    }
}
