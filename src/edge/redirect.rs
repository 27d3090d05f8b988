//! Sending a viewer on to the node of the cluster that should serve them.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};

use super::choose::prefers_layer;
use crate::cache::{
    Assignment, CacheStatus, Peers, Playbacks, PlaylistIndex, acceptable, best_stand_in, pinned_params,
    redirect, stand_ins,
};
use crate::cluster::{LoanRequest, Reach};
use crate::config::Mode;
use crate::http::Response;
use crate::policy::Layer;
use crate::request::{RedirectedBy, RequestContext, RequestedVariant};
use crate::store::Store;
use crate::titles::Lookahead;

pub struct NodeRouter {
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub playlists: Arc<dyn PlaylistIndex>,
    pub playbacks: Arc<Playbacks>,
    pub lookahead: Arc<Lookahead>,
}

impl NodeRouter {
    /// A redirect to the node that should serve this request, if that is another.
    pub async fn send_on(&self, ctx: &Arc<RequestContext>) -> Option<Response> {
        let cluster = self.peers.cluster_for(ctx)?;
        // Another node's URL has no room for a segment's seal.
        if !ctx.can_move() || matches!(ctx.variant, RequestedVariant::Part(..)) {
            return None;
        }
        let (peer, by) = match ctx.redirected_by {
            None | Some(RedirectedBy::Entry)
                if ctx.settings.cluster_mode == Mode::Hybrid && cluster.placer.is_master() =>
            {
                (self.peers.holder(ctx)?, RedirectedBy::Master)
            }
            None if ctx.settings.cluster_entry => {
                (cluster.placer.best_for(ctx.client.address)?, RedirectedBy::Entry)
            }
            _ => return None,
        };
        let url = peer.url()?;
        let (layer, variant) = match ctx.variant {
            // Each node has the summaries that its viewers browse.
            RequestedVariant::View(_) => return None,
            RequestedVariant::Auto(auto) => (Layer::Org, auto.params() + "&"),
            RequestedVariant::Plain if ctx.resource.kind.is_playlist() => (Layer::Org, String::new()),
            RequestedVariant::Plain => match self.choose_for_another(ctx).await {
                Assignment { layer, tag: Some(tag) } => (layer, pinned_params(layer, tag) + "&"),
                Assignment { layer, tag: None } => (layer, format!("vedge={layer}&")),
            },
            RequestedVariant::Versioned(layer, tag) => (layer, pinned_params(layer, tag) + "&"),
            RequestedVariant::Layer(layer) | RequestedVariant::Part(layer, _) => {
                (layer, format!("vedge={layer}&"))
            }
        };
        if by == RedirectedBy::Master {
            self.lookahead.go_on_from(ctx, ctx.resource.id, None);
        }
        let location = url + &ctx.derive(ctx.sent_target(), &format!("{variant}{}", by.param()));
        // A script may follow a redirect only if allowed, and this one gives nothing away.
        let cors =
            HeaderMap::from_iter([(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"))]);
        Some(redirect(&location, &cors, CacheStatus::SentOn, layer))
    }

    /// The representation is chosen here and named in the redirect, so that a player who returns
    /// for each range gets the same one whichever node then serves, this one included.
    async fn choose_for_another(&self, ctx: &RequestContext) -> Assignment {
        if ctx.directives.no_transform {
            return Assignment::ORIGINAL;
        }
        let id = ctx.resource.id;
        let steerable = ctx.may_be_steered() && !self.playlists.names(id);
        let local = if steerable { self.store.loader.get(id).await } else { None };
        let mut has_original = local.as_ref().is_some_and(|bin| bin.has_whole(Layer::Org))
            || !prefers_layer(&self.lookahead.upstream, ctx, local.as_deref());
        let local = local.filter(|bin| !self.playlists.contains(bin) && !bin.head().directives.no_transform);
        let mut available: Vec<Assignment> =
            local.and_then(|bin| best_stand_in(ctx, &bin)).into_iter().collect();
        if let Some(cluster) = self.peers.cluster_for(ctx).filter(|_| steerable) {
            let layers = acceptable(ctx);
            has_original |= self.peers.any_peer_has(ctx, id, Layer::Org);
            if let Some(best) = cluster.directory.candidates(id, &layers[1..], Reach::LastResort).first()
                && let Some(loan) =
                    cluster.loans.borrow(&best.peer, LoanRequest::new(id, Layer::Org, None)).await
            {
                available.extend(stand_ins(ctx, &loan.offer));
            }
        }
        let best = available.iter().copied().max_by_key(|assigned| assigned.layer).filter(|_| !has_original);
        let is_lost =
            |assigned: &Assignment| steerable && assigned.tag.is_some() && !available.contains(assigned);
        let visit = self.playbacks.assign(ctx, id, |so_far| {
            so_far
                .filter(|assigned| !is_lost(assigned) && *assigned != Assignment::FITTED)
                .or(best)
                .or(Some(Assignment::ORIGINAL))
        });
        let assigned = visit.assigned.unwrap_or(Assignment::ORIGINAL);
        if visit.chosen_now && assigned.tag.is_some() {
            self.playbacks.save_choice().await;
        }
        assigned
    }
}
