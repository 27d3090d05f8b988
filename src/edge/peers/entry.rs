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
    pub(in crate::edge) fn holder(&self, ask: &RequestContext) -> Option<Arc<Peer>> {
        if ask.internal { None } else { self.holder_of(ask, &ask.resource) }
    }

    pub(in crate::edge) fn holder_of(&self, ask: &RequestContext, resource: &Resource) -> Option<Arc<Peer>> {
        let cluster = self.cluster_for(ask).filter(|cluster| cluster.is_master())?;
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

    pub(in crate::edge) fn order_for(&self, ask: &RequestContext) -> FetchOrder {
        let request = ask.about(ask.resource.clone(), ask.wanted, Default::default());
        FetchOrder {
            host: ask.resource.route.host.clone(),
            target: ask.resource.target().to_owned(),
            headers: request
                .request
                .headers()
                .iter()
                .map(|(name, value)| (name.to_string(), value.as_bytes().to_vec()))
                .collect(),
            address: ask.client.address,
            viewer: ask.viewer.id,
            weight: ask.viewer.weight,
            gets_original: ask.viewer.gets_original,
            in_playlist: self.streams.place(ask.resource.id).is_some(),
            ahead: ask.pacing.is_background(),
        }
    }

    /// Has `holder` fetch what a viewer is about to ask for.
    pub(in crate::edge) async fn order_ahead(&self, ask: &RequestContext, holder: &Arc<Peer>) {
        if let Some(cluster) = self.cluster_for(ask).filter(|_| !holder.may_have(ask.resource.id, Layer::Org))
        {
            let request = LoanRequest {
                order: Some(self.order_for(ask)),
                ..LoanRequest::new(ask.resource.id, Layer::Org, None)
            };
            cluster.borrow(holder, request).await;
        }
    }

    /// A redirect to the node that should serve this request, if that is another.
    pub(in crate::edge) async fn send_on(self: &Arc<Self>, ask: &Arc<RequestContext>) -> Option<Response> {
        let cluster = self.cluster_for(ask)?;
        // Another node's URL has no room for a segment's seal.
        if !ask.can_move() || matches!(ask.wish, RequestedVariant::Part(..)) {
            return None;
        }
        let (peer, by) = match ask.sent_on {
            None | Some(RedirectedBy::Entry)
                if ask.settings.cluster_mode == Mode::Hybrid && cluster.is_master() =>
            {
                (self.holder(ask)?, RedirectedBy::Master)
            }
            None if ask.settings.cluster_entry => {
                (cluster.best_for(ask.client.address)?, RedirectedBy::Entry)
            }
            _ => return None,
        };
        let url = peer.url()?;
        let (layer, wish) = match ask.wish {
            // Each node has the summaries that its viewers browse.
            RequestedVariant::View(_) => return None,
            RequestedVariant::Auto(auto) => (Layer::Org, auto.params() + "&"),
            RequestedVariant::Plain if ask.resource.kind.is_playlist() => (Layer::Org, String::new()),
            RequestedVariant::Plain => match self.choose_for_another(ask).await {
                Assignment { layer, pin: Some(pin) } => (layer, pinned_params(layer, pin) + "&"),
                Assignment { layer, pin: None } => (layer, format!("vedge={layer}&")),
            },
            RequestedVariant::Pinned(layer, pin) => (layer, pinned_params(layer, pin) + "&"),
            RequestedVariant::Layer(layer) | RequestedVariant::Part(layer, _) => {
                (layer, format!("vedge={layer}&"))
            }
        };
        if by == RedirectedBy::Master {
            self.go_on_from(ask, ask.resource.id, None);
        }
        let location = url + &ask.derive(ask.sent_target(), &format!("{wish}{}", by.param()));
        // A script may follow a redirect only if allowed, and this one gives nothing away.
        let cors =
            HeaderMap::from_iter([(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"))]);
        Some(redirect(&location, &cors, CacheStatus::SentOn, layer))
    }

    /// The representation is chosen here and named in the redirect, so that a player who returns
    /// for each range gets the same one whichever node then serves, this one included.
    async fn choose_for_another(self: &Arc<Self>, ask: &RequestContext) -> Assignment {
        if ask.directives.no_transform {
            return Assignment::ORIGINAL;
        }
        let id = ask.resource.id;
        let steerable = ask.may_be_steered() && self.streams.place(id).is_none();
        let local = if steerable { self.store.get(id).await } else { None };
        let mut has_original = local.as_ref().is_some_and(|bin| bin.has_whole(Layer::Org));
        let local = local.filter(|bin| !self.is_in_playlist(bin) && !bin.head().directives.no_transform);
        let mut available: Vec<Assignment> =
            local.and_then(|bin| best_stand_in(ask, &bin)).into_iter().collect();
        if let Some(cluster) = self.cluster_for(ask).filter(|_| steerable) {
            let layers = acceptable(ask);
            has_original |= self.any_peer_has(ask, id, Layer::Org);
            if let Some(best) = cluster.candidates(id, &layers[1..], Reach::LastResort).first()
                && let Some(loan) = cluster.borrow(&best.peer, LoanRequest::new(id, Layer::Org, None)).await
            {
                available.extend(stand_ins(ask, &loan.offer));
            }
        }
        let best = available.iter().copied().max_by_key(|given| given.layer).filter(|_| !has_original);
        let is_lost = |given: &Assignment| steerable && given.pin.is_some() && !available.contains(given);
        let visit = self.playbacks.visit(ask, id, |so_far| {
            so_far
                .filter(|given| !is_lost(given) && *given != Assignment::FITTED)
                .or(best)
                .or(Some(Assignment::ORIGINAL))
        });
        let given = visit.given.unwrap_or(Assignment::ORIGINAL);
        if visit.chosen_now && given.pin.is_some() {
            self.save_choice().await;
        }
        given
    }
}
