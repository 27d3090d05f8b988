//! The edge's side of a cluster: borrowing from peers, lending to them, and sending viewers on.

mod borrow;
mod entry;
mod lend;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use borrow::Borrowed;

use super::Edge;
use super::ask::Ask;
use crate::cluster::{Cluster, Peer, Reach};
use crate::policy::ranking::Candidate;
use crate::policy::{BinId, Layer};

/// What a viewer counts for where a near peer could serve them too. Without it, every node keeps
/// the same few titles, and together they hold little more than one.
const SHARE_OF_A_SPARE_COPY: f32 = 0.3;

impl Edge {
    /// Raises a bin's NCC by `share` of this viewer.
    pub(super) fn want(&self, ask: &Ask, id: BinId, need: Layer, share: f32) {
        let is_spare = self.cluster.is_some() && !self.candidates(ask, id, &[Layer::Org], self.near(ask)).is_empty();
        self.store.want(id, need, ask.viewer.weight, if is_spare { share * SHARE_OF_A_SPARE_COPY } else { share });
    }

    /// `None` also for a peer's own request, which never leads to another.
    fn cluster_for(&self, ask: &Ask) -> Option<&Arc<Cluster>> {
        self.cluster.as_ref().filter(|_| !ask.from_peer)
    }

    /// The peers that are to be asked before the origin.
    pub(super) fn near(&self, ask: &Ask) -> Reach {
        Reach::Before(self.upstream.standings.cost(&ask.resource.route))
    }

    pub(super) fn candidates(
        &self,
        ask: &Ask,
        id: BinId,
        layers: &[Layer],
        reach: Reach,
    ) -> Vec<Candidate<Arc<Peer>>> {
        self.cluster_for(ask).map(|cluster| cluster.candidates(id, layers, reach)).unwrap_or_default()
    }

    pub(super) fn any_peer_has(&self, ask: &Ask, id: BinId, layer: Layer) -> bool {
        !self.candidates(ask, id, &[layer], Reach::LastResort).is_empty()
    }
}

/// The origin's outcome, unless it has `failed` or is silent for `patience`, and `peers` do better.
pub async fn origin_or_peers<T>(
    origin: impl Future<Output = T>,
    failed: impl Fn(&T) -> bool,
    patience: Duration,
    peers: impl Future<Output = Option<T>>,
) -> T {
    let (mut origin, mut peers) = (pin!(origin), pin!(peers));
    let outcome = match tokio::time::timeout(patience, &mut origin).await {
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
