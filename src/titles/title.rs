//! A title, which is what a viewer chooses to watch: one file, or a playlist with all its renditions.
//!
//! It is read from the stored playlists, so it outlasts a restart and needs no running node. Everything here blocks.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::manifest::{Manifest, MediaTrack};
use super::source::{PlaylistHead, PlaylistSource};
use crate::config::{Pairs, Settings};
use crate::http::Kind;
use crate::http::playlist::hls::Extent;
use crate::http::playlist::{Content, Label, Listed, MAX_BYTES, Medium};
use crate::policy::{BinId, Layer};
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
    #[serde(skip)]
    audio_group: Option<String>,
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
    bins: HashMap<BinId, String>,
    live: bool,
}

impl TitleReader<'_> {
    /// `kind` is that of what is stored under `key`. `None` for a page, and for a playlist that cannot be read.
    pub fn title(&self, key: &str, kind: Kind) -> Option<Title> {
        let id = BinId::of(key);
        if kind.is_playlist() && Resource::of_key(self.settings, key).is_none() {
            // Its origin was given by a flag, or is no longer set.
            let origin = self.store.lister.record(id)?.head.provenance.mirror.clone()?;
            let settings = &Arc::new(Settings::new(&Pairs::from([("origin".to_owned(), origin)])).ok()?);
            Resource::of_key(settings, key)?;
            return TitleReader { settings, ..*self }.title(key, kind);
        }
        let mut draft = Draft { bins: HashMap::from_iter([(id, key.to_owned())]), ..Draft::default() };
        if kind.is_playlist() {
            let root = self.manifest(&Resource::of_key(self.settings, key)?, None)?;
            draft.note(&root);
            root.renditions.iter().for_each(|listed| self.add(&mut draft, &root, listed));
        } else if kind.is_media() {
            self.add_file(&mut draft, id);
        } else {
            return None;
        }
        let Draft { mut renditions, bins, live } = draft;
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
            whole_set: !live && has_whole_set(&renditions),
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

    fn add(&self, draft: &mut Draft, root: &Manifest, listed: &Listed<Option<Resource>>) {
        let mut encrypted = listed.is_encrypted;
        let own = if let Content::Playlist(Some(link)) = &listed.content {
            self.manifest(link, Some(root))
        } else {
            None
        };
        // What an HLS media playlist names besides its segments are their keys. `None` if some lie past the edge.
        let keys = |stream: &Manifest| match stream.source.head.kind {
            Kind::Hls => stream.elsewhere.is_empty().then(|| stream.others.clone()),
            _ => Some(Vec::new()),
        };
        let track = match (&listed.content, &own) {
            (Content::Track(place), _) => root.tracks.get(*place).map(|track| (track, keys(root))),
            (_, Some(own)) => {
                draft.note(own);
                encrypted |= own.renditions.iter().any(|listed| listed.is_encrypted);
                own.tracks.first().map(|track| (track, keys(own)))
            }
            _ => None,
        };
        for layer in Layer::BEST_FIRST {
            let residency = match (&track, &listed.content) {
                (Some((track, keys)), _) => self.of_track(track, keys.as_deref(), layer),
                (None, Content::File(Some(file))) if layer == Layer::Org => self.of_file(file.id, layer),
                _ => Residency::default(),
            };
            let label = match layer {
                Layer::Org => listed.label.clone(),
                _ => Label { height: None, bandwidth: None, codecs: None, ..listed.label.clone() },
            };
            draft.push(Listed { label, is_encrypted: encrypted, ..listed.clone() }, layer, residency);
        }
    }

    /// A file with its layers is a title with three renditions.
    fn add_file(&self, draft: &mut Draft, id: BinId) {
        for layer in Layer::BEST_FIRST {
            draft.push(Listed::new(Label::default(), Content::File(None)), layer, self.of_file(id, layer));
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
    fn push(&mut self, listed: Listed<Option<Resource>>, layer: Layer, residency: Residency) {
        if layer == Layer::Org || residency.bytes > 0 {
            let Listed { label, period, audio_group, is_encrypted: encrypted, .. } = listed;
            let Residency { share: resident, is_whole: whole, bytes } = residency;
            self.renditions.push(Rendition {
                label,
                layer,
                period,
                encrypted,
                resident,
                whole,
                bytes,
                audio_group,
            });
        }
    }
}

/// Each period needs a whole picture, if it has any, and whole sound of the picture's audio group, if that has any.
fn has_whole_set(renditions: &[Rendition]) -> bool {
    let plays = |period: &[Rendition]| {
        let of = |medium| period.iter().filter(move |each| each.label.medium == medium);
        let has_sound = |video: &Rendition| {
            let mut sounds =
                of(Medium::Audio).filter(|audio| audio.audio_group == video.audio_group).peekable();
            sounds.peek().is_none() || sounds.any(|audio| audio.whole)
        };
        match period[0].label.medium {
            Medium::Video => of(Medium::Video).any(|video| video.whole && has_sound(video)),
            first => of(first).any(|each| each.whole),
        }
    };
    !renditions.is_empty() && renditions.chunk_by(|a, b| a.period == b.period).all(plays)
}
