//! Which representation a request gets: one playback, one representation.

use std::sync::Arc;

use http::{StatusCode, header};

use super::Edge;
use super::ask::RequestContext;
use super::find::CachedResponse;
use super::playbacks::{Assignment, Visit};
use super::trail::CacheStatus;
use super::wish::RequestedVariant;
use crate::cluster::Loan;
use crate::http::Kind;
use crate::http::range::Wanted;
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Blob, Container, VersionTag};
use crate::system::run_blocking;
use crate::upstream::OriginError;

/// After a request for a range of a layer, it is spared from eviction for this many seconds.
/// Players that read by ranges come back well within that.
const HOLD: u32 = 120;

pub enum Representation {
    Original,
    /// A redirect to the pinned URL.
    PointTo(Layer, VersionTag),
    /// The bytes that a pinned URL names.
    Layer(Arc<Blob>),
    /// The same, from a peer.
    Lent(Layer, Box<Loan>),
    /// A redirect to `?vedge=auto`.
    Fitted,
    /// Those bytes no longer exist.
    Gone,
}

fn pinned(bin: &Bin, layer: Layer) -> Option<(Arc<Blob>, VersionTag)> {
    if layer == Layer::Org {
        bin.stand_in()
    } else {
        bin.made(layer).map(|(blob, rendition)| (blob, rendition.tag))
    }
}

/// The best layer that plays alone and that a free viewer may be given.
pub fn best_stand_in(ctx: &RequestContext, bin: &Bin) -> Option<Assignment> {
    if let Some((_, tag)) = bin.stand_in() {
        return Some(Assignment { layer: Layer::Org, tag: Some(tag) });
    }
    let allowed = Layer::DERIVED.into_iter().filter(|&layer| layer >= ctx.settings.layers_floor);
    let mut made = allowed.filter_map(|layer| Some((layer, bin.made(layer)?.1)));
    made.find(|(_, rendition)| rendition.container == Container::Mp4)
        .map(|(layer, rendition)| Assignment { layer, tag: Some(rendition.tag) })
}

/// Whether a free viewer asks for all of a video, and so could be given a layer instead.
fn starts_over(ctx: &RequestContext) -> bool {
    matches!(ctx.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX))
        && matches!(ctx.variant, RequestedVariant::Plain)
        && !ctx.viewer.gets_original
}

pub fn could_start_over(ctx: &RequestContext, bin: &Bin) -> bool {
    starts_over(ctx) && best_stand_in(ctx, bin).is_some()
}

pub fn may_transform(ctx: &RequestContext, found: &CachedResponse) -> bool {
    !ctx.directives.no_transform && !found.head.directives.no_transform
}

/// The lowest layer that satisfies this request.
pub fn need(ctx: &RequestContext) -> Layer {
    let by_tier =
        if ctx.viewer.gets_original || ctx.directives.no_transform { Layer::Org } else { Layer::Base };
    match ctx.variant {
        RequestedVariant::Plain | RequestedVariant::Auto(_) => by_tier,
        // It was the other node that named the original, and not the viewer.
        RequestedVariant::Layer(Layer::Org) if ctx.redirected_by.is_some() => by_tier,
        RequestedVariant::Pinned(..) | RequestedVariant::View(_) => Layer::Base,
        RequestedVariant::Layer(layer) | RequestedVariant::Part(layer, _) => layer,
    }
}

impl Edge {
    pub(super) async fn choose(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
    ) -> Result<Representation, OriginError> {
        let bin = &found.bin;
        let is_video = bin.kind().may_be_video() && found.head.status == StatusCode::OK;
        let sticks = is_video && matches!(ctx.variant, RequestedVariant::Plain) && may_transform(ctx, found);
        let may_borrow =
            sticks && self.cluster.is_some() && !bin.has_whole(Layer::Org) && ctx.may_be_steered();
        let lent = if may_borrow && best_stand_in(ctx, bin).is_none() {
            Box::pin(self.lent_stand_in(ctx, bin)).await
        } else {
            None
        };
        let visit = self.visit(ctx, bin.id, |assigned| {
            if sticks { Some(self.give(ctx, bin, assigned, lent)) } else { assigned }
        });
        let assigned = visit.assigned.filter(|_| sticks);
        if ctx.is_get() {
            self.follow_up(ctx, found, &visit, assigned.is_some_and(|assigned| assigned.tag.is_some()));
        }
        match (&ctx.variant, assigned) {
            (_, Some(Assignment { layer, tag: Some(tag) })) => {
                if visit.chosen_now {
                    Box::pin(self.save_choice()).await;
                }
                Ok(point_to(ctx, bin, layer, tag))
            }
            (_, Some(Assignment::FITTED)) => {
                if visit.chosen_now {
                    Box::pin(self.save_choice()).await;
                }
                Ok(Representation::Fitted)
            }
            (&RequestedVariant::Pinned(layer, tag), _) => {
                Box::pin(self.pinned_layer(ctx, found, layer, tag)).await
            }
            (&RequestedVariant::Layer(layer), _)
                if layer != Layer::Org && is_video && may_transform(ctx, found) =>
            {
                Box::pin(self.named_layer(ctx, found, layer)).await
            }
            _ => Ok(Representation::Original),
        }
    }

    /// Notes a request in its playback, and in the bin's NCC.
    pub(super) fn visit(
        &self,
        ctx: &RequestContext,
        id: BinId,
        decide: impl FnOnce(Option<Assignment>) -> Option<Assignment>,
    ) -> Visit {
        let visit = self.playbacks.visit(ctx, id, decide);
        if ctx.is_get() && matches!(ctx.variant, RequestedVariant::Plain) {
            self.deliver_file(ctx, id);
        }
        if visit.begins || visit.share > 0.0 {
            self.store.request(id, need(ctx), ctx.viewer.weight, visit.share * self.share_of(ctx, id));
        }
        visit
    }

    /// A viewer whose layer is forgotten in a crash would get ranges of the original, so this
    /// choice alone does not wait for the next batch.
    pub(super) async fn save_choice(self: &Arc<Self>) {
        let edge = self.clone();
        run_blocking(move || edge.playbacks.save(&edge.store)).await;
    }

    /// What a plain URL leads to, given what it has led this viewer to so far, and the layer that
    /// a peer would lend.
    fn give(
        &self,
        ctx: &RequestContext,
        bin: &Bin,
        so_far: Option<Assignment>,
        lent: Option<Assignment>,
    ) -> Assignment {
        let lost = |assigned: &Assignment| {
            assigned.tag.is_some_and(|tag| {
                let at_a_peer = || {
                    assigned.layer != Layer::Org
                        && tag.may_be_of(bin.description.version)
                        && self.any_peer_has(ctx, bin.id, assigned.layer)
                };
                pinned(bin, assigned.layer).is_none_or(|(_, own)| own != tag) && !at_a_peer()
            })
        };
        let is_over = |assigned: &Assignment| {
            lost(assigned) || (*assigned == Assignment::FITTED && !ctx.settings.auto_plain)
        };
        if let Some(assigned) = so_far.filter(|assigned| !(ctx.wanted.is_from_start() && is_over(assigned))) {
            return assigned;
        }
        if ctx.settings.auto_plain
            && ctx.may_be_steered()
            && bin.kind() == Kind::Video
            && !self.is_in_playlist(bin)
        {
            return Assignment::FITTED;
        }
        let steerable = ctx.may_be_steered() && !bin.has_whole(Layer::Org);
        let stand_in = steerable.then(|| best_stand_in(ctx, bin).or(lent)).flatten();
        stand_in.filter(|_| !self.is_in_playlist(bin)).unwrap_or(Assignment::ORIGINAL)
    }

    /// With the original out of reach, a free viewer who asks for all of it can start over on
    /// a layer.
    pub(super) async fn fall_back(
        self: &Arc<Self>,
        ctx: &RequestContext,
        found: &CachedResponse,
    ) -> Option<Representation> {
        if !starts_over(ctx) || !may_transform(ctx, found) || self.is_in_playlist(&found.bin) {
            return None;
        }
        let assigned = match best_stand_in(ctx, &found.bin) {
            Some(assigned) => assigned,
            None => self.lent_stand_in(ctx, &found.bin).await?,
        };
        self.playbacks.visit(ctx, found.bin.id, |_| Some(assigned));
        self.save_choice().await;
        Some(point_to(ctx, &found.bin, assigned.layer, assigned.tag?))
    }

    /// Starts the background work that a request calls for.
    pub(super) fn follow_up(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        visit: &Visit,
        degraded: bool,
    ) {
        let bin = &found.bin;
        if (visit.begins || ctx.wanted != Wanted::Whole) && self.follow_segment(ctx, bin, visit.begins) {
            return;
        }
        if !visit.begins || !bin.kind().may_be_video() {
            return;
        }
        let first_viewer = matches!(
            found.cache_status,
            CacheStatus::Fetched { collapsed: false, .. } | CacheStatus::Borrowed { collapsed: false }
        );
        let wants_original = match bin.layer(Layer::Org) {
            Some(original) if original.is_whole() => return self.consider_layers(bin),
            _ if degraded => self.store.deserves_original(bin),
            Some(_) => !first_viewer && self.store.could_hold(bin.len()),
            None => false,
        };
        if wants_original && self.holder(ctx).is_none() {
            self.complete_later(ctx, bin);
        }
    }

    /// Where the layer cannot be made, the next better one stands in, and at last the original.
    async fn named_layer(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
    ) -> Result<Representation, OriginError> {
        let bin = &found.bin;
        if bin.layer(layer).is_none() {
            let loan = self.borrow_layer(ctx, bin, layer, None, None).await;
            if let Some((_, rendition)) = loan.and_then(|loan| loan.offer.layer(layer)) {
                return Ok(Representation::PointTo(layer, rendition.tag));
            }
            self.make_now(ctx, bin, layer).await?;
        }
        let better = [Layer::Base, Layer::Mid].into_iter().filter(|&other| other >= layer);
        let made = better.into_iter().find_map(|layer| Some((layer, pinned(bin, layer)?.1)));
        Ok(made.map_or(Representation::Original, |(layer, tag)| point_to(ctx, bin, layer, tag)))
    }

    async fn pinned_layer(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
        tag: VersionTag,
    ) -> Result<Representation, OriginError> {
        let bin = &found.bin;
        if found.head.status != StatusCode::OK || !tag.may_be_of(bin.description.version) {
            return Ok(Representation::Gone);
        }
        let is_derived = layer != Layer::Org;
        if is_derived
            && pinned(bin, layer).is_none_or(|(_, own)| own != tag)
            && let Some(loan) =
                self.borrow_layer(ctx, bin, layer, Some(tag), ctx.is_get().then_some(ctx.wanted)).await
        {
            return Ok(Representation::Lent(layer, loan.into()));
        }
        if is_derived && bin.layer(layer).is_none() && !found.head.directives.no_transform {
            // Encoding is repeatable, so a layer that was shed may well come out the same.
            self.make_now(ctx, bin, layer).await?;
        }
        hold(ctx, bin, layer);
        Ok(pinned(bin, layer)
            .filter(|(_, made)| *made == tag)
            .map_or(Representation::Gone, |(blob, _)| Representation::Layer(blob)))
    }
}

fn point_to(ctx: &RequestContext, bin: &Bin, layer: Layer, tag: VersionTag) -> Representation {
    hold(ctx, bin, layer);
    Representation::PointTo(layer, tag)
}

/// One who takes the whole layer in one answer holds it open, and needs no more.
pub fn hold(ctx: &RequestContext, bin: &Bin, layer: Layer) {
    if ctx.request.headers().contains_key(header::RANGE) {
        bin.hold(layer, HOLD);
    }
}
