//! A playlist with its URIs resolved to the edge's resources.

use std::cell::RefCell;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::Mutex;
use url::Url;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::edition::{Broadcast, Edition};
use super::rendering::Renderings;
use super::source::PlaylistSource;
use super::traits::traits_of;
use crate::config::Settings;
use crate::http::Kind;
use crate::http::playlist::hls::Extent;
use crate::http::playlist::variables::Variables;
use crate::http::playlist::{self, Listed, Rank, dash, hls};
use crate::policy::{BinId, RenditionBins, Traits};
use crate::request::{MediaRange, MediaSegment, RequestContext, Resource, split_query};
use crate::store::Bin;
use crate::system::clock::Time;

pub struct MediaTrack {
    pub segments: Vec<MediaSegment>,
    pub seconds: Vec<f32>,
    /// Whether none of its segments leads past the edge.
    pub is_all_here: bool,
    pub leads: bool,
    pub rank: Rank,
    pub layerable: bool,
    pub template: Option<String>,
    pub bins: Arc<RenditionBins>,
}

pub struct Manifest {
    /// The playlist's own.
    pub id: BinId,
    /// With `source`, all that went into this.
    pub settings: Arc<Settings>,
    pub source: PlaylistSource,
    /// The bin whose bytes were last found to be those.
    pub stored_in: Mutex<Weak<Bin>>,
    pub variables: Variables,
    pub made_at: Time,
    pub edition: Edition,
    /// Of a live one, they hold only the edge.
    pub tracks: Vec<MediaTrack>,
    /// The playlists of an HLS master playlist's variants.
    pub variants: Vec<Resource>,
    /// All that it lists. A link is `None` if it leads past the edge.
    pub renditions: Vec<Listed<Option<Resource>>>,
    /// Where each of those stands in the title.
    pub traits: Vec<Traits>,
    pub may_be_trimmed: bool,
    pub others: Vec<Resource>,
    /// Of a live one: its low-latency parts, and the files of which it names ranges.
    pub parts: Vec<Resource>,
    pub growing: HashSet<BinId>,
    /// How the keys of the segments behind the edge begin, and how their paths end.
    pub earlier: Vec<(String, String)>,
    pub live: Option<Duration>,
    /// It has ended, but its encoder may start again.
    pub was_live: bool,
    /// The first few sites that it sends players to past the edge.
    pub elsewhere: Vec<Url>,
    /// False for a DASH manifest whose URLs climb out of their base, as a sealed link does not let them.
    pub takes_cdn: bool,
    pub renderings: Renderings,
    /// Whether a segment has proved unstorable, so that fetching ahead would only fetch it twice.
    pub unstorable: AtomicBool,
    pub refill_failed_at: Mutex<Option<Instant>>,
    readers: Mutex<Readers>,
}

/// Who has been given a master playlist's text, and so may be sent to the URLs in it.
#[derive(Default)]
struct Readers {
    everyone: bool,
    logins: HashSet<blake3::Hash>,
}

/// Past this, a playlist's readers are forgotten, and are not steered until they read it again.
const MAX_READERS: usize = 1024;

const MAX_ELSEWHERE: usize = 8;
/// Players join a live stream this many segments from its end (RFC 8216 6.3.3).
const LIVE_EDGE: usize = 3;

/// Finds the resources that a playlist's URIs name.
struct Resolver<'a> {
    ctx: &'a RequestContext,
    base: &'a Url,
    is_live: bool,
    takes_cdn: bool,
    elsewhere: RefCell<Vec<Url>>,
    growing: RefCell<HashSet<BinId>>,
    /// What the playlist says of each.
    named: RefCell<Vec<(BinId, u64)>>,
}

impl Resolver<'_> {
    fn find(&self, uri: &str) -> Option<Resource> {
        let url = self.base.join(uri).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        let (found, mut elsewhere) = (
            self.ctx
                .resource
                .locate(&self.ctx.settings, &url)
                .filter(|found| self.takes_cdn || !found.route.is_to_cdn()),
            self.elsewhere.borrow_mut(),
        );
        if found.is_none()
            && elsewhere.len() < MAX_ELSEWHERE
            && elsewhere.iter().all(|known| known.origin() != url.origin())
        {
            elsewhere.extend(url.join("/"));
        }
        found
    }

    fn piece(&self, piece: &playlist::Piece, facts: u64) -> Option<MediaRange> {
        let file =
            self.find(&piece.uri).filter(|_| piece.span.as_ref().is_none_or(|span| !span.is_empty()))?;
        let mut named = self.named.borrow_mut();
        if let Some(span) = piece.span.as_ref().filter(|_| self.is_live) {
            self.growing.borrow_mut().insert(file.id);
            named.push((file.id, span.end));
        }
        let range = MediaRange::new(file, piece.span.clone(), self.is_live);
        named.push((range.id(), facts));
        Some(range)
    }

    fn track(&self, track: &playlist::Track) -> MediaTrack {
        let (mut segments, mut all_here) = (Vec::with_capacity(track.segments.len()), true);
        for run in track.segments.chunk_by(|a, b| a.init == b.init) {
            let init = run[0].init.as_ref().map(|init| self.piece(init, 0).map(Arc::new));
            all_here &= init.as_ref().is_none_or(Option::is_some);
            let media = run.iter().filter_map(|segment| self.piece(&segment.media, segment.facts));
            segments.extend(media.map(|media| MediaSegment {
                id: media.id(),
                media,
                init: init.clone().flatten(),
            }));
        }
        all_here &= segments.len() == track.segments.len();
        MediaTrack {
            bins: if self.is_live { Arc::default() } else { bins_of(&segments) },
            layerable: track.layerable && all_here,
            template: track.template.clone(),
            segments,
            seconds: track.seconds.clone(),
            is_all_here: all_here,
            leads: track.leads,
            rank: track.rank,
        }
    }

    /// What the keys of a live track's first and last segments have in common, short of any number that counts up.
    /// A template's clock may be ahead of the box's, so a track in DASH always has this.
    fn pattern(&self, track: &playlist::Track, kind: Kind) -> Option<(String, String)> {
        let first = track.first_left_out.as_ref().or(track
            .segments
            .first()
            .filter(|_| kind == Kind::Dash)
            .map(|first| &first.media.uri));
        let (first, last) = (self.find(first?)?, self.find(&track.segments.last()?.media.uri)?);
        let (path, other) = (split_query(&first.key).0, split_query(&last.key).0);
        let (stem, ending) =
            path.rsplit_once('.').filter(|(_, ending)| !ending.contains('/')).unwrap_or((path, ""));
        let common: String =
            stem.chars().zip(other.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect();
        Some((common.trim_end_matches(|c: char| c.is_ascii_digit()).to_owned(), ending.to_owned()))
    }
}

fn bins_of(segments: &[MediaSegment]) -> Arc<RenditionBins> {
    let mut seen = HashSet::default();
    let files =
        segments.iter().map(|segment| segment.media.resource.id).filter(|id| seen.insert(*id)).collect();
    let inits = segments.iter().filter_map(|segment| Some(segment.init.as_ref()?.resource.id));
    let inits = inits.filter(|id| seen.insert(*id)).collect();
    RenditionBins::new(
        inits,
        files,
        segments.iter().map(|segment| segment.id).filter(|id| seen.insert(*id)).collect(),
    )
}

impl Manifest {
    /// `None` if `source` is no playlist that can be read. It takes milliseconds for a long one.
    pub fn new(
        ctx: &RequestContext,
        source: PlaylistSource,
        master: Option<&Variables>,
        extent: Extent,
    ) -> Option<Manifest> {
        let (head, text) = (&source.head, source.text()?);
        let variables = Variables::of(&text.chars, Some(&head.base), master);
        let mut playlist = match head.kind {
            Kind::Hls => hls::parse(&text.chars, &variables, extent),
            _ => dash::parse(&text.chars, &head.base, Time::now()),
        }?;
        if head.moved && (head.kind == Kind::Dash || head.no_transform) {
            // Its viewers are sent there.
            playlist.others.push(head.base.to_string());
        }
        let takes_cdn = head.kind == Kind::Hls || !dash::climbs(&text.chars);
        let (elsewhere, growing, named) = Default::default();
        let resolver = Resolver {
            ctx,
            base: &head.base,
            is_live: playlist.live.is_some(),
            takes_cdn,
            elsewhere,
            growing,
            named,
        };
        let parts =
            playlist.parts.iter().filter_map(|part| Some(resolver.piece(part, 0)?.resource)).collect();
        let tracks: Vec<_> = playlist.tracks.iter().map(|track| resolver.track(track)).collect();
        let live_tracks = playlist.tracks.iter().filter(|_| resolver.is_live);
        let earlier = live_tracks.filter_map(|track| resolver.pattern(track, head.kind)).collect();
        let others: Vec<_> = playlist.others.iter().filter_map(|uri| resolver.find(uri)).collect();
        let variants: Vec<_> = playlist.variants.iter().filter_map(|uri| resolver.find(uri)).collect();
        let traits = traits_of(&playlist.renditions, &ctx.settings);
        let renditions =
            playlist.renditions.into_iter().map(|listed| listed.map(|uri| resolver.find(&uri))).collect();

        let mut named = resolver.named.into_inner();
        named.extend(variants.iter().map(|variant| (variant.id, 0)));
        let validators = head.validators.map_or(0, |version| version.0);
        let hash = named.iter().fold(validators, |seed, (id, facts)| xxh3_64_with_seed(&id.0, seed ^ facts));
        let oldest = tracks.last().and_then(|track| track.segments.first()).map(|first| first.id);
        let named = others.iter().map(|other| (other.id, 0)).chain(named);
        let live = playlist.live.map(|period| {
            Broadcast::new(playlist.broadcast, playlist.progress, oldest, period, head.received, named)
        });
        let edition =
            Edition::new(hash, if live.is_some() { head.received } else { head.first_received }, live);
        Some(Manifest {
            id: ctx.resource.id,
            settings: ctx.settings.clone(),
            stored_in: Mutex::default(),
            variables,
            made_at: Time::now(),
            edition,
            tracks,
            variants,
            renditions,
            traits,
            may_be_trimmed: !playlist.has_dependencies,
            others,
            parts,
            growing: resolver.growing.into_inner(),
            earlier,
            live: playlist.live,
            was_live: playlist.was_live,
            elsewhere: resolver.elsewhere.into_inner(),
            takes_cdn,
            renderings: Renderings::default(),
            unstorable: AtomicBool::default(),
            refill_failed_at: Mutex::default(),
            readers: Mutex::default(),
            source: source.clone(),
        })
    }

    pub fn note_reader(&self, ctx: &RequestContext, is_open_to_all: bool) {
        let mut readers = self.readers.lock();
        readers.everyone = is_open_to_all;
        if readers.logins.len() >= MAX_READERS {
            readers.logins.clear();
        }
        readers.logins.extend((!is_open_to_all).then(|| ctx.login()));
    }

    /// Whether the viewer of one of this master's renditions may be told the URL of the rendition `other`.
    /// Viewers behind one address can look alike, so a signed URL goes only to one whose own signature
    /// is in the same text.
    pub fn may_show(&self, ctx: &RequestContext, other: &Resource) -> bool {
        let readers = self.readers.lock();
        let came_by_it = self.variants.iter().any(|variant| variant.target() == ctx.resource.target());
        let is_their_text = came_by_it && (ctx.resource.is_signed() || !other.is_signed());
        readers.everyone || (is_their_text && readers.logins.contains(&ctx.login()))
    }

    /// Whether it is an HLS playlist that names segments, and no other playlists.
    pub fn is_media_playlist(&self) -> bool {
        self.source.head.kind == Kind::Hls && !self.tracks.is_empty()
    }

    /// The place of the segment on which a player starts.
    pub fn start_of(&self, track: usize) -> usize {
        self.live.map_or(0, |_| self.tracks[track].segments.len().saturating_sub(LIVE_EDGE))
    }

    pub fn segments(&self) -> impl Iterator<Item = &MediaSegment> {
        self.tracks.iter().flat_map(|track| &track.segments)
    }

    /// All that it names, some of it many times.
    pub fn resources(&self) -> impl Iterator<Item = &Resource> {
        let pieces =
            self.segments().flat_map(|segment| segment.init.as_deref().into_iter().chain([&segment.media]));
        pieces.map(|piece| &piece.resource).chain(&self.variants).chain(&self.others).chain(&self.parts)
    }
}
