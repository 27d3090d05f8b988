//! A playlist with its URIs resolved to the edge's resources.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use url::{Position, Url};

use crate::config::Settings;
use crate::http::playlist::{self, Playlist, Rank, Variant};
use crate::policy::BinId;
use crate::request::{MediaRange, MediaSegment, RequestContext, Resource};

pub struct MediaTrack {
    pub segments: Vec<MediaSegment>,
    pub seconds: Vec<f32>,
    pub leads: bool,
    pub rank: Rank,
}

pub struct Rendition {
    /// Its place among the master playlist's variants.
    pub place: usize,
    pub playlist: Resource,
    pub variant: Variant,
}

pub struct Manifest {
    /// The playlist's own.
    pub id: BinId,
    /// Of all that went into this, to know when it need not be made again.
    pub fingerprint: u64,
    pub tracks: Vec<MediaTrack>,
    pub ladder: Vec<Rendition>,
    pub others: Vec<Resource>,
    pub live: Option<Duration>,
    pub layerable: bool,
    /// The first site that it sends players to past the edge.
    pub elsewhere: Option<String>,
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

/// The resource at a URL that a playlist of `playlist`'s route names, if the edge has it.
pub fn locate(settings: &Settings, playlist: &Resource, url: &Url) -> Option<Resource> {
    Resource::at_origin(settings, url, Some(&playlist.route)).ok().or_else(|| {
        // The origin may know the host name by which viewers reach the edge.
        let host = url.host_str().filter(|host| settings.routes.iter().any(|route| route.host == *host))?;
        Resource::at_edge(settings, host, &url[Position::BeforePath..Position::AfterQuery]).ok()
    })
}

impl Manifest {
    pub fn new(
        settings: &Settings,
        own: &Resource,
        base: &Url,
        playlist: Playlist,
        fingerprint: u64,
    ) -> Manifest {
        let elsewhere = std::cell::OnceCell::new();
        let find = |uri: &str| {
            let url = base.join(uri).ok()?;
            let found = locate(settings, own, &url);
            if found.is_none() && matches!(url.scheme(), "http" | "https") {
                elsewhere.get_or_init(|| url.origin().ascii_serialization());
            }
            found
        };
        let piece = |piece: &playlist::Piece| {
            let resource =
                find(&piece.uri).filter(|_| piece.span.as_ref().is_none_or(|span| !span.is_empty()))?;
            Some(MediaRange { resource, span: piece.span.clone() })
        };
        let mut all_here = true;
        let mut track = |track: &playlist::Track| {
            let mut segments = Vec::with_capacity(track.segments.len());
            for run in track.segments.chunk_by(|a, b| a.init == b.init) {
                let init = run[0].init.as_ref().map(|init| piece(init).map(Arc::new));
                all_here &= init.as_ref().is_none_or(Option::is_some);
                let media = run.iter().filter_map(|segment| piece(&segment.media));
                segments.extend(media.map(|media| MediaSegment {
                    id: media.id(),
                    media,
                    init: init.clone().flatten(),
                }));
            }
            all_here &= segments.len() == track.segments.len();
            MediaTrack { segments, seconds: track.seconds.clone(), leads: track.leads, rank: track.rank }
        };
        let tracks = playlist.tracks.iter().map(&mut track).collect();
        let rung = |(place, variant): (usize, Variant)| {
            Some(Rendition { place, playlist: find(&variant.uri)?, variant })
        };
        Manifest {
            id: own.id,
            fingerprint,
            tracks,
            ladder: playlist.variants.into_iter().enumerate().filter_map(rung).collect(),
            others: playlist.others.iter().filter_map(|uri| find(uri)).collect(),
            live: playlist.live,
            layerable: playlist.layerable && all_here,
            elsewhere: elsewhere.into_inner(),
            readers: Mutex::default(),
        }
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
    pub fn may_show(&self, ctx: &RequestContext, other: &Rendition) -> bool {
        let readers = self.readers.lock();
        let came_by_it = self.ladder.iter().any(|rung| rung.playlist.target() == ctx.resource.target());
        let is_their_text = came_by_it && (ctx.resource.is_signed() || !other.playlist.is_signed());
        readers.everyone || (is_their_text && readers.logins.contains(&ctx.login()))
    }

    pub fn segments(&self) -> impl Iterator<Item = &MediaSegment> {
        self.tracks.iter().flat_map(|track| &track.segments)
    }

    /// All that it names, some of it many times.
    pub fn resources(&self) -> impl Iterator<Item = &Resource> {
        let pieces =
            self.segments().flat_map(|segment| segment.init.as_deref().into_iter().chain([&segment.media]));
        pieces
            .map(|piece| &piece.resource)
            .chain(self.ladder.iter().map(|rung| &rung.playlist))
            .chain(&self.others)
    }
}
