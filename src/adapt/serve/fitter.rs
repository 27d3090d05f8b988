//! `?vedge=auto`: a stored layer if one fits the device and the link, and else a live encode.

use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode};

use super::capacity::LiveCapacity;
use super::fitting::Fitting;
use super::links::{LinkHistory, cell_of};
use super::source::survey;
use super::stream::start_stream;
use crate::adapt::device::Viewing;
use crate::adapt::fit::{Fit, StoredLayer, choose_fit, nearest_layer, plan_encode};
use crate::analysis::Size;
use crate::cache::{
    Assignment, Cache, CacheStatus, LookupResult, PassReason, Peers, Playbacks, PlaylistIndex, Recency,
    redirect,
};
use crate::http::{Response, text_response};
use crate::policy::Layer;
use crate::request::{AutoParams, RedirectedBy, RequestContext, ServeError};
use crate::store::Store;

pub struct Fitter {
    pub cache: Arc<Cache>,
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub playlists: Arc<dyn PlaylistIndex>,
    pub playbacks: Arc<Playbacks>,
    pub capacity: Arc<LiveCapacity>,
    pub links: Arc<LinkHistory>,
}

impl Fitter {
    pub async fn serve_auto(
        &self,
        ctx: &Arc<RequestContext>,
        auto: AutoParams,
        recency: Recency,
    ) -> Result<Response, ServeError> {
        let found = match self.cache.find_source(ctx, recency).await? {
            LookupResult::Bin(found) if found.head.status == StatusCode::OK => found,
            LookupResult::Bin(refusal) => return Ok(self.cache.send_original(ctx, &refusal).await?),
            LookupResult::Response(refusal) if !refusal.status().is_success() => return Ok(refusal),
            LookupResult::Response(unstored) => {
                return Ok(redirect(
                    &ctx.derive(ctx.sent_target(), "vedge=org"),
                    unstored.headers(),
                    CacheStatus::Passed(PassReason::Auto),
                    Layer::Org,
                ));
            }
        };
        let mut viewing = Viewing::of(ctx.request.headers(), &ctx.settings.devices);
        viewing.most = [viewing.most, auto.most_kbps.map(|kbps| f64::from(kbps) * 1e3)]
            .into_iter()
            .flatten()
            .reduce(f64::min);
        let cell = cell_of(ctx);
        let link = self.links.baseline(ctx, &cell, viewing.downlink);
        let Fitter { cache, capacity, links, .. } = self;
        let fit = Fitting {
            store: &self.store,
            cache,
            capacity,
            links,
            ctx,
            found: &found,
            auto,
            viewing,
            cell,
            link,
        };
        let mut response = self.respond(&fit).await?;
        response
            .headers_mut()
            .insert(HeaderName::from_static("accept-ch"), HeaderValue::from_static(Viewing::HINTS));
        Ok(response)
    }

    async fn respond(&self, fit: &Fitting<'_>) -> Result<Response, ServeError> {
        let Fitting { ctx, found, .. } = *fit;
        let is_fittable = found.bin.kind().may_be_video()
            && found.may_transform(ctx)
            && !self.playlists.contains(&found.bin);
        if !is_fittable {
            return Ok(fit.lead_to(Assignment::ORIGINAL));
        }
        if fit.auto.segment.is_none() && self.playbacks.visit(ctx, found.bin.id, |assigned| assigned).begins {
            let is_degraded = found.bin.made(Layer::Base).is_some() && !found.bin.has_whole(Layer::Org);
            self.cache.follow_up(ctx, found, is_degraded);
        }
        let is_whole = fit.auto.start == 0.0 && fit.auto.segment.is_none();
        if let Some(assigned) = self.earlier_assignment(fit).filter(|_| is_whole) {
            return Ok(fit.lead_to(assigned));
        }
        if !ctx.wanted.is_from_start() {
            return Ok(text_response(
                StatusCode::RANGE_NOT_SATISFIABLE,
                "a live stream has no ranges: ask again with vedge_t=SECONDS",
            ));
        }
        let Some(mut sources) = survey(fit).await? else { return Ok(fit.lead_to(Assignment::ORIGINAL)) };
        if fit.auto.start >= sources.seconds {
            return Ok(text_response(
                StatusCode::BAD_REQUEST,
                format!("vedge_t lies past the video's end, at {:.1} s", sources.seconds),
            ));
        }
        let side = |size: Size| fit.auto.segment.map_or(size.shorter_side(), usize::from);
        let encode = match choose_fit(&sources.stored, &fit.viewing, fit.link) {
            Some(Fit::Stored(layer)) if is_whole => return self.settle_on(fit, layer).await,
            Some(Fit::Live(encode)) if fit.auto.segment.is_none() => Some(encode),
            // A file cannot begin anywhere but at its start.
            Some(Fit::Stored(layer)) if fit.auto.segment.is_none() => {
                let size = sources.stored.iter().find(|one| one.layer == layer).map(|one| one.size);
                size.and_then(|size| plan_encode(&sources.stored, &fit.viewing, side(size), fit.link.typical))
            }
            _ => plan_encode(&sources.stored, &fit.viewing, side(sources.stored[0].size), fit.link.typical),
        };
        let live = match encode {
            Some(encode) => start_stream(fit, encode, &mut sources).await,
            None => None,
        };
        match live {
            Some(response) => Ok(response),
            None => self.without_encoding(fit, &sources.stored).await,
        }
    }

    /// The box has no room for another encode, or it failed.
    async fn without_encoding(
        &self,
        fit: &Fitting<'_>,
        stored: &[StoredLayer],
    ) -> Result<Response, ServeError> {
        let Fitting { ctx, found, .. } = *fit;
        if fit.auto.segment.is_some() {
            return Ok(text_response(
                StatusCode::SERVICE_UNAVAILABLE,
                "this segment cannot be encoded just now",
            ));
        }
        let may_move = ctx.redirected_by.is_none() && ctx.can_move();
        if let Some(url) = self
            .peers
            .cluster
            .as_ref()
            .filter(|_| may_move)
            .and_then(|cluster| cluster.placer.spare_encoder()?.url())
        {
            let own = format!("{}&{}", fit.auto.params(), RedirectedBy::Entry.param());
            return Ok(redirect(
                &(url + &ctx.derive(ctx.sent_target(), &own)),
                &found.fields(ctx),
                CacheStatus::SentOn,
                Layer::Org,
            ));
        }
        let allowed: Vec<StoredLayer> =
            stored.iter().copied().filter(|one| one.layer >= ctx.settings.layers_floor).collect();
        match nearest_layer(&allowed, &fit.viewing, fit.link) {
            Some(layer) => self.settle_on(fit, layer).await,
            None => {
                let has_room_for_mid = fit.viewing.shrink(stored[0].size).shorter_side()
                    >= stored[0].size.fit(ctx.settings.mid_height.0 as usize).shorter_side();
                let layer = if has_room_for_mid { Layer::Mid } else { Layer::Base };
                Ok(fit.redirect(&format!("vedge={layer}"), layer))
            }
        }
    }

    /// The stored layer that this playback was led to, unless that has gone and it can start over.
    fn earlier_assignment(&self, fit: &Fitting<'_>) -> Option<Assignment> {
        let assigned = self.playbacks.assign(fit.ctx, fit.playback(), |assigned| assigned).assigned?;
        let is_there = assigned
            .tag
            .map_or(fit.found.bin.has_whole(Layer::Org), |tag| Some(tag) == fit.tag_of(assigned.layer));
        (is_there || !fit.ctx.wanted.is_from_start()).then_some(assigned)
    }

    async fn settle_on(&self, fit: &Fitting<'_>, layer: Layer) -> Result<Response, ServeError> {
        let assigned =
            fit.tag_of(layer).map_or(Assignment::ORIGINAL, |tag| Assignment { layer, tag: Some(tag) });
        self.playbacks.assign(fit.ctx, fit.playback(), |_| Some(assigned));
        self.playbacks.save_choice().await;
        Ok(fit.lead_to(assigned))
    }
}
