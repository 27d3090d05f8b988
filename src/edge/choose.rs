//! Which representation a request gets: one playback, one representation.

use std::sync::Arc;

use http::StatusCode;

use crate::cache::{
    Assignment, Cache, CachedResponse, Peers, Playbacks, PlaylistIndex, Visit, best_stand_in, hold,
    starts_over,
};
use crate::cluster::Loan;
use crate::http::Kind;
use crate::http::range::Wanted;
use crate::policy::serving::{self, Serve, WhyOriginal};
use crate::policy::{Layer, steering};
use crate::request::{RequestContext, RequestedVariant, ServeError};
use crate::store::{Bin, Blob, VersionTag};
use crate::titles::Lookahead;
use crate::transcode::Transcoder;
use crate::upstream::Upstream;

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

/// In bit/s: what a file is taken to need until it has been analysed.
const USUAL_BANDWIDTH: f64 = 3e6;

/// Whether a free viewer gets a resident layer of a file, and not its original over the uplink.
pub fn prefers_layer(upstream: &Upstream, ctx: &RequestContext, bin: Option<&Bin>) -> bool {
    let bandwidth = bin.and_then(|bin| Some(8.0 * bin.len() as f64 / bin.notes().seconds?));
    let route = &ctx.resource.route;
    let headroom = if upstream.is_out_of_reach(route) { 0.0 } else { upstream.uplink.headroom(route, 0.0) };
    steering::prefers_layer(ctx.settings.steer, bandwidth.unwrap_or(USUAL_BANDWIDTH), headroom)
}

pub struct Chooser {
    pub cache: Arc<Cache>,
    pub peers: Arc<Peers>,
    pub playlists: Arc<dyn PlaylistIndex>,
    pub playbacks: Arc<Playbacks>,
    pub transcoder: Arc<Transcoder>,
    pub lookahead: Arc<Lookahead>,
    pub upstream: Arc<Upstream>,
}

impl Chooser {
    pub async fn choose(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
    ) -> Result<Representation, ServeError> {
        let bin = &found.bin;
        let is_video = bin.kind().may_be_video() && found.head.status == StatusCode::OK;
        let sticks = is_video && matches!(ctx.variant, RequestedVariant::Plain) && found.may_transform(ctx);
        let may_borrow =
            sticks && self.peers.cluster.is_some() && !bin.has_whole(Layer::Org) && ctx.may_be_steered();
        let lent = if may_borrow && best_stand_in(ctx, bin).is_none() {
            Box::pin(self.cache.borrower.lent_stand_in(ctx, bin)).await
        } else {
            None
        };
        let visit = self.playbacks.visit_file(ctx, bin, |assigned| {
            if sticks { Some(self.give(ctx, bin, assigned, lent)) } else { assigned }
        });
        let assigned = visit.assigned.filter(|_| sticks);
        if ctx.is_get() {
            self.follow_up(ctx, found, &visit, assigned.is_some_and(|assigned| assigned.tag.is_some()));
        }
        match (&ctx.variant, assigned) {
            (_, Some(Assignment { layer, tag: Some(tag) })) => {
                if visit.chosen_now {
                    Box::pin(self.playbacks.save_choice()).await;
                }
                Ok(point_to(ctx, bin, layer, tag))
            }
            (_, Some(Assignment::FITTED)) => {
                if visit.chosen_now {
                    Box::pin(self.playbacks.save_choice()).await;
                }
                Ok(Representation::Fitted)
            }
            (&RequestedVariant::Versioned(layer, tag), _) => {
                Box::pin(self.pinned_layer(ctx, found, layer, tag)).await
            }
            (&RequestedVariant::Layer(layer), _)
                if layer != Layer::Org && is_video && found.may_transform(ctx) =>
            {
                Box::pin(self.named_layer(ctx, found, layer)).await
            }
            _ => Ok(Representation::Original),
        }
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
                        && self.peers.any_peer_has(ctx, bin.id, assigned.layer)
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
            && !self.playlists.contains(bin)
        {
            return Assignment::FITTED;
        }
        let bar =
            ctx.bar_to_layers().or_else(|| self.playlists.contains(bin).then_some(WhyOriginal::InPlaylist));
        match serving::choose(bar, ctx.settings.layers_floor, |layer| bin.has_whole(layer)) {
            // Another encoding's original, or a peer's layer, may stand in where no layer of its own does.
            Serve::Layer(_) | Serve::Original(WhyOriginal::NoLayer)
                if prefers_layer(&self.upstream, ctx, Some(bin)) =>
            {
                best_stand_in(ctx, bin).or(lent).unwrap_or(Assignment::ORIGINAL)
            }
            _ => Assignment::ORIGINAL,
        }
    }

    /// With the original out of reach, a free viewer who asks for all of it can start over on
    /// a layer.
    pub async fn fall_back(&self, ctx: &RequestContext, found: &CachedResponse) -> Option<Representation> {
        if !starts_over(ctx) || !found.may_transform(ctx) || self.playlists.contains(&found.bin) {
            return None;
        }
        let assigned = match best_stand_in(ctx, &found.bin) {
            Some(assigned) => assigned,
            None => self.cache.borrower.lent_stand_in(ctx, &found.bin).await?,
        };
        self.playbacks.assign(ctx, found.bin.id, |_| Some(assigned));
        self.playbacks.save_choice().await;
        Some(point_to(ctx, &found.bin, assigned.layer, assigned.tag?))
    }

    /// Where the layer cannot be made, the next better one stands in, and at last the original.
    async fn named_layer(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
    ) -> Result<Representation, ServeError> {
        let bin = &found.bin;
        if bin.layer(layer).is_none() {
            let loan = self.cache.borrower.borrow_layer(ctx, bin, layer, None, None).await;
            if let Some((_, rendition)) = loan.and_then(|loan| loan.offer.layer(layer)) {
                return Ok(Representation::PointTo(layer, rendition.tag));
            }
            self.transcoder.make_now(ctx, bin, layer).await?;
        }
        let better = [Layer::Base, Layer::Mid].into_iter().filter(|&other| other >= layer);
        let made = better.into_iter().find_map(|layer| Some((layer, pinned(bin, layer)?.1)));
        Ok(made.map_or(Representation::Original, |(layer, tag)| point_to(ctx, bin, layer, tag)))
    }

    async fn pinned_layer(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
        tag: VersionTag,
    ) -> Result<Representation, ServeError> {
        let bin = &found.bin;
        if found.head.status != StatusCode::OK || !tag.may_be_of(bin.description.version) {
            return Ok(Representation::Gone);
        }
        let is_derived = layer != Layer::Org;
        if is_derived
            && pinned(bin, layer).is_none_or(|(_, own)| own != tag)
            && let Some(loan) = self
                .cache
                .borrower
                .borrow_layer(ctx, bin, layer, Some(tag), ctx.is_get().then_some(ctx.wanted))
                .await
        {
            return Ok(Representation::Lent(layer, loan.into()));
        }
        if is_derived && bin.layer(layer).is_none() && !found.head.directives.no_transform {
            // Encoding is repeatable, so a layer that was evicted may well come out the same.
            self.transcoder.make_now(ctx, bin, layer).await?;
        }
        hold(ctx, bin, layer);
        Ok(pinned(bin, layer)
            .filter(|(_, made)| *made == tag)
            .map_or(Representation::Gone, |(blob, _)| Representation::Layer(blob)))
    }

    /// Starts the background work that a request calls for.
    pub fn follow_up(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        visit: &Visit,
        is_degraded: bool,
    ) {
        let is_segment = (visit.begins || ctx.wanted != Wanted::Whole)
            && self.lookahead.follow_segment(ctx, &found.bin, visit.begins);
        self.cache.renew_pinned(ctx, found);
        if ctx.report.is_some() {
            self.lookahead.follow_report(ctx);
        }
        if visit.begins && !is_segment {
            self.cache.follow_up(ctx, found, is_degraded);
        }
    }
}

fn point_to(ctx: &RequestContext, bin: &Bin, layer: Layer, tag: VersionTag) -> Representation {
    hold(ctx, bin, layer);
    Representation::PointTo(layer, tag)
}
