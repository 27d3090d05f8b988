//! Which layer an HLS playlist is served in, and from which rendition.

use std::cmp::Reverse;
use std::sync::Arc;

use super::inventory::{Coverage, TitleInventory, is_as_small, small_siblings};
use super::loader::{LoadResult, PlaylistLoader};
use super::lookahead::LIVE_EDGE;
use super::manifest::{Manifest, Rung};
use super::registry::PlaylistRegistry;
use super::segments::{LayerLookup, SegmentLayers};
use crate::cache::{Assignment, Playbacks, Recency};
use crate::http::playlist::hls::Encoding;
use crate::http::range::Wanted;
use crate::policy::Layer;
use crate::request::{RequestContext, RequestedVariant};
use crate::store::Store;
use crate::upstream::Priority;

pub enum PlaylistPlan {
    Original,
    /// A media playlist whose segments are this layer's.
    Segments(Layer),
    /// A master playlist with one variant, which is either small enough or `encoded` to be.
    Variant {
        layer: Layer,
        place: usize,
        link: String,
        encoded: Option<Encoding>,
    },
    Redirect(String, Layer),
}

/// With less than this share resident, fetching the rest to encode it would cost more than
/// steering saves.
const WORTH_STEERING: usize = 500;

pub struct Steerer {
    pub store: Arc<Store>,
    pub playbacks: Arc<Playbacks>,
    pub registry: Arc<PlaylistRegistry>,
    pub inventory: Arc<TitleInventory>,
    pub loader: Arc<PlaylistLoader>,
    pub segments: Arc<SegmentLayers>,
}

impl Steerer {
    pub async fn plan(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        stream: &Arc<Manifest>,
        untouchable: bool,
    ) -> PlaylistPlan {
        let may_change = !untouchable && stream.layerable;
        let steerable = may_change
            && matches!(ctx.variant, RequestedVariant::Plain)
            && !ctx.viewer.gets_original
            && stream.live.is_none()
            && stream.ladder.is_empty();
        let best = if steerable && ctx.settings.layers_enabled {
            self.best_resident(ctx, stream).await
        } else {
            Layer::Org
        };
        let choose = |assigned: Option<Assignment>| {
            assigned.or(steerable.then_some(Assignment { layer: best, tag: None }))
        };
        let visit = self.playbacks.visit(ctx, stream.id, choose);
        match (&ctx.variant, visit.assigned.map_or(Layer::Org, |assigned| assigned.layer)) {
            (_, layer) if steerable && layer != Layer::Org => {
                if visit.chosen_now {
                    self.playbacks.save_choice().await;
                }
                PlaylistPlan::Redirect(ctx.derive(ctx.sent_target(), &format!("vedge={layer}")), layer)
            }
            (&RequestedVariant::Layer(layer), _) if may_change && layer != Layer::Org => {
                match stream.ladder.is_empty() {
                    true => self.plan_segments(ctx, stream, layer).await,
                    false => self.plan_variant(ctx, stream, layer).await.unwrap_or(PlaylistPlan::Original),
                }
            }
            _ => PlaylistPlan::Original,
        }
    }

    /// The layer in which most of a media playlist is resident, the better where two are level.
    async fn best_resident(self: &Arc<Self>, ctx: &RequestContext, stream: &Manifest) -> Layer {
        let own = self.inventory.coverage(ctx, stream);
        let mut best = (Layer::Org, own.share(Layer::Org));
        for layer in Layer::DERIVED.into_iter().filter(|&layer| layer >= ctx.settings.layers_floor) {
            // A rendition that was never fetched has not been evicted, and a player may step up to it.
            let sibling = if own.degraded > 0 { self.small_sibling(ctx, stream, layer).await } else { None };
            let share = own.share(layer).max(sibling.map_or(0, |(share, _)| share));
            if share > best.1 && share >= WORTH_STEERING {
                best = (layer, share);
            }
        }
        best.0
    }

    async fn plan_segments(
        self: &Arc<Self>,
        ctx: &RequestContext,
        stream: &Manifest,
        layer: Layer,
    ) -> PlaylistPlan {
        // A live playlist is asked for again and again, and must stay the same stream.
        let own =
            if stream.live.is_none() { self.inventory.coverage(ctx, stream) } else { Coverage::default() };
        let is_small =
            self.registry.rung_of(stream, |_, rung| is_as_small(&ctx.settings, rung, layer)).unwrap_or(false);
        if is_small && own.share(Layer::Org) >= own.share(layer) {
            return PlaylistPlan::Original;
        }
        let sibling = if stream.live.is_none() { self.small_sibling(ctx, stream, layer).await } else { None };
        match sibling.filter(|(share, _)| *share >= own.share(layer).max(WORTH_STEERING)) {
            Some((_, link)) => PlaylistPlan::Redirect(ctx.derive(&link, "vedge=org"), layer),
            None if !ctx.settings.layers_enabled && own.share(layer) <= own.share(Layer::Org) => {
                PlaylistPlan::Original
            }
            None => PlaylistPlan::Segments(layer),
        }
    }

    /// The most resident rendition wins. Among equals, one that needs no encoding does, and
    /// then the one nearest to the layer's size.
    async fn plan_variant(
        self: &Arc<Self>,
        ctx: &RequestContext,
        master: &Manifest,
        layer: Layer,
    ) -> Option<PlaylistPlan> {
        let mut ranked = Vec::new();
        for rung in master.ladder.iter().filter(|rung| rung.variant.has_video) {
            let coverage = self.coverage_of(ctx, rung).await;
            let as_it_is = is_as_small(&ctx.settings, rung, layer)
                && coverage.share(Layer::Org) >= coverage.share(layer);
            let size = (i64::from(rung.variant.height.unwrap_or(0)), rung.variant.bandwidth as i64);
            let nearness = if as_it_is { size } else { (-size.0, size.1.saturating_neg()) };
            let share = Some(coverage.share(layer)).filter(|share| *share >= WORTH_STEERING);
            ranked.push(((share, as_it_is, nearness, Reverse(rung.place)), rung));
        }
        let ((_, as_it_is, ..), rung) = ranked.into_iter().max_by_key(|(rank, _)| *rank)?;
        let variant = format!("vedge={}", if as_it_is { Layer::Org } else { layer });
        Some(PlaylistPlan::Variant {
            layer,
            place: rung.place,
            link: ctx.derive(&ctx.link_to(&rung.playlist)?, &variant),
            encoded: if as_it_is { None } else { self.encoding_of(ctx, rung, layer).await },
        })
    }

    /// The most resident rendition of the same ladder that can stand in for `layer`: its share,
    /// and the link to it.
    async fn small_sibling(
        self: &Arc<Self>,
        ctx: &RequestContext,
        stream: &Manifest,
        layer: Layer,
    ) -> Option<(usize, String)> {
        let master = self.registry.place(stream.id)?.stream;
        let mut best = None;
        for rung in
            small_siblings(&ctx.settings, &master, stream, layer).filter(|rung| master.may_show(ctx, rung))
        {
            let share = self.coverage_of(ctx, rung).await.share(Layer::Org);
            best = best.max(ctx.link_to(&rung.playlist).map(|link| (share, rung.variant.height, link)));
        }
        best.map(|(share, _, link)| (share, link))
    }

    async fn coverage_of(self: &Arc<Self>, ctx: &RequestContext, rung: &Rung) -> Coverage {
        self.loader
            .stored_stream(ctx, &rung.playlist)
            .await
            .map(|stream| self.inventory.coverage(ctx, &stream))
            .unwrap_or_default()
    }

    /// Has the first segment's layer made, which the player would ask for next, and goes by that and any others.
    /// `None` if there is none, so that the origin's segments will be served.
    pub async fn encoding_of(
        self: &Arc<Self>,
        ctx: &RequestContext,
        rung: &Rung,
        layer: Layer,
    ) -> Option<Encoding> {
        let about = |resource| ctx.about(resource, Wanted::Whole, Priority::default());
        let Ok(LoadResult::Playlist(loaded)) =
            self.loader.load_playlist(&about(rung.playlist.clone()), Recency::Usual, None).await
        else {
            return None;
        };
        let track = loaded.stream.tracks.first().filter(|_| loaded.stream.layerable)?;
        let start =
            if loaded.stream.live.is_some() { track.segments.len().saturating_sub(LIVE_EDGE) } else { 0 };
        let start = track.segments.get(start)?;
        let Ok(LayerLookup::Bin(found)) = self
            .segments
            .first_picture(&about(start.media.resource.clone()), start, layer, Recency::Usual)
            .await
        else {
            return None;
        };
        let (blob, rendition) = found.bin.made(layer).filter(|(_, rendition)| rendition.width > 0)?;

        let (stated, peak) = (rung.variant.bandwidth as f64, self.inventory.peak_rate(track, layer).await);
        let audio = match rung.variant.audio_group {
            Some(_) => (stated - self.inventory.peak_rate(track, Layer::Org).await).clamp(0.0, MOST_AUDIO),
            None => 0.0,
        };
        // Segments that are still to be made are taken to shrink as the first did.
        let is_made =
            track.segments.iter().all(|segment| self.store.bins.account(segment.id).held[layer].is_whole());
        let unmade =
            if is_made { 0.0 } else { (stated - audio) * blob.len as f64 / found.bin.len().max(1) as f64 };
        let bandwidth = (peak.max(unmade) + audio).ceil() as u64;
        Some(Encoding {
            profile_level: rendition.profile_level,
            width: rendition.width,
            height: rendition.height,
            bandwidth,
        })
    }
}

/// In bit/s: the most that is allowed for sound that comes in a rendition of its own.
const MOST_AUDIO: f64 = 320e3;
