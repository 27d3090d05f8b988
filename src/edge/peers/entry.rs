//! The master's placement, and sending a viewer on to another node.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};

use super::borrow::{acceptable, stand_ins};
use crate::cluster::{FetchOrder, LoanRequest, Peer, Reach};
use crate::config::Mode;
use crate::edge::Edge;
use crate::edge::ask::{RedirectedBy, RequestContext};
use crate::edge::choose::best_stand_in;
use crate::edge::playbacks::Assignment;
use crate::edge::resource::Resource;
use crate::edge::send::{pinned_params, redirect};
use crate::edge::trail::CacheStatus;
use crate::edge::wish::RequestedVariant;
use crate::http::{Kind, Response};
use crate::policy::Layer;
use crate::store::{Bin, SLICE};

/// This many segments in a row go to one holder, since a viewer of one will want the next.
const NEIGHBOURS: usize = 4;

impl Edge {
    /// As master: the node that is to hold what a viewer asks for. The edge's own requests, such
    /// as the operator's, are for this node's store.
    pub(in crate::edge) fn holder(&self, ctx: &RequestContext) -> Option<Arc<Peer>> {
        if ctx.internal { None } else { self.holder_of(ctx, &ctx.resource) }
    }

    pub(in crate::edge) fn holder_of(&self, ctx: &RequestContext, resource: &Resource) -> Option<Arc<Peer>> {
        let cluster = self.cluster_for(ctx).filter(|cluster| cluster.is_master())?;
        let place =
            self.streams.place(resource.id).and_then(|place| Some((place.stream.id, place.position?)));
        let is_media = place.is_some() || matches!(resource.kind, Kind::Video | Kind::Piece);
        if !is_media || self.store.account(resource.id).held[Layer::Org].is_whole() {
            return None;
        }
        let group = place.map_or(resource.id, |(stream, (track, at))| {
            stream.child(&format!("{track} {}", at / NEIGHBOURS))
        });
        cluster.holder(resource.id, group)
    }

    /// Whether the master keeps a slice of what it has placed elsewhere: the start of a file, or
    /// the first segment of a stream, so that play starts at once.
    pub(in crate::edge) fn is_prefix(&self, bin: &Bin, slice: usize) -> bool {
        match self.streams.place(bin.id).and_then(|place| place.position) {
            Some((_, at)) => at == 0,
            None => slice == 0 && bin.len() > SLICE,
        }
    }

    pub(in crate::edge) fn order_for(&self, ctx: &RequestContext) -> FetchOrder {
        let request = ctx.about(ctx.resource.clone(), ctx.wanted, Default::default());
        FetchOrder {
            host: ctx.resource.route.host.clone(),
            target: ctx.resource.target().to_owned(),
            headers: request
                .request
                .headers()
                .iter()
                .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec()))
                .collect(),
            address: ctx.client.address,
            viewer: ctx.viewer.id,
            weight: ctx.viewer.weight,
            gets_original: ctx.viewer.gets_original,
            in_playlist: self.streams.place(ctx.resource.id).is_some(),
            ahead: ctx.rate_limits.is_background(),
        }
    }

    /// Has `holder` fetch what a viewer is about to ask for.
    pub(in crate::edge) async fn order_ahead(&self, ctx: &RequestContext, holder: &Arc<Peer>) {
        if let Some(cluster) = self.cluster_for(ctx).filter(|_| !holder.may_have(ctx.resource.id, Layer::Org))
        {
            let request = LoanRequest {
                order: Some(self.order_for(ctx)),
                ..LoanRequest::new(ctx.resource.id, Layer::Org, None)
            };
            cluster.borrow(holder, request).await;
        }
    }

    /// A redirect to the node that should serve this request, if that is another.
    pub(in crate::edge) async fn send_on(self: &Arc<Self>, ctx: &Arc<RequestContext>) -> Option<Response> {
        let cluster = self.cluster_for(ctx)?;
        // Another node's URL has no room for a segment's seal.
        if !ctx.can_move() || matches!(ctx.variant, RequestedVariant::Part(..)) {
            return None;
        }
        let (peer, by) = match ctx.redirected_by {
            None | Some(RedirectedBy::Entry)
                if ctx.settings.cluster_mode == Mode::Hybrid && cluster.is_master() =>
            {
                (self.holder(ctx)?, RedirectedBy::Master)
            }
            None if ctx.settings.cluster_entry => {
                (cluster.best_for(ctx.client.address)?, RedirectedBy::Entry)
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
            RequestedVariant::Pinned(layer, tag) => (layer, pinned_params(layer, tag) + "&"),
            RequestedVariant::Layer(layer) | RequestedVariant::Part(layer, _) => {
                (layer, format!("vedge={layer}&"))
            }
        };
        if by == RedirectedBy::Master {
            self.go_on_from(ctx, ctx.resource.id, None);
        }
        let location = url + &ctx.derive(ctx.sent_target(), &format!("{variant}{}", by.param()));
        // A script may follow a redirect only if allowed, and this one gives nothing away.
        let cors =
            HeaderMap::from_iter([(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"))]);
        Some(redirect(&location, &cors, CacheStatus::SentOn, layer))
    }

    /// The representation is chosen here and named in the redirect, so that a player who returns
    /// for each range gets the same one whichever node then serves, this one included.
    async fn choose_for_another(self: &Arc<Self>, ctx: &RequestContext) -> Assignment {
        if ctx.directives.no_transform {
            return Assignment::ORIGINAL;
        }
        let id = ctx.resource.id;
        let steerable = ctx.may_be_steered() && self.streams.place(id).is_none();
        let local = if steerable { self.store.get(id).await } else { None };
        let mut has_original = local.as_ref().is_some_and(|bin| bin.has_whole(Layer::Org));
        let local = local.filter(|bin| !self.is_in_playlist(bin) && !bin.head().directives.no_transform);
        let mut available: Vec<Assignment> =
            local.and_then(|bin| best_stand_in(ctx, &bin)).into_iter().collect();
        if let Some(cluster) = self.cluster_for(ctx).filter(|_| steerable) {
            let layers = acceptable(ctx);
            has_original |= self.any_peer_has(ctx, id, Layer::Org);
            if let Some(best) = cluster.candidates(id, &layers[1..], Reach::LastResort).first()
                && let Some(loan) = cluster.borrow(&best.peer, LoanRequest::new(id, Layer::Org, None)).await
            {
                available.extend(stand_ins(ctx, &loan.offer));
            }
        }
        let best = available.iter().copied().max_by_key(|assigned| assigned.layer).filter(|_| !has_original);
        let is_lost =
            |assigned: &Assignment| steerable && assigned.tag.is_some() && !available.contains(assigned);
        let visit = self.playbacks.visit(ctx, id, |so_far| {
            so_far
                .filter(|assigned| !is_lost(assigned) && *assigned != Assignment::FITTED)
                .or(best)
                .or(Some(Assignment::ORIGINAL))
        });
        let assigned = visit.assigned.unwrap_or(Assignment::ORIGINAL);
        if visit.chosen_now && assigned.tag.is_some() {
            self.save_choice().await;
        }
        assigned
    }
}
