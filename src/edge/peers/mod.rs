//! The edge's side of a cluster: borrowing from peers, lending to them, and sending viewers on.

mod borrow;
mod entry;
mod lend;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use borrow::Borrowed;

use super::Edge;
use super::ask::RequestContext;
use crate::cluster::{Cluster, Peer, Reach};
use crate::policy::ranking::{RankedPeer, SHARE_OF_A_SPARE_COPY};
use crate::policy::{BinId, Layer};

impl Edge {
    /// What this viewer counts for in a bin's NCC.
    pub(super) fn share_of(&self, ctx: &RequestContext, id: BinId) -> f32 {
        let is_spare =
            self.cluster.is_some() && !self.candidates(ctx, id, &[Layer::Org], self.near(ctx)).is_empty();
        if is_spare { SHARE_OF_A_SPARE_COPY } else { 1.0 }
    }

    /// `None` also for a peer's own request, which never leads to another.
    fn cluster_for(&self, ctx: &RequestContext) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref().filter(|_| !ctx.from_peer)
    }

    /// The peers that are to be asked before the origin.
    pub(super) fn near(&self, ctx: &RequestContext) -> Reach {
        Reach::Before(self.upstream.health.cost(&ctx.resource.route))
    }

    pub(super) fn candidates(
        &self,
        ctx: &RequestContext,
        id: BinId,
        layers: &[Layer],
        reach: Reach,
    ) -> Vec<RankedPeer<Arc<Peer>>> {
        self.cluster_for(ctx).map(|cluster| cluster.candidates(id, layers, reach)).unwrap_or_default()
    }

    pub(super) fn any_peer_has(&self, ctx: &RequestContext, id: BinId, layer: Layer) -> bool {
        !self.candidates(ctx, id, &[layer], Reach::LastResort).is_empty()
    }
}

/// The origin's outcome, unless it has `failed` or is silent for `patience`, and `peers` do better.
pub async fn origin_or_peers<T>(
    origin: impl Future<Output = T>,
    failed: impl Fn(&T) -> bool,
    timeout: Duration,
    peers: impl Future<Output = Option<T>>,
) -> T {
    let (mut origin, mut peers) = (pin!(origin), pin!(peers));
    let outcome = match tokio::time::timeout(timeout, &mut origin).await {
        Ok(outcome) => outcome,
        Err(_silent) => tokio::select! {
            outcome = &mut origin => outcome,
            found = &mut peers => return match found {
                Some(found) => found,
                None => origin.await,
            },
        },
    };
    if failed(&outcome) { peers.await.unwrap_or(outcome) } else { outcome }
}
