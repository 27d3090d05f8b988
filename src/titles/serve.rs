//! Answering for a playlist: choosing its layer, and keeping its URLs on the edge.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderValue};

use super::inventory::TitleInventory;
use super::links::render;
use super::loader::{LoadResult, LoadedPlaylist, PlaylistLoader};
use super::lookahead::Lookahead;
use super::manifest::Manifest;
use super::registry::PlaylistRegistry;
use super::segments::SegmentLayers;
use super::steering::{PlaylistPlan, Steerer};
use crate::cache::{Cache, CacheStatus, LookupResult, PassReason, Peers, Playbacks, Recency, redirect};
use crate::http::range::Wanted;
use crate::http::{Directives, Kind, Response, headers};
use crate::policy::Layer;
use crate::request::RequestContext;
use crate::store::Store;
use crate::transcode::TranscodeQueue;
use crate::upstream::{OriginError, Upstream};

/// A longer range of a growing file is no segment.
const MAX_WINDOW: u64 = 64 << 20;

pub struct Titles {
    cache: Arc<Cache>,
    playbacks: Arc<Playbacks>,
    steerer: Arc<Steerer>,
    pub loader: Arc<PlaylistLoader>,
    pub lookahead: Arc<Lookahead>,
    pub segments: Arc<SegmentLayers>,
}

impl Titles {
    pub fn new(
        store: &Arc<Store>,
        upstream: &Arc<Upstream>,
        registry: &Arc<PlaylistRegistry>,
        cache: &Arc<Cache>,
        peers: &Arc<Peers>,
        playbacks: &Arc<Playbacks>,
        queue: &Arc<TranscodeQueue>,
    ) -> Titles {
        let inventory = Arc::new(TitleInventory {
            store: store.clone(),
            peers: peers.clone(),
            registry: registry.clone(),
        });
        let loader = Arc::new(PlaylistLoader {
            store: store.clone(),
            cache: cache.clone(),
            registry: registry.clone(),
            parsing: Default::default(),
        });
        let lookahead = Arc::new(Lookahead {
            upstream: upstream.clone(),
            store: store.clone(),
            cache: cache.clone(),
            peers: peers.clone(),
            playbacks: playbacks.clone(),
            queue: queue.clone(),
            registry: registry.clone(),
            inventory: inventory.clone(),
        });
        let segments = Arc::new(SegmentLayers {
            store: store.clone(),
            cache: cache.clone(),
            playbacks: playbacks.clone(),
            queue: queue.clone(),
            registry: registry.clone(),
            lookahead: lookahead.clone(),
        });
        let steerer = Arc::new(Steerer {
            store: store.clone(),
            playbacks: playbacks.clone(),
            registry: registry.clone(),
            inventory,
            loader: loader.clone(),
            segments: segments.clone(),
        });
        Titles { cache: cache.clone(), playbacks: playbacks.clone(), steerer, loader, lookahead, segments }
    }

    /// The span that a request asks for, if that is in a file which a live playlist shows to be growing.
    pub fn window_of(&self, ctx: &RequestContext) -> Option<Range<u64>> {
        let Wanted::Span(start, end) = ctx.wanted else { return None };
        let fields = ctx.request.headers();
        let is_window = end > start
            && end - start <= MAX_WINDOW
            && self.loader.registry.is_growing(ctx.resource.id)
            && ctx.variant.takes_original()
            && !fields.contains_key(header::IF_RANGE)
            && headers::list(fields, header::RANGE).count() == 1;
        is_window.then_some(start..end)
    }

    pub async fn serve_playlist(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
        first: Option<LookupResult>,
    ) -> Result<Response, OriginError> {
        let loaded = match self.loader.load_playlist(ctx, recency, first).await? {
            LoadResult::Playlist(loaded) => loaded,
            LoadResult::Other(LookupResult::Response(response)) => return Ok(response),
            LoadResult::Other(LookupResult::Bin(found)) => {
                self.playbacks.visit(ctx, found.bin.id, |assigned| assigned);
                return self.cache.send_original(ctx, &found).await;
            }
        };
        let LoadedPlaylist { mut fields, stream, found } = *loaded;
        let head = &stream.source.head;
        let untouchable = ctx.directives.no_transform || head.no_transform;
        let is_stored = found.is_some();
        let cache_status =
            found.map_or(CacheStatus::Passed(PassReason::Playlist), |found| found.cache_status);
        if ctx.is_get() {
            stream.elsewhere.iter().for_each(|site| self.cache.fetcher.unshared.note_bypassing(site));
        }
        if (head.moved && (untouchable || head.kind == Kind::Dash))
            || (ctx.resource.route.is_to_cdn() && !stream.takes_cdn)
        {
            return Ok(send_after(ctx, &stream, &fields, cache_status));
        }
        let plan = self.steerer.plan(ctx, &stream, untouchable).await;
        let layer = match &plan {
            PlaylistPlan::Redirect(link, layer) => return Ok(redirect(link, &fields, cache_status, *layer)),
            PlaylistPlan::Original => None,
            PlaylistPlan::Segments(layer) | PlaylistPlan::Variant { layer, .. } => Some(*layer),
        };
        // The segments of a playlist that cannot be stored may well be unstorable too.
        if ctx.is_get() && (is_stored || layer.is_some()) {
            self.lookahead.announce_start(ctx, &stream, layer);
        }
        let rendering = render(ctx, &stream, (!untouchable).then_some(plan)).await;
        if rendering.is_rewritten {
            headers::remove(&mut fields, headers::OF_THE_BYTES);
            fields.insert(headers::VEDGE_LAYER, HeaderValue::from_static(layer.unwrap_or(Layer::Org).name()));
        }
        if stream.live.is_some() {
            mark_live(&mut fields);
        }
        if rendering.is_rewritten || stream.live.is_some() {
            fields.insert(header::ETAG, rendering.etag(ctx));
        }
        Ok(rendering.answer(ctx, fields))
    }
}

/// Redirects a viewer to where a playlist came from, for one whose relative URLs cannot be rewritten.
fn send_after(
    ctx: &RequestContext,
    stream: &Manifest,
    fields: &http::HeaderMap,
    cache_status: CacheStatus,
) -> Response {
    let head = &stream.source.head;
    let link = ctx
        .resource
        .locate(&ctx.settings, &head.base)
        .filter(|moved| stream.takes_cdn || !moved.route.is_to_cdn())
        .and_then(|moved| ctx.link_to(&moved));
    let location = link.map_or_else(|| head.base.to_string(), |link| ctx.with_token(link));
    redirect(&location, fields, cache_status, Layer::Org)
        .map(|_| Bytes::from_static(b"The playlist has moved.\n").into())
}

/// Caches further down must not keep a live playlist either, nor take two versions from one
/// second for the same.
fn mark_live(fields: &mut http::HeaderMap) {
    let said = Directives::of(fields);
    if !said.no_store && !said.no_cache {
        let kept = [(said.private, ", private"), (said.no_transform, ", no-transform")];
        let kept: String = kept.into_iter().filter_map(|(is, text)| is.then_some(text)).collect();
        fields.insert(header::CACHE_CONTROL, headers::value(format!("no-cache{kept}")));
    }
    headers::remove(fields, ["expires", "last-modified", "cdn-cache-control"]);
}
