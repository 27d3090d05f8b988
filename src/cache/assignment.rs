//! The representation that a plain URL leads a viewer to, and the layers that could be it.

use http::header;

use crate::cluster::Offer;
use crate::http::range::Wanted;
use crate::policy::Layer;
use crate::policy::serving::{self, Serve};
use crate::request::{RequestContext, RequestedVariant};
use crate::store::{Bin, Container, VersionTag};

/// The representation that a plain URL has led a viewer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assignment {
    pub layer: Layer,
    pub tag: Option<VersionTag>,
}

impl Assignment {
    pub const ORIGINAL: Assignment = Assignment { layer: Layer::Org, tag: None };
    /// Whatever `?vedge=auto` leads to.
    pub const FITTED: Assignment = Assignment { layer: Layer::Base, tag: None };
}

/// After a request for a range of a layer, it is spared from eviction for this many seconds.
/// Players that read by ranges come back well within that.
const HOLD: u32 = 120;

/// The best layer that plays alone and that a free viewer may be given.
pub fn best_stand_in(ctx: &RequestContext, bin: &Bin) -> Option<Assignment> {
    if let Some((_, tag)) = bin.stand_in() {
        return Some(Assignment { layer: Layer::Org, tag: Some(tag) });
    }
    let playable =
        |layer| bin.made(layer).map(|(_, made)| made).filter(|made| made.container == Container::Mp4);
    match serving::choose(None, ctx.settings.layers_floor, |layer| playable(layer).is_some()) {
        Serve::Layer(layer) => Some(Assignment { layer, tag: Some(playable(layer)?.tag) }),
        Serve::Original(_) => None,
    }
}

/// Whether a free viewer asks for all of a video, and so could be given a layer instead.
pub fn starts_over(ctx: &RequestContext) -> bool {
    matches!(ctx.wanted, Wanted::Whole | Wanted::Span(0, u64::MAX))
        && matches!(ctx.variant, RequestedVariant::Plain)
        && !ctx.viewer.gets_original
}

pub fn could_start_over(ctx: &RequestContext, bin: &Bin) -> bool {
    starts_over(ctx) && best_stand_in(ctx, bin).is_some()
}

/// The lowest layer that satisfies this request.
pub fn need(ctx: &RequestContext) -> Layer {
    let by_tier =
        if ctx.viewer.gets_original || ctx.directives.no_transform { Layer::Org } else { Layer::Base };
    match ctx.variant {
        RequestedVariant::Plain | RequestedVariant::Auto(_) => by_tier,
        // It was the other node that named the original, and not the viewer.
        RequestedVariant::Layer(Layer::Org) if ctx.redirected_by.is_some() => by_tier,
        RequestedVariant::Versioned(..) | RequestedVariant::View(_) => Layer::Base,
        RequestedVariant::Layer(layer) | RequestedVariant::Part(layer, _) => layer,
    }
}

/// Keeps a layer from eviction between range requests. A request for the whole holds the blob open anyway.
pub fn hold(ctx: &RequestContext, bin: &Bin, layer: Layer) {
    if ctx.request.headers().contains_key(header::RANGE) {
        bin.hold(layer, HOLD);
    }
}

/// The layers that would serve a request.
pub fn acceptable(ctx: &RequestContext) -> Vec<Layer> {
    let may_be_steered = !ctx.internal && ctx.may_be_steered();
    let fits = |layer: &Layer| match ctx.variant {
        _ if *layer == Layer::Org => true,
        RequestedVariant::View(_) | RequestedVariant::Auto(_) => true,
        RequestedVariant::Plain => may_be_steered && *layer >= ctx.settings.layers_floor,
        RequestedVariant::Layer(named)
        | RequestedVariant::Versioned(named, _)
        | RequestedVariant::Part(named, _) => *layer == named,
    };
    Layer::BEST_FIRST.into_iter().filter(fits).collect()
}

/// The layers in an offer that a free viewer may be given, the best first.
pub fn stand_ins<'a>(ctx: &'a RequestContext, offer: &'a Offer) -> impl Iterator<Item = Assignment> + 'a {
    let plays_alone = !offer.in_playlist && !offer.head.directives.no_transform;
    Layer::DERIVED
        .into_iter()
        .filter(move |&layer| plays_alone && layer >= ctx.settings.layers_floor)
        .filter_map(|layer| {
            let (_, rendition) =
                offer.layer(layer).filter(|(_, rendition)| rendition.container == Container::Mp4)?;
            Some(Assignment { layer, tag: Some(rendition.tag) })
        })
}
