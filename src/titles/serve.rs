//! Answering for a playlist: choosing its layer, and keeping its URLs on the edge.

use std::sync::Arc;

use http::header::{self, HeaderValue};
use url::{Position, Url};
use xxhash_rust::xxh3::xxh3_64;

use super::inventory::TitleInventory;
use super::loader::{LoadResult, LoadedPlaylist, PlaylistLoader};
use super::lookahead::Lookahead;
use super::manifest::locate;
use super::registry::PlaylistRegistry;
use super::segments::SegmentLayers;
use super::steering::{PlaylistPlan, Steerer};
use crate::cache::{Cache, CacheStatus, LookupResult, PassReason, Peers, Playbacks, Recency, redirect};
use crate::http::playlist::dash;
use crate::http::playlist::hls::{self, Stead};
use crate::http::{Directives, Kind, Response, headers, range};
use crate::policy::Layer;
use crate::request::{RequestContext, Resource, SegmentRequest, split_query};
use crate::store::Store;
use crate::system::run_blocking;
use crate::transcode::TranscodeQueue;
use crate::upstream::{OriginError, Upstream};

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
        let untouchable = ctx.directives.no_transform || Directives::of(&loaded.fields).no_transform;
        let plan = self.steerer.plan(ctx, &loaded.stream, untouchable).await;
        let cache_status = loaded
            .found
            .as_ref()
            .map_or(CacheStatus::Passed(PassReason::Playlist), |found| found.cache_status);
        let layer = match &plan {
            PlaylistPlan::Redirect(link, layer) => {
                return Ok(redirect(link, &loaded.fields, cache_status, *layer));
            }
            PlaylistPlan::Original => None,
            PlaylistPlan::Segments(layer) | PlaylistPlan::Variant { layer, .. } => Some(*layer),
        };
        if ctx.is_get() {
            self.lookahead.announce_start(ctx, &loaded.stream, layer);
        }
        let ctx = ctx.clone();
        Ok(run_blocking(move || {
            let rewritten = (!untouchable)
                .then(|| render(&ctx, &loaded, &plan))
                .filter(|text| *text != loaded.text.chars);
            let LoadedPlaylist { mut bytes, mut fields, text, stream, .. } = *loaded;
            if let Some(rewritten) = rewritten {
                bytes = text.encode(rewritten);
                headers::remove(&mut fields, headers::OF_THE_BYTES);
                fields.insert(header::ETAG, headers::value(format!("\"{:016x}\"", xxh3_64(&bytes))));
                fields.insert(
                    headers::VEDGE_LAYER,
                    HeaderValue::from_static(layer.unwrap_or(Layer::Org).name()),
                );
            }
            if stream.live.is_some() {
                mark_live(&mut fields, &bytes);
            }
            range::answer_bytes(&ctx.request, fields, &bytes)
        })
        .await)
    }
}

/// Caches further down must not keep a live playlist either, nor take two versions from one
/// second for the same.
fn mark_live(fields: &mut http::HeaderMap, bytes: &[u8]) {
    let said = Directives::of(fields);
    if !said.no_store && !said.no_cache {
        let kept = [(said.private, ", private"), (said.no_transform, ", no-transform")];
        let kept: String = kept.into_iter().filter_map(|(is, text)| is.then_some(text)).collect();
        fields.insert(header::CACHE_CONTROL, headers::value(format!("no-cache{kept}")));
    }
    headers::remove(fields, ["expires", "last-modified", "cdn-cache-control"]);
    fields.insert(header::ETAG, headers::value(format!("\"{:016x}\"", xxh3_64(bytes))));
}

fn render(ctx: &RequestContext, loaded: &LoadedPlaylist, plan: &PlaylistPlan) -> String {
    let (text, links) = (&loaded.text.chars, UriRewriter { ctx, loaded });
    match plan {
        _ if loaded.kind == Kind::Dash => dash::rewrite(text, |uri| links.dash(uri)),
        PlaylistPlan::Original | PlaylistPlan::Redirect(..) => hls::rewrite(text, |uri| links.hls(uri)),
        PlaylistPlan::Variant { place, link, encoded, .. } => {
            hls::with_one_variant(text, *place, link, *encoded, |uri| links.hls(uri))
        }
        PlaylistPlan::Segments(layer) => hls::for_layer(text, |stead| {
            let (Stead::Segment(place) | Stead::Init(place)) = stead;
            let segment = loaded.stream.tracks.first()?.segments.get(place)?;
            let params =
                SegmentRequest::params(&ctx.settings, segment, *layer, matches!(stead, Stead::Init(_)))?;
            Some(ctx.derive(&links.shortest(&segment.media.resource)?, &params))
        }),
    }
}

/// Turns the URIs in a playlist into those that its viewer should follow.
struct UriRewriter<'a> {
    ctx: &'a RequestContext,
    loaded: &'a LoadedPlaylist,
}

impl UriRewriter<'_> {
    /// A link relative to the playlist where one is simple, which survives a proxy in front.
    fn shortest(&self, resource: &Resource) -> Option<String> {
        let link = self.ctx.link_to(resource)?;
        let own = split_query(self.ctx.sent_target()).0;
        let relative = link.strip_prefix(&own[..=own.rfind('/')?]);
        let simple = |rest: &&str| !rest.starts_with(['/', '?']) && !rest.is_empty() && !rest.contains(':');
        Some(relative.filter(simple).unwrap_or(&link).to_owned())
    }

    /// `Ok` with its link if the edge has it, else `Err` with its URL at the origin.
    fn resolve(&self, uri: &str) -> Option<Result<String, Url>> {
        let url = self.loaded.base.join(uri).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        let resource = locate(&self.ctx.settings, &self.ctx.resource, &url);
        let link = resource.and_then(|resource| self.ctx.link_to(&resource));
        Some(link.map(|link| link + &url[Position::AfterQuery..]).ok_or(url))
    }

    fn hls(&self, uri: &str) -> Option<String> {
        let is_absolute = Url::parse(uri).is_ok();
        // A variable may stand for a whole URL, which only the player can know.
        let stays_beside = !is_absolute && !uri.starts_with('/') && !uri.contains("..") && !self.loaded.moved;
        let link = match uri {
            _ if uri.starts_with("{$") => return None,
            _ if stays_beside => uri.to_owned(),
            _ => match self.resolve(uri)? {
                Ok(link) => {
                    link.replace("%7B$", "{$").replace("%7D", if uri.contains("{$") { "}" } else { "%7D" })
                }
                Err(url) => return (!is_absolute).then(|| url.into()),
            },
        };
        Some(if self.ctx.token_param().is_some() { self.ctx.derive(&link, "") } else { link })
    }

    /// Relative URLs nest, so they stay. The others come out absolute, which every player takes.
    fn dash(&self, uri: &str) -> Option<String> {
        if !uri.starts_with('/') && Url::parse(uri).is_err() {
            return None;
        }
        match self.resolve(uri)? {
            Ok(link) if link == uri => None,
            Ok(link) if link.starts_with('/') => {
                Some(format!("{}://{}{link}", self.ctx.scheme(), self.ctx.authority()))
            }
            Ok(link) => Some(link),
            // From the root of a `BaseURL` that may be another host's.
            Err(_) => None,
        }
    }
}
