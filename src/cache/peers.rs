//! Which peers may have a bin, and which of them a master has chosen to hold it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use super::playlist_index::{PlaylistIndex, SegmentPosition};
use crate::cluster::{Cluster, FetchOrder, LoanRequest, Peer, Reach};
use crate::http::Kind;
use crate::policy::ranking::{RankedPeer, SHARE_OF_A_SPARE_COPY};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, Resource};
use crate::store::{Bin, SLICE, Store};
use crate::upstream::Upstream;

/// Without a cluster, it finds no peers.
pub struct Peers {
    pub cluster: Option<Arc<Cluster>>,
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    playlists: Arc<dyn PlaylistIndex>,
}

impl Peers {
    pub fn new(
        cluster: Option<Arc<Cluster>>,
        store: Arc<Store>,
        upstream: Arc<Upstream>,
        playlists: Arc<dyn PlaylistIndex>,
    ) -> Peers {
        Peers { cluster, store, upstream, playlists }
    }

    /// What this viewer counts for in a bin's NCC.
    pub fn share_of(&self, ctx: &RequestContext, id: BinId) -> f32 {
        let is_spare =
            self.cluster.is_some() && !self.candidates(ctx, id, &[Layer::Org], self.near(ctx)).is_empty();
        if is_spare { SHARE_OF_A_SPARE_COPY } else { 1.0 }
    }

    /// `None` also for a peer's own request, which never leads to another.
    pub fn cluster_for(&self, ctx: &RequestContext) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref().filter(|_| !ctx.from_peer)
    }

    /// The peers that are to be asked before the origin.
    pub fn near(&self, ctx: &RequestContext) -> Reach {
        Reach::Before(self.upstream.health.cost(&ctx.resource.route))
    }

    pub fn candidates(
        &self,
        ctx: &RequestContext,
        id: BinId,
        layers: &[Layer],
        reach: Reach,
    ) -> Vec<RankedPeer<Arc<Peer>>> {
        self.cluster_for(ctx)
            .map(|cluster| cluster.directory.candidates(id, layers, reach))
            .unwrap_or_default()
    }

    pub fn any_peer_has(&self, ctx: &RequestContext, id: BinId, layer: Layer) -> bool {
        !self.candidates(ctx, id, &[layer], Reach::LastResort).is_empty()
    }

    /// For work that no request is behind, so that the origin is taken to be of the usual distance.
    pub fn near_peer_has(&self, id: BinId, layer: Layer) -> bool {
        let has = |cluster: &Arc<Cluster>| {
            !cluster.directory.candidates(id, &[layer], Reach::Before(None)).is_empty()
        };
        self.cluster.as_ref().is_some_and(has)
    }

    /// As master: the node that is to hold what a viewer asks for. The edge's own requests, such
    /// as the operator's, are for this node's store.
    pub fn holder(&self, ctx: &RequestContext) -> Option<Arc<Peer>> {
        if ctx.internal { None } else { self.holder_of(ctx, &ctx.resource) }
    }

    pub fn holder_of(&self, ctx: &RequestContext, resource: &Resource) -> Option<Arc<Peer>> {
        let cluster = self.cluster_for(ctx).filter(|cluster| cluster.placer.is_master())?;
        let place = self.playlists.position(resource.id);
        let is_media = place.is_some() || matches!(resource.kind, Kind::Video | Kind::Piece);
        if !is_media
            || resource.window.is_some()
            || self.store.bins.account(resource.id).held[Layer::Org].is_whole()
        {
            return None;
        }
        let group = place.map_or(resource.id, |SegmentPosition { playlist, track, index }| {
            playlist.child(&format!("{track} {}", index / NEIGHBOURS))
        });
        cluster.placer.holder(resource.id, group)
    }

    /// Whether the master keeps a slice of what it has placed elsewhere: the start of a file, or
    /// the first segment of a stream, so that play starts at once.
    pub fn is_prefix(&self, bin: &Bin, slice: usize) -> bool {
        match self.playlists.position(bin.id) {
            Some(position) => position.index == 0,
            None => slice == 0 && bin.len() > SLICE,
        }
    }

    pub fn order_for(&self, ctx: &RequestContext) -> FetchOrder {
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
            in_playlist: self.playlists.names(ctx.resource.id),
            ahead: ctx.priority.is_background(),
        }
    }

    /// Has `holder` fetch what a viewer is about to ask for.
    pub async fn order_ahead(&self, ctx: &RequestContext, holder: &Arc<Peer>) {
        if let Some(cluster) = self.cluster_for(ctx).filter(|_| !holder.may_have(ctx.resource.id, Layer::Org))
        {
            let request = LoanRequest {
                order: Some(self.order_for(ctx)),
                ..LoanRequest::new(ctx.resource.id, Layer::Org, None)
            };
            cluster.loans.borrow(holder, request).await;
        }
    }
}

/// The origin's outcome, unless it has `failed` or is silent for `timeout`, and `peers` do better.
pub async fn origin_or_peers<T>(
    origin: impl Future<Output = T>,
    failed: impl Fn(&T) -> bool,
    timeout: Duration,
    peers: impl Future<Output = Option<T>>,
) -> T {
    let (mut origin, mut peers) = (pin!(origin), pin!(peers));
    let outcome = match tokio::time::timeout(timeout, &mut origin).await {
        Ok(outcome) => outcome,
        Err(_) => tokio::select! {
            outcome = &mut origin => outcome,
            found = &mut peers => return match found {
                Some(found) => found,
                None => origin.await,
            },
        },
    };
    if failed(&outcome) { peers.await.unwrap_or(outcome) } else { outcome }
}

/// This many segments in a row go to one holder, since a viewer of one will want the next.
const NEIGHBOURS: usize = 4;
