//! Reading a playlist, from the store or the origin, recent enough to be served.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use http::HeaderMap;
use url::Url;

use super::inventory::TitleInventory;
use super::ladder::Ladder;
use super::manifest::Manifest;
use super::registry::PlaylistRegistry;
use super::source::{PlaylistHead, PlaylistSource};
use crate::cache::{Cache, CacheStatus, CachedResponse, LookupResult, Recency, is_open_to_all};
use crate::http::playlist::MAX_BYTES;
use crate::http::playlist::hls::Extent;
use crate::http::range::Wanted;
use crate::http::{Body, Kind, Response};
use crate::policy::Layer;
use crate::request::{RequestContext, Resource};
use crate::store::{Bin, Store};
use crate::system::clock::Time;
use crate::system::run_blocking;
use crate::upstream::{OriginError, Priority};

/// The playlist of a broadcast that has ended is revalidated at this age, in case the next has begun.
const ENDED_LIFETIME: Duration = Duration::from_secs(1);
/// A master playlist waits no longer than this for a peer's media playlists.
const BORROW_TIMEOUT: Duration = Duration::from_millis(500);

pub struct LoadedPlaylist {
    /// The headers for the viewer, with the cache status stamped on them.
    pub fields: HeaderMap,
    pub stream: Arc<Manifest>,
    /// `None` if it was not stored.
    pub found: Option<CachedResponse>,
}

pub enum LoadResult {
    Playlist(Box<LoadedPlaylist>),
    /// It is an error, or no playlist that we can read.
    Other(LookupResult),
}

pub struct PlaylistLoader {
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub inventory: Arc<TitleInventory>,
    pub registry: Arc<PlaylistRegistry>,
    /// Playlists are parsed one at a time, so that a crowd's requests for a new one cost one parse.
    pub parsing: tokio::sync::Mutex<()>,
}

impl PlaylistLoader {
    /// `first` is a finding that the caller already has.
    pub async fn load_playlist(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
        first: Option<LookupResult>,
    ) -> Result<LoadResult, OriginError> {
        let known = self.registry.stream(ctx.resource.id).filter(|_| first.is_none());
        let result = match first {
            Some(result) => result,
            None => self.find(ctx, recency, known.as_deref()).await?,
        };
        let mut loading = self.read_playlist(ctx, result).await?;
        // Only its text tells that a playlist is live, so a stored one may prove too old.
        if let LoadResult::Playlist(loaded) = &loading
            && let Some(found) = loaded.found.as_ref().filter(|found| found.cache_status.is_from_memory())
            && let Some(limit) = greatest_age(&loaded.stream)
            && known.as_deref().and_then(greatest_age) != Some(limit)
            && found.head.age(Time::now()).is_none_or(|age| age >= limit)
        {
            loading = self.read_playlist(ctx, self.find(ctx, recency, Some(&loaded.stream)).await?).await?;
        }
        if let LoadResult::Playlist(loaded) = &loading
            && !loaded.stream.variants.is_empty()
        {
            let is_open = |found: &CachedResponse| is_open_to_all(&ctx.settings, &found.bin);
            loaded.stream.note_reader(ctx, loaded.found.as_ref().is_some_and(is_open));
        }
        Ok(loading)
    }

    /// Finds the playlist as recent as `known`, which was last read at its URL, shows that it must be.
    async fn find(
        &self,
        ctx: &Arc<RequestContext>,
        recency: Recency,
        known: Option<&Manifest>,
    ) -> Result<LookupResult, OriginError> {
        match known.filter(|_| recency == Recency::Usual).map(|known| (known.live, known.was_live)) {
            Some((Some(limit), _)) => self.cache.find(ctx, Recency::Within(limit)).await,
            Some((None, true)) => {
                let mut ctx = RequestContext::clone(ctx);
                ctx.directives.max_age = ctx.directives.max_age.into_iter().chain([ENDED_LIFETIME]).min();
                self.cache.find(&Arc::new(ctx), recency).await
            }
            _ => self.cache.find(ctx, recency).await,
        }
    }

    /// The title of `root`, with those of its playlists that are known, stored, or at a near peer.
    pub async fn ladder(self: &Arc<Self>, ctx: &RequestContext, root: Arc<Manifest>) -> Ladder {
        let own = async |link: Option<&Resource>| match self.stored_stream(ctx, link?).await {
            None if self.inventory.is_near(ctx, link?.id, Layer::Org) => {
                tokio::time::timeout(BORROW_TIMEOUT, self.load_quietly(ctx, link?)).await.ok()?
            }
            stored => stored,
        };
        let playlists = join_all(Ladder::links(&root).map(own)).await;
        Ladder::new(root, playlists)
    }

    /// Loads a playlist on behalf of the viewer of `ctx`, who is not told why if that fails.
    pub async fn load_quietly(
        self: &Arc<Self>,
        ctx: &RequestContext,
        playlist: &Resource,
    ) -> Option<Arc<Manifest>> {
        let ctx = ctx.about(playlist.clone(), Wanted::Whole, Priority::default());
        match self.load_playlist(&ctx, Recency::Usual, None).await {
            Ok(LoadResult::Playlist(loaded)) => Some(loaded.stream),
            _ => None,
        }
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
        match result {
            LookupResult::Bin(found) if found.bin.len() > MAX_BYTES as u64 => {
                Ok(LoadResult::Other(LookupResult::Bin(found)))
            }
            LookupResult::Bin(found) => {
                let head =
                    PlaylistHead::of_stored(kind, &found.head, &ctx.resource).ok_or(OriginError::BadUrl)?;
                let is_its =
                    |known: &Arc<Manifest>| std::ptr::eq(known.stored_in.lock().as_ptr(), &*found.bin);
                let known = self.registry.stream(ctx.resource.id).filter(is_its);
                let bytes = match known {
                    Some(known) => known.source.bytes.clone(),
                    None => self.cache.read_original(ctx, &found, 0..found.bin.len()).await?,
                };
                let Some(stream) =
                    self.understand(ctx, PlaylistSource { head, bytes }, Some(&found.bin)).await
                else {
                    return Ok(LoadResult::Other(LookupResult::Bin(found)));
                };
                *stream.stored_in.lock() = Arc::downgrade(&found.bin);
                if stream.was_live && !{ found.bin.notes().was_live } {
                    self.store.bins.edit_notes(&found.bin, |notes| notes.was_live = true);
                }
                let mut fields = found.fields(ctx);
                found.cache_status.stamp_original(&mut fields);
                Ok(LoadResult::Playlist(Box::new(LoadedPlaylist { fields, stream, found: Some(found) })))
            }
            LookupResult::Response(response) => {
                let (parts, body) = response.into_parts();
                let other = |parts, body| {
                    Ok(LoadResult::Other(LookupResult::Response(Response::from_parts(parts, body))))
                };
                let bytes = match body.gather(MAX_BYTES).await? {
                    Ok(bytes) => bytes,
                    Err(body) => return other(parts, body),
                };
                let moved_to = parts.extensions.get::<Url>();
                let base =
                    moved_to.cloned().or_else(|| ctx.resource.origin_url()).ok_or(OriginError::BadUrl)?;
                let head = PlaylistHead::new(kind, &parts.headers, base, moved_to.is_some());
                match self.understand(ctx, PlaylistSource { head, bytes: bytes.clone() }, None).await {
                    Some(stream) => Ok(LoadResult::Playlist(Box::new(LoadedPlaylist {
                        fields: parts.headers,
                        stream,
                        found: None,
                    }))),
                    None => other(parts, Body::from(bytes)),
                }
            }
        }
    }

    /// Parses a playlist, unless it is the one already known.
    async fn understand(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        source: PlaylistSource,
        bin: Option<&Bin>,
    ) -> Option<Arc<Manifest>> {
        let master = self.registry.place(ctx.resource.id).map(|place| place.stream);
        let known = || {
            self.registry
                .stream(ctx.resource.id)
                .filter(|known| is_made_of(known, ctx, &source, master.as_deref()))
        };
        if let Some(known) = known() {
            return Some(known);
        }
        let _parsing = self.parsing.lock().await;
        if let Some(known) = known() {
            return Some(known);
        }
        let (loader, ctx, was_live) =
            (self.clone(), ctx.clone(), bin.is_some_and(|bin| bin.notes().was_live));
        run_blocking(move || {
            let mut stream =
                Manifest::new(&ctx, source, master.as_ref().map(|master| &master.variables), Extent::Edge)?;
            let own = loader.registry.stream(stream.id);
            stream.was_live |= was_live || own.as_ref().is_some_and(|own| own.was_live || own.live.is_some());
            stream.was_live &= stream.live.is_none();
            // Each viewer may have a URL of their own for one playlist.
            let twin = || Some(loader.registry.place(stream.resources().next()?.id)?.stream);
            if let Some(earlier) = own.or_else(twin) {
                stream.edition.follow(&earlier.edition);
                *stream.unstorable.get_mut() = stream.live.is_some() && earlier.unstorable.load(Relaxed);
            }
            let stream = Arc::new(stream);
            loader.registry.enter(&stream).into_iter().for_each(|left| loader.store.bins.forget_demand(left));
            Some(stream)
        })
        .await
    }
}

fn greatest_age(stream: &Manifest) -> Option<Duration> {
    stream.live.or(stream.was_live.then_some(ENDED_LIFETIME))
}

/// Whether parsing `source` would only give `known` again.
fn is_made_of(
    known: &Manifest,
    ctx: &RequestContext,
    source: &PlaylistSource,
    master: Option<&Manifest>,
) -> bool {
    let (ours, theirs) = (&known.source, source);
    // A live manifest's template names new segments as time passes, with no change of text.
    let is_dated = source.head.kind == Kind::Dash
        && known.live.is_some_and(|period| Time::now().apart(known.made_at) > period);
    let has_same_variables = !known.variables.is_open
        || (ours.head.base == theirs.head.base
            && master.is_none_or(|master| master.made_at <= known.made_at));
    Arc::ptr_eq(&known.settings, &ctx.settings)
        && ours.head.is_like(&theirs.head)
        && (std::ptr::eq(&*ours.bytes, &*theirs.bytes) || ours.bytes == theirs.bytes)
        && has_same_variables
        && !is_dated
        && known.edition.confirm(source.head.received)
}
