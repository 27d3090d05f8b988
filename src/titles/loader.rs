//! Reading a playlist, from the store or the origin, recent enough to be served.

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, header};
use url::Url;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::manifest::Manifest;
use super::registry::PlaylistRegistry;
use crate::cache::{Cache, CacheStatus, CachedResponse, LookupResult, Recency, is_open_to_all};
use crate::http::playlist::{MAX_BYTES, dash, hls};
use crate::http::range::Wanted;
use crate::http::{Body, Kind, Response, headers};
use crate::policy::Layer;
use crate::request::{RequestContext, Resource};
use crate::store::Store;
use crate::system::clock::Time;
use crate::system::run_blocking;
use crate::upstream::OriginError;

pub struct LoadedPlaylist {
    pub kind: Kind,
    /// As the origin sent them.
    pub bytes: Bytes,
    pub text: PlaylistText,
    /// The headers for the viewer, with the cache status stamped on them.
    pub fields: HeaderMap,
    /// What its relative URIs are relative to.
    pub base: Url,
    pub moved: bool,
    pub stream: Arc<Manifest>,
    /// `None` if it was not stored.
    pub found: Option<CachedResponse>,
}

pub enum LoadResult {
    Playlist(Box<LoadedPlaylist>),
    /// It is an error, or no playlist that we can read.
    Other(LookupResult),
}

/// A playlist's text. Bytes that are not UTF-8 are read as Latin-1, which loses none.
pub struct PlaylistText {
    pub chars: String,
    latin1: bool,
}

impl PlaylistText {
    fn decode(bytes: &[u8], fields: &HeaderMap) -> Option<PlaylistText> {
        let mut plain = Vec::new();
        match headers::text(fields, header::CONTENT_ENCODING) {
            None | Some("identity") => plain.extend(bytes),
            Some("gzip") => {
                _ = flate2::read::MultiGzDecoder::new(bytes)
                    .take(MAX_BYTES as u64 + 1)
                    .read_to_end(&mut plain)
                    .ok()?
            }
            Some(_) => return None,
        }
        (plain.len() <= MAX_BYTES).then(|| match String::from_utf8(plain) {
            Ok(chars) => PlaylistText { chars, latin1: false },
            Err(error) => {
                PlaylistText { chars: error.into_bytes().into_iter().map(char::from).collect(), latin1: true }
            }
        })
    }

    /// `rewritten` in the encoding that this came in.
    pub fn encode(&self, rewritten: String) -> Bytes {
        if self.latin1 { rewritten.chars().map(|c| c as u8).collect() } else { rewritten.into() }
    }
}

pub struct PlaylistLoader {
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub registry: Arc<PlaylistRegistry>,
}

impl PlaylistLoader {
    /// `first` is a finding that the caller already has.
    pub async fn load_playlist(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
        first: Option<LookupResult>,
    ) -> Result<LoadResult, OriginError> {
        let recency_for = |stream: &Manifest| match stream.live {
            _ if recency != Recency::Usual => recency,
            Some(limit) => Recency::Within(limit),
            None => Recency::Usual,
        };
        let (result, applied) = match first {
            Some(result) => (result, recency),
            None => {
                let applied =
                    self.registry.stream(ctx.resource.id).map_or(recency, |known| recency_for(&known));
                (self.cache.find(ctx, applied).await?, applied)
            }
        };
        let mut loading = self.read_playlist(ctx, result).await?;
        // Only its text tells that a playlist is live, so a stored one may prove too old.
        if let LoadResult::Playlist(loaded) = &loading
            && loaded
                .found
                .as_ref()
                .is_some_and(|found| !matches!(found.cache_status, CacheStatus::Fetched { .. }))
            && ![Recency::Usual, applied].contains(&recency_for(&loaded.stream))
        {
            loading =
                self.read_playlist(ctx, self.cache.find(ctx, recency_for(&loaded.stream)).await?).await?;
        }
        if let LoadResult::Playlist(loaded) = &loading
            && !loaded.stream.ladder.is_empty()
        {
            let is_open = |found: &CachedResponse| is_open_to_all(&ctx.settings, &found.bin);
            loaded.stream.note_reader(ctx, loaded.found.as_ref().is_some_and(is_open));
        }
        Ok(loading)
    }

    /// The stream of a playlist that is known or stored, however old. Asks no origin.
    pub async fn stored_stream(
        self: &Arc<Self>,
        ctx: &RequestContext,
        playlist: &Resource,
    ) -> Option<Arc<Manifest>> {
        if let Some(stream) = self.registry.stream(playlist.id) {
            return Some(stream);
        }
        let bin = self.store.loader.get(playlist.id).await.filter(|bin| bin.has_whole(Layer::Org))?;
        let ctx = ctx.about(playlist.clone(), Wanted::Whole, ctx.priority.clone());
        match self.read_playlist(&ctx, LookupResult::Bin(CachedResponse::new(bin, CacheStatus::Hit))).await {
            Ok(LoadResult::Playlist(loaded)) => Some(loaded.stream),
            _ => None,
        }
    }

    async fn read_playlist(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        result: LookupResult,
    ) -> Result<LoadResult, OriginError> {
        let Some(kind) = result.kind(ctx).filter(|kind| kind.is_playlist()) else {
            return Ok(LoadResult::Other(result));
        };
        let (bytes, fields, moved_to, rest) = match result {
            LookupResult::Bin(found) if found.bin.len() > MAX_BYTES as u64 => {
                return Ok(LoadResult::Other(LookupResult::Bin(found)));
            }
            LookupResult::Bin(found) => {
                let bytes = self.cache.read_original(ctx, &found, 0..found.bin.len()).await?;
                let mut fields = found.fields(ctx);
                found.cache_status.stamp_original(&mut fields);
                let moved_to = found.head.provenance.moved_to.as_ref().and_then(|url| url.parse().ok());
                (bytes, fields, moved_to, LookupResult::Bin(found))
            }
            LookupResult::Response(response) => {
                let (mut parts, body) = response.into_parts();
                let bytes = match body.gather(MAX_BYTES).await? {
                    Ok(bytes) => bytes,
                    Err(body) => {
                        return Ok(LoadResult::Other(LookupResult::Response(Response::from_parts(
                            parts, body,
                        ))));
                    }
                };
                let (fields, moved_to) = (parts.headers.clone(), parts.extensions.remove::<Url>());
                (
                    bytes.clone(),
                    fields,
                    moved_to,
                    LookupResult::Response(Response::from_parts(parts, Body::from(bytes))),
                )
            }
        };
        let moved = moved_to.is_some();
        let base = moved_to.or_else(|| ctx.resource.origin_url()).ok_or(OriginError::BadUrl)?;
        let (loader, ctx) = (self.clone(), ctx.clone());
        Ok(run_blocking(move || {
            let read = PlaylistText::decode(&bytes, &fields)
                .and_then(|text| Some((loader.understand(&ctx, kind, &text.chars, &base)?, text)));
            let Some((stream, text)) = read else { return LoadResult::Other(rest) };
            let found = if let LookupResult::Bin(found) = rest { Some(found) } else { None };
            LoadResult::Playlist(Box::new(LoadedPlaylist {
                kind,
                bytes,
                text,
                fields,
                base,
                moved,
                stream,
                found,
            }))
        })
        .await)
    }

    /// Parses a playlist, unless it is the one already known. Takes milliseconds for a long one.
    fn understand(&self, ctx: &RequestContext, kind: Kind, text: &str, base: &Url) -> Option<Arc<Manifest>> {
        let settings = Arc::as_ptr(&ctx.settings).addr() as u64;
        let fingerprint =
            xxh3_64_with_seed(text.as_bytes(), xxh3_64_with_seed(base.path().as_bytes(), settings));
        // A live manifest's template names new segments as time passes, with no change of text.
        let timeless = |known: &Arc<Manifest>| kind == Kind::Hls || known.live.is_none();
        if let Some(known) = self
            .registry
            .stream(ctx.resource.id)
            .filter(|known| known.fingerprint == fingerprint && timeless(known))
        {
            return Some(known);
        }
        let playlist =
            if kind == Kind::Hls { hls::parse(text) } else { dash::parse(text, base, Time::now()) }?;
        let stream = Arc::new(Manifest::new(&ctx.settings, &ctx.resource, base, playlist, fingerprint));
        for left_the_window in self.registry.enter(&stream) {
            self.store.bins.forget_demand(left_the_window);
        }
        Some(stream)
    }
}
