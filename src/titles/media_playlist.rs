//! Which layer an HLS media playlist is served in, and from which rendition.

use std::sync::Arc;

use super::inventory::{Coverage, TitleInventory, is_as_small};
use super::ladder::Rung;
use super::plan::{PlaylistPlan, Steering, WORTH_STEERING};
use super::viewings::Viewings;
use crate::cache::{Assignment, Playbacks};
use crate::policy::{Layer, steering};
use crate::request::RequestedVariant;

pub struct MediaPlaylistSteerer {
    pub playbacks: Arc<Playbacks>,
    pub inventory: Arc<TitleInventory>,
    pub viewings: Arc<Viewings>,
}

impl MediaPlaylistSteerer {
    /// For the plain URL. A viewer's first choice sticks.
    pub async fn plan_plain(&self, request: &Steering<'_>) -> PlaylistPlan {
        let Steering { ctx, stream, .. } = *request;
        let rung = request.own_rung().filter(|rung| {
            rung.track().is_some_and(|track| track.layerable)
                && request.title.is_some()
                && !request.is_untouchable
                && matches!(ctx.variant, RequestedVariant::Plain)
        });
        let Some(rung) = rung else {
            self.playbacks.visit(ctx, stream.id, |assigned| assigned);
            return PlaylistPlan::Original;
        };
        let mut best = self.best_resident(request, &rung, Layer::Base);
        let mut is_offline = false;
        if best != Layer::Org {
            let rate = rung.track().map_or(0.0, |track| self.inventory.mean_rate(track));
            let headroom = self.viewings.headroom(ctx, request.title);
            let online = match steering::prefers_layer(
                request.steer(),
                rate.max(rung.traits.bandwidth as f64),
                headroom,
            ) {
                true => self.best_resident(request, &rung, ctx.settings.layers_floor),
                false => Layer::Org,
            };
            is_offline = online != best && request.origin.is_down().await;
            best = if is_offline { best } else { online };
        }
        let sticks = !is_offline && !ctx.viewer.gets_original;
        let visit = self.playbacks.visit(ctx, stream.id, |assigned| {
            if sticks { assigned.or(Some(Assignment { layer: best, tag: None })) } else { assigned }
        });
        let layer = visit.assigned.filter(|_| sticks).map_or(best, |assigned| assigned.layer);
        if layer == Layer::Org {
            return PlaylistPlan::Original;
        }
        if visit.chosen_now {
            self.playbacks.save_choice().await;
        }
        PlaylistPlan::Redirect(ctx.derive(ctx.sent_target(), &format!("vedge={layer}")), layer)
    }

    /// The layer in which most of a rendition is resident, the better where two are level.
    fn best_resident(&self, request: &Steering, rung: &Rung, floor: Layer) -> Layer {
        let own = self.inventory.coverage(request.ctx, rung.track());
        // One who came by the master playlist was offered this rendition knowingly, and can switch by themselves.
        let has_list = request.title.is_some_and(|title| self.viewings.is_under_way(request.ctx, title));
        let mut best = (Layer::Org, own.share(Layer::Org));
        for layer in Layer::DERIVED.into_iter().filter(|&layer| layer >= floor) {
            // A rendition that was never fetched has not been evicted, and a player may step up to it.
            let sibling = (own.degraded > 0 && !has_list).then(|| self.small_sibling(request, rung, layer));
            let share = own.share(layer).max(sibling.flatten().map_or(0, |(share, _)| share));
            if share > best.1 && share >= WORTH_STEERING {
                best = (layer, share);
            }
        }
        best.0
    }

    /// For a URL that names a layer. `None` for the origin's segments.
    pub fn plan_layer(&self, request: &Steering, layer: Layer) -> Option<PlaylistPlan> {
        let (ctx, rung) = (request.ctx, request.own_rung()?);
        let track = rung.track().filter(|track| track.layerable)?;
        // A live playlist is asked for again and again, and must stay the same stream.
        let is_live = request.stream.live.is_some();
        let own = if is_live { Coverage::default() } else { self.inventory.coverage(ctx, Some(track)) };
        if is_as_small(&ctx.settings, &rung.listed.label, layer) && own.share(Layer::Org) >= own.share(layer)
        {
            return None;
        }
        let sibling = if is_live { None } else { self.small_sibling(request, &rung, layer) };
        match sibling.filter(|(share, _)| *share >= own.share(layer).max(WORTH_STEERING)) {
            Some((_, link)) => Some(PlaylistPlan::Redirect(ctx.derive(&link, "vedge=org"), layer)),
            None if !ctx.settings.layers_enabled && own.share(layer) <= own.share(Layer::Org) => None,
            None => Some(PlaylistPlan::Segments(layer)),
        }
    }

    /// The most resident rendition with the same codecs that can stand in for `layer`: its share, and the link to it.
    fn small_sibling(&self, request: &Steering, own: &Rung, layer: Layer) -> Option<(usize, String)> {
        let Steering { ctx, ladder, .. } = *request;
        let kind = |rung: &Rung| (rung.traits.medium, rung.traits.set, rung.traits.needs_audio);
        let siblings = ladder.rungs().filter_map(|rung| {
            let link = rung.listed.playlist().filter(|link| link.id != request.stream.id)?;
            let suits = kind(&rung) == kind(own)
                && is_as_small(&ctx.settings, &rung.listed.label, layer)
                && ladder.root.may_show(ctx, link);
            let share = suits.then(|| self.inventory.coverage(ctx, rung.track()).share(Layer::Org))?;
            Some((share, rung.listed.label.height, ctx.link_to(link)?))
        });
        siblings.max().map(|(share, _, link)| (share, link))
    }
}
