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
        bin.made(layer).map(|(blob, making)| (blob, making.pin))
    }
}

/// The best layer that plays alone and that a free viewer may be given.
pub fn best_stand_in(ask: &RequestContext, bin: &Bin) -> Option<Assignment> {
    if let Some((_, pin)) = bin.stand_in() {
        return Some(Assignment { layer: Layer::Org, pin: Some(pin) });
    }
    let allowed = Layer::DERIVED.into_iter().filter(|&layer| layer >= ask.settings.layers_floor);
    let mut made = allowed.filter_map(|layer| Some((layer, bin.made(layer)?.1)));
    made.find(|(_, making)| making.form == Container::Mp4)
        .map(|(layer, making)| Assignment { layer, pin: Some(making.pin) })
}

/// Whether a free viewer asks for all of a video, and so could be given a layer instead.
fn starts_over(ask: &RequestContext) -> bool {
    matches!(ask.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX))
        && matches!(ask.wish, RequestedVariant::Plain)
        && !ask.viewer.gets_original
}

pub fn could_start_over(ask: &RequestContext, bin: &Bin) -> bool {
    starts_over(ask) && best_stand_in(ask, bin).is_some()
}

pub fn may_transform(ask: &RequestContext, found: &CachedResponse) -> bool {
    !ask.directives.no_transform && !found.head.directives.no_transform
}

/// The lowest layer that satisfies this request.
pub fn need(ask: &RequestContext) -> Layer {
    let by_tier =
        if ask.viewer.gets_original || ask.directives.no_transform { Layer::Org } else { Layer::Base };
    match ask.wish {
        RequestedVariant::Plain | RequestedVariant::Auto(_) => by_tier,
        // It was the other node that named the original, and not the viewer.
        RequestedVariant::Layer(Layer::Org) if ask.sent_on.is_some() => by_tier,
        RequestedVariant::Pinned(..) | RequestedVariant::View(_) => Layer::Base,
        RequestedVariant::Layer(layer) | RequestedVariant::Part(layer, _) => layer,
    }
}

impl Edge {
    pub(super) async fn choose(
        self: &Arc<Self>,
        ask: &Arc<RequestContext>,
        found: &CachedResponse,
    ) -> Result<Representation, OriginError> {
        let bin = &found.bin;
        let is_video = bin.kind().may_be_video() && found.head.status == StatusCode::OK;
        let sticks = is_video && matches!(ask.wish, RequestedVariant::Plain) && may_transform(ask, found);
        let may_borrow =
            sticks && self.cluster.is_some() && !bin.has_whole(Layer::Org) && ask.may_be_steered();
        let lent = if may_borrow && best_stand_in(ask, bin).is_none() {
            Box::pin(self.lent_stand_in(ask, bin)).await
        } else {
            None
        };
        let visit = self
            .visit(ask, bin.id, |given| if sticks { Some(self.give(ask, bin, given, lent)) } else { given });
        let given = visit.given.filter(|_| sticks);
        if ask.is_get() {
            self.follow_up(ask, found, &visit, given.is_some_and(|given| given.pin.is_some()));
        }
        match (&ask.wish, given) {
            (_, Some(Assignment { layer, pin: Some(pin) })) => {
                if visit.chosen_now {
                    Box::pin(self.save_choice()).await;
                }
                Ok(point_to(ask, bin, layer, pin))
            }
            (_, Some(Assignment::FITTED)) => {
                if visit.chosen_now {
                    Box::pin(self.save_choice()).await;
                }
                Ok(Representation::Fitted)
            }
            (&RequestedVariant::Pinned(layer, pin), _) => {
                Box::pin(self.pinned_layer(ask, found, layer, pin)).await
            }
            (&RequestedVariant::Layer(layer), _)
                if layer != Layer::Org && is_video && may_transform(ask, found) =>
            {
                Box::pin(self.named_layer(ask, found, layer)).await
            }
            _ => Ok(Representation::Original),
        }
    }

    /// Notes a request in its playback, and in the bin's NCC.
    pub(super) fn visit(
        &self,
        ask: &RequestContext,
        id: BinId,
        decide: impl FnOnce(Option<Assignment>) -> Option<Assignment>,
    ) -> Visit {
        let visit = self.playbacks.visit(ask, id, decide);
        if ask.is_get() && matches!(ask.wish, RequestedVariant::Plain) {
            self.deliver_file(ask, id);
        }
        if visit.begins || visit.share > 0.0 {
            self.store.request(id, need(ask), ask.viewer.weight, visit.share * self.share_of(ask, id));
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
        ask: &RequestContext,
        bin: &Bin,
        so_far: Option<Assignment>,
        lent: Option<Assignment>,
    ) -> Assignment {
        let lost = |given: &Assignment| {
            given.pin.is_some_and(|pin| {
                let at_a_peer = || {
                    given.layer != Layer::Org
                        && pin.may_be_of(bin.description.version)
                        && self.any_peer_has(ask, bin.id, given.layer)
                };
                pinned(bin, given.layer).is_none_or(|(_, own)| own != pin) && !at_a_peer()
            })
        };
        let is_over =
            |given: &Assignment| lost(given) || (*given == Assignment::FITTED && !ask.settings.auto_plain);
        if let Some(given) = so_far.filter(|given| !(ask.wanted.is_from_start() && is_over(given))) {
            return given;
        }
        if ask.settings.auto_plain
            && ask.may_be_steered()
            && bin.kind() == Kind::Video
            && !self.is_in_playlist(bin)
        {
            return Assignment::FITTED;
        }
        let steerable = ask.may_be_steered() && !bin.has_whole(Layer::Org);
        let stand_in = steerable.then(|| best_stand_in(ask, bin).or(lent)).flatten();
        stand_in.filter(|_| !self.is_in_playlist(bin)).unwrap_or(Assignment::ORIGINAL)
    }

    /// With the original out of reach, a free viewer who asks for all of it can start over on
    /// a layer.
    pub(super) async fn fall_back(
        self: &Arc<Self>,
        ask: &RequestContext,
        found: &CachedResponse,
    ) -> Option<Representation> {
        if !starts_over(ask) || !may_transform(ask, found) || self.is_in_playlist(&found.bin) {
            return None;
        }
        let given = match best_stand_in(ask, &found.bin) {
            Some(given) => given,
            None => self.lent_stand_in(ask, &found.bin).await?,
        };
        self.playbacks.visit(ask, found.bin.id, |_| Some(given));
        self.save_choice().await;
        Some(point_to(ask, &found.bin, given.layer, given.pin?))
    }

    /// Starts the background work that a request calls for.
    pub(super) fn follow_up(
        self: &Arc<Self>,
        ask: &Arc<RequestContext>,
        found: &CachedResponse,
        visit: &Visit,
        degraded: bool,
    ) {
        let bin = &found.bin;
        if (visit.begins || ask.wanted != Wanted::Whole) && self.follow_segment(ask, bin, visit.begins) {
            return;
        }
        if !visit.begins || !bin.kind().may_be_video() {
            return;
        }
        let first_viewer = matches!(
            found.trail,
            CacheStatus::Fetched { collapsed: false, .. } | CacheStatus::Borrowed { collapsed: false }
        );
        let wants_original = match bin.layer(Layer::Org) {
            Some(original) if original.is_whole() => return self.consider_layers(bin),
            _ if degraded => self.store.deserves_original(bin),
            Some(_) => !first_viewer && self.store.could_hold(bin.len()),
            None => false,
        };
        if wants_original && self.holder(ask).is_none() {
            self.complete_later(ask, bin);
        }
    }

    /// Where the layer cannot be made, the next better one stands in, and at last the original.
    async fn named_layer(
        self: &Arc<Self>,
        ask: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
    ) -> Result<Representation, OriginError> {
        let bin = &found.bin;
        if bin.layer(layer).is_none() {
            let loan = self.borrow_layer(ask, bin, layer, None, None).await;
            if let Some((_, making)) = loan.and_then(|loan| loan.offer.layer(layer)) {
                return Ok(Representation::PointTo(layer, making.pin));
            }
            self.make_now(ask, bin, layer).await?;
        }
        let better = [Layer::Base, Layer::Mid].into_iter().filter(|&other| other >= layer);
        let made = better.into_iter().find_map(|layer| Some((layer, pinned(bin, layer)?.1)));
        Ok(made.map_or(Representation::Original, |(layer, pin)| point_to(ask, bin, layer, pin)))
    }

    async fn pinned_layer(
        self: &Arc<Self>,
        ask: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
        pin: VersionTag,
    ) -> Result<Representation, OriginError> {
        let bin = &found.bin;
        if found.head.status != StatusCode::OK || !pin.may_be_of(bin.description.version) {
            return Ok(Representation::Gone);
        }
        let is_derived = layer != Layer::Org;
        if is_derived
            && pinned(bin, layer).is_none_or(|(_, own)| own != pin)
            && let Some(loan) =
                self.borrow_layer(ask, bin, layer, Some(pin), ask.is_get().then_some(ask.wanted)).await
        {
            return Ok(Representation::Lent(layer, loan.into()));
        }
        if is_derived && bin.layer(layer).is_none() && !found.head.directives.no_transform {
            // Encoding is repeatable, so a layer that was shed may well come out the same.
            self.make_now(ask, bin, layer).await?;
        }
        hold(ask, bin, layer);
        Ok(pinned(bin, layer)
            .filter(|(_, made)| *made == pin)
            .map_or(Representation::Gone, |(blob, _)| Representation::Layer(blob)))
    }
}

fn point_to(ask: &RequestContext, bin: &Bin, layer: Layer, pin: VersionTag) -> Representation {
    hold(ask, bin, layer);
    Representation::PointTo(layer, pin)
}

/// One who takes the whole layer in one answer holds it open, and needs no more.
pub fn hold(ask: &RequestContext, bin: &Bin, layer: Layer) {
    if ask.request.headers().contains_key(header::RANGE) {
        bin.hold(layer, HOLD);
    }
}
