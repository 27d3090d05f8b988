//! Answering for a playlist: choosing its layer, and keeping its URLs on the edge.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderValue};

use super::access::RenditionAccess;
use super::inventory::TitleInventory;
use super::links::render;
use super::loader::{LoadResult, LoadedPlaylist, PlaylistLoader};
use super::lookahead::Lookahead;
use super::manifest::Manifest;
use super::media_playlist::MediaPlaylistSteerer;
use super::origin_check::OriginCheck;
use super::plan::{PlaylistPlan, Steering, Trimmed};
use super::refill::Refiller;
use super::registry::PlaylistRegistry;
use super::segments::SegmentLayers;
use super::steering::Steerer;
use super::viewings::Viewings;
use crate::cache::{Cache, CacheStatus, LookupResult, PassReason, Peers, Playbacks, Recency, redirect};
use crate::http::playlist::{Content, Listing, Medium};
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
    upstream: Arc<Upstream>,
    steerer: Steerer,
    pub viewings: Arc<Viewings>,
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
            inventory: inventory.clone(),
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
        let refiller = Arc::new(Refiller {
            store: store.clone(),
            cache: cache.clone(),
            loader: loader.clone(),
            lookahead: lookahead.clone(),
        });
        let viewings = Arc::new(Viewings::new(store.clone(), upstream.clone(), refiller));
        let steerer = Steerer {
            media_playlists: MediaPlaylistSteerer {
                playbacks: playbacks.clone(),
                inventory: inventory.clone(),
                viewings: viewings.clone(),
            },
            access: RenditionAccess { store: store.clone(), cache: cache.clone(), loader: loader.clone() },
            playbacks: playbacks.clone(),
            inventory,
            loader: loader.clone(),
            segments: segments.clone(),
            viewings: viewings.clone(),
        };
        let (cache, playbacks, upstream) = (cache.clone(), playbacks.clone(), upstream.clone());
        Titles { cache, playbacks, upstream, steerer, viewings, loader, lookahead, segments }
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
        let root = self
            .loader
            .registry
            .master_of(&stream)
            .filter(|_| stream.live.is_none() || !ctx.variant.takes_original());
        let ladder = self.loader.ladder(ctx, root.unwrap_or_else(|| stream.clone())).await;
        let title = ladder.describe(&self.loader.store);
        let origin = OriginCheck { cache: &self.cache, upstream: &self.upstream, ctx, cache_status };
        let request =
            Steering { ctx, stream: &stream, ladder: &ladder, title, is_untouchable: untouchable, origin };
        let plan = self.steerer.plan(&request).await;
        let layer = match &plan {
            PlaylistPlan::Redirect(link, layer) => return Ok(redirect(link, &fields, cache_status, *layer)),
            PlaylistPlan::Original => None,
            PlaylistPlan::Segments(layer) => Some(*layer),
            PlaylistPlan::Trimmed(trimmed) => trimmed.layer,
        };
        // The segments of a playlist that cannot be stored may well be unstorable too.
        if ctx.is_get() && (is_stored || layer.is_some()) {
            for (track, layer) in opening_tracks(&stream, &plan) {
                self.lookahead.announce_start(ctx, &stream, track, layer);
            }
        }
        if let Some(title) = title.filter(|_| Arc::ptr_eq(&stream, &ladder.root)) {
            self.viewings.stamp(ctx, title, None, &mut fields);
        }
        let is_trimmed = matches!(plan, PlaylistPlan::Trimmed(_));
        let rendering = render(ctx, &stream, (!untouchable).then_some(plan)).await;
        if rendering.is_rewritten {
            headers::remove(&mut fields, headers::OF_THE_BYTES);
            fields.insert(headers::VEDGE_LAYER, HeaderValue::from_static(layer.unwrap_or(Layer::Org).name()));
        }
        if stream.live.is_some() || (is_trimmed && rendering.is_rewritten) {
            mark_changing(&mut fields);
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

/// The tracks on which a player is likely to start, each with its layer: the lowest video and the first audio that it is offered.
fn opening_tracks(stream: &Manifest, plan: &PlaylistPlan) -> Vec<(usize, Option<Layer>)> {
    let PlaylistPlan::Trimmed(Trimmed { listings, .. }) = plan else {
        let layer = if let PlaylistPlan::Segments(layer) = plan { Some(*layer) } else { None };
        let leading = stream.tracks.iter().enumerate().filter(|(_, track)| track.leads);
        return leading.map(|(place, _)| (place, layer)).collect();
    };
    let lowest = |medium| {
        let offered = stream.renditions.iter().zip(listings).filter(|(listed, listing)| {
            (listed.period, listed.label.medium) == (0, medium) && !matches!(listing, Listing::LeftOut)
        });
        let (listed, listing) =
            offered.min_by_key(|(listed, _)| listed.label.bandwidth.filter(|_| medium == Medium::Video))?;
        let layer = if let Listing::Layer(layer, _) = listing { Some(*layer) } else { None };
        let Content::Track(place) = listed.content else { return None };
        Some((place, layer.filter(|layer| *layer != Layer::Org)))
    };
    [Medium::Video, Medium::Audio].into_iter().filter_map(lowest).collect()
}

/// Caches further down must not keep a live or trimmed playlist, nor take two versions from one
/// second for the same.
fn mark_changing(fields: &mut http::HeaderMap) {
    let said = Directives::of(fields);
    if !said.no_store && !said.no_cache {
        let kept = [(said.private, ", private"), (said.no_transform, ", no-transform")];
        let kept: String = kept.into_iter().filter_map(|(is, text)| is.then_some(text)).collect();
        fields.insert(header::CACHE_CONTROL, headers::value(format!("no-cache{kept}")));
    }
    headers::remove(fields, ["expires", "last-modified", "cdn-cache-control"]);
}
