//! `?vedge=auto`: a stored layer if one fits the device and the link, and else a live encode.

mod capacity;
mod links;
mod source;
mod stream;

use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode};

pub use capacity::{LiveCapacity, LiveCounts};
pub use links::LinkHistory;

use super::Edge;
use super::ask::{RedirectedBy, RequestContext};
use super::choose::{Representation, hold, may_transform};
use super::find::{CachedResponse, LookupResult, Recency};
use super::playbacks::Assignment;
use super::send::{pinned_params, redirect};
use super::trail::CacheStatus;
use super::wish::{AutoParams, FIT_PARAM, RequestedVariant};
use crate::adapt::{self, Baseline, StoredLayer, Viewing};
use crate::http::range::Wanted;
use crate::http::{Response, text_response};
use crate::policy::Layer;
use crate::store::VersionTag;
use crate::upstream::{OriginError, RateLimits};

/// One request for a fitted stream.
struct Fitting<'a> {
    edge: &'a Arc<Edge>,
    ctx: &'a Arc<RequestContext>,
    found: &'a CachedResponse,
    auto: AutoParams,
    viewing: Viewing,
    cell: String,
    link: Baseline,
}

impl Edge {
    pub(super) async fn serve_auto(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        auto: AutoParams,
        recency: Recency,
    ) -> Result<Response, OriginError> {
        let mut inner = ctx.about(ctx.resource.clone(), Wanted::Span(0, 1), RateLimits::default());
        Arc::get_mut(&mut inner).into_iter().for_each(|inner| inner.variant = RequestedVariant::Auto(auto));
        let found = match self.find(&inner, recency).await? {
            LookupResult::Bin(found) if found.head.status == StatusCode::OK => found,
            LookupResult::Bin(refusal) => return self.send(ctx, &refusal, Representation::Original).await,
            LookupResult::Response(refusal) if !refusal.status().is_success() => return Ok(refusal),
            LookupResult::Response(unstored) => {
                return Ok(redirect(
                    &ctx.derive(ctx.sent_target(), "vedge=org"),
                    unstored.headers(),
                    CacheStatus::Passed("auto"),
                    Layer::Org,
                ));
            }
        };
        let mut viewing = Viewing::of(ctx.request.headers(), &ctx.settings.devices);
        viewing.most = [viewing.most, auto.most_kbps.map(|kbps| f64::from(kbps) * 1e3)]
            .into_iter()
            .flatten()
            .reduce(f64::min);
        let cell = links::cell_of(ctx);
        let link = self.baseline(ctx, &cell, viewing.downlink);
        let mut response =
            Fitting { edge: self, ctx, found: &found, auto, viewing, cell, link }.response().await?;
        response
            .headers_mut()
            .insert(HeaderName::from_static("accept-ch"), HeaderValue::from_static(Viewing::HINTS));
        Ok(response)
    }
}

impl Fitting<'_> {
    async fn response(&self) -> Result<Response, OriginError> {
        let Fitting { edge, ctx, found, .. } = *self;
        let is_fittable =
            found.bin.kind().may_be_video() && may_transform(ctx, found) && !edge.is_in_playlist(&found.bin);
        if !is_fittable {
            return Ok(self.lead_to(Assignment::ORIGINAL));
        }
        if self.auto.segment.is_none() {
            let visit = edge.visit(ctx, found.bin.id, |assigned| assigned);
            edge.follow_up(
                ctx,
                found,
                &visit,
                found.bin.made(Layer::Base).is_some() && !found.bin.has_whole(Layer::Org),
            );
        }
        let is_whole = self.auto.start == 0.0 && self.auto.segment.is_none();
        if let Some(assigned) = self.earlier_assignment().filter(|_| is_whole) {
            return Ok(self.lead_to(assigned));
        }
        if !ctx.wanted.is_from_start() {
            return Ok(text_response(
                StatusCode::RANGE_NOT_SATISFIABLE,
                "a live stream has no ranges: ask again with vedge_t=SECONDS",
            ));
        }
        let Some(mut survey) = self.survey().await? else { return Ok(self.lead_to(Assignment::ORIGINAL)) };
        if self.auto.start >= survey.seconds {
            return Ok(text_response(
                StatusCode::BAD_REQUEST,
                format!("vedge_t lies past the video's end, at {:.1} s", survey.seconds),
            ));
        }
        let side = |size: crate::analysis::Size| self.auto.segment.map_or(size.shorter_side(), usize::from);
        let encode = match adapt::choose(&survey.stored, &self.viewing, self.link) {
            Some(adapt::Fit::Stored(layer)) if is_whole => return self.settle_on(layer).await,
            Some(adapt::Fit::Live(encode)) if self.auto.segment.is_none() => Some(encode),
            // A file cannot begin anywhere but at its start.
            Some(adapt::Fit::Stored(layer)) if self.auto.segment.is_none() => {
                let size = survey.stored.iter().find(|one| one.layer == layer).map(|one| one.size);
                size.and_then(|size| {
                    adapt::encode(&survey.stored, &self.viewing, side(size), self.link.typical)
                })
            }
            _ => adapt::encode(&survey.stored, &self.viewing, side(survey.stored[0].size), self.link.typical),
        };
        let live = match encode {
            Some(encode) => self.stream(encode, &mut survey).await,
            None => None,
        };
        match live {
            Some(response) => Ok(response),
            None => self.without_encoding(&survey.stored).await,
        }
    }

    /// The box has no room for another encode, or it failed.
    async fn without_encoding(&self, stored: &[StoredLayer]) -> Result<Response, OriginError> {
        let Fitting { edge, ctx, found, .. } = *self;
        if self.auto.segment.is_some() {
            return Ok(text_response(
                StatusCode::SERVICE_UNAVAILABLE,
                "this segment cannot be encoded just now",
            ));
        }
        let may_move = ctx.redirected_by.is_none() && ctx.can_move();
        if let Some(url) =
            edge.cluster.as_ref().filter(|_| may_move).and_then(|cluster| cluster.spare_encoder()?.url())
        {
            let own = format!("{}&{}", self.auto.params(), RedirectedBy::Entry.param());
            return Ok(redirect(
                &(url + &ctx.derive(ctx.sent_target(), &own)),
                &found.fields(ctx),
                CacheStatus::SentOn,
                Layer::Org,
            ));
        }
        let allowed: Vec<StoredLayer> =
            stored.iter().copied().filter(|one| one.layer >= ctx.settings.layers_floor).collect();
        match adapt::nearest(&allowed, &self.viewing, self.link) {
            Some(layer) => self.settle_on(layer).await,
            None => {
                let has_room_for_mid = self.viewing.shrink(stored[0].size).shorter_side()
                    >= stored[0].size.fit(ctx.settings.mid_height.0 as usize).shorter_side();
                let layer = if has_room_for_mid { Layer::Mid } else { Layer::Base };
                Ok(self.redirect(&format!("vedge={layer}"), layer))
            }
        }
    }

    /// A device or a cell of its own makes it another playback.
    fn playback(&self) -> crate::policy::BinId {
        self.found.bin.id.child(&format!("auto {} {}", self.cell, self.viewing.needs()))
    }

    /// The stored layer that this playback was led to, unless that has gone and it can start over.
    fn earlier_assignment(&self) -> Option<Assignment> {
        let assigned = self.edge.playbacks.visit(self.ctx, self.playback(), |assigned| assigned).assigned?;
        let is_there = assigned
            .tag
            .map_or(self.found.bin.has_whole(Layer::Org), |tag| Some(tag) == self.tag_of(assigned.layer));
        (is_there || !self.ctx.wanted.is_from_start()).then_some(assigned)
    }

    fn tag_of(&self, layer: Layer) -> Option<VersionTag> {
        self.found.bin.made(layer).map(|(_, rendition)| rendition.tag)
    }

    async fn settle_on(&self, layer: Layer) -> Result<Response, OriginError> {
        let assigned =
            self.tag_of(layer).map_or(Assignment::ORIGINAL, |tag| Assignment { layer, tag: Some(tag) });
        self.edge.playbacks.visit(self.ctx, self.playback(), |_| Some(assigned));
        self.edge.save_choice().await;
        Ok(self.lead_to(assigned))
    }

    fn lead_to(&self, Assignment { layer, tag }: Assignment) -> Response {
        hold(self.ctx, &self.found.bin, layer);
        self.redirect(&tag.map_or("vedge=org".to_owned(), |tag| pinned_params(layer, tag)), layer)
    }

    fn redirect(&self, own: &str, layer: Layer) -> Response {
        let Fitting { ctx, found, .. } = *self;
        // A browser starts there by itself.
        let start = if self.auto.start > 0.0 { format!("#t={}", self.auto.start) } else { String::new() };
        let location = ctx.derive(ctx.sent_target(), &format!("{own}&{FIT_PARAM}=1")) + &start;
        redirect(&location, &found.fields(ctx), found.cache_status, layer)
    }
}
