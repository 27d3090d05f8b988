//! Which layer an HLS playlist is served in, and from which rendition.

use std::cmp::Reverse;
use std::sync::Arc;

use super::stream::{Manifest, MediaSegment, Rendition};
use crate::config::Settings;
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::playbacks::Assignment;
use crate::edge::wish::RequestedVariant;
use crate::http::playlist::hls::Encoding;
use crate::policy::{Layer, PerLayer};
use crate::store::Lookup;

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

/// How much of a stream can be played without the origin, near peers included.
#[derive(Default)]
struct Coverage {
    segments: usize,
    /// Segments that have the layer, or the original to make it from.
    playable: PerLayer<usize>,
    /// Segments whose original was shed.
    degraded: usize,
}

impl Coverage {
    /// In thousandths, so that renditions cut differently compare.
    fn share(&self, layer: Layer) -> usize {
        (1000 * self.playable[layer]).checked_div(self.segments).unwrap_or(0)
    }
}

/// With less than this share resident, fetching the rest to encode it would cost more than
/// steering saves.
const WORTH_STEERING: usize = 500;

/// Whether a rendition is no larger than `layer` would be.
pub fn is_as_small(settings: &Settings, rung: &Rendition, layer: Layer) -> bool {
    let limit = if layer == Layer::Base { settings.base_height.0 } else { settings.mid_height.0 };
    rung.variant.height.is_some_and(|height| height <= limit)
}

impl Edge {
    pub(super) async fn plan(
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
        let visit = self.visit(ctx, stream.id, choose);
        match (&ctx.variant, visit.assigned.map_or(Layer::Org, |assigned| assigned.layer)) {
            (_, layer) if steerable && layer != Layer::Org => {
                if visit.chosen_now {
                    self.save_choice().await;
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
        let own = self.coverage(ctx, stream);
        let mut best = (Layer::Org, own.share(Layer::Org));
        for layer in Layer::DERIVED.into_iter().filter(|&layer| layer >= ctx.settings.layers_floor) {
            // A rendition that was never fetched has not been shed, and a player may step up to it.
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
        let own = if stream.live.is_none() { self.coverage(ctx, stream) } else { Coverage::default() };
        let is_small =
            self.rung_of(stream, |_, rung| is_as_small(&ctx.settings, rung, layer)).unwrap_or(false);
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
        let master = self.streams.place(stream.id)?.stream;
        let mut best = None;
        for rung in
            small_siblings(&ctx.settings, &master, stream, layer).filter(|rung| master.may_show(ctx, rung))
        {
            let share = self.coverage_of(ctx, rung).await.share(Layer::Org);
            best = best.max(ctx.link_to(&rung.playlist).map(|link| (share, rung.variant.height, link)));
        }
        best.map(|(share, _, link)| (share, link))
    }

    /// Looks at a media playlist's rung in the master playlist that was last seen to name it.
    pub(super) fn rung_of<T>(
        &self,
        stream: &Manifest,
        look: impl FnOnce(&Manifest, &Rendition) -> T,
    ) -> Option<T> {
        let master = self.streams.place(stream.id)?.stream;
        master.ladder.iter().find(|rung| rung.playlist.id == stream.id).map(|rung| look(&master, rung))
    }

    async fn coverage_of(self: &Arc<Self>, ctx: &RequestContext, rung: &Rendition) -> Coverage {
        self.stored_stream(ctx, &rung.playlist)
            .await
            .map(|stream| self.coverage(ctx, &stream))
            .unwrap_or_default()
    }

    fn coverage(&self, ctx: &RequestContext, stream: &Manifest) -> Coverage {
        let near = self.near(ctx);
        let is_near = |id, layer| !self.candidates(ctx, id, &[layer], near).is_empty();
        let mut coverage = Coverage::default();
        for segment in stream.segments() {
            let account = self.store.account(segment.id);
            let original = self.has_original(segment) || is_near(segment.media.resource.id, Layer::Org);
            coverage.segments += 1;
            coverage.degraded += usize::from(self.store.account(segment.media.resource.id).degraded);
            for layer in Layer::BEST_FIRST {
                coverage.playable[layer] +=
                    usize::from(original || account.held[layer].is_whole() || is_near(segment.id, layer));
            }
        }
        coverage
    }

    pub(super) fn has_original(&self, segment: &MediaSegment) -> bool {
        let file = segment.media.resource.id;
        let span_is_here = |span| match self.store.lookup(file) {
            Lookup::Open(bin) => bin.layer(Layer::Org).is_some_and(|blob| blob.has_all(span)),
            _ => false,
        };
        self.store.account(file).held[Layer::Org].is_whole()
            || segment.media.span.as_ref().is_some_and(span_is_here)
    }
}

/// The other renditions that are as small as `layer` and go with the same sound.
pub fn small_siblings<'a>(
    settings: &'a Settings,
    master: &'a Manifest,
    of: &'a Manifest,
    layer: Layer,
) -> impl Iterator<Item = &'a Rendition> {
    let own = master.ladder.iter().find(|rung| rung.playlist.id == of.id);
    master.ladder.iter().filter(move |rung| {
        let same_sound =
            own.is_some_and(|own| own.variant.audio_group.is_some() == rung.variant.audio_group.is_some());
        same_sound && rung.playlist.id != of.id && is_as_small(settings, rung, layer)
    })
}
