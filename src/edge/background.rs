//! Fetching that no viewer waits for. It is bounded, and keeps to the uplink's rate limit.

use std::sync::Arc;

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Edge;
use super::ask::RequestContext;
use super::fill::FillError;
use super::find::Recency;
use crate::http::range::Wanted;
use crate::policy::BinId;
use crate::store::Bin;
use crate::system::spawn;
use crate::upstream::{OriginError, RateLimits};

/// Chores beyond this many are dropped. The next viewer brings them up again.
const MAX_WAITING: usize = 256;

/// Each has its own queue, so that a film being completed holds up no segment.
#[derive(Clone, Copy)]
pub enum TaskKind {
    Complete,
    Segment,
}

pub struct BackgroundTasks {
    listed: Mutex<[HashSet<BinId>; 2]>,
    slots: [Semaphore; 2],
}

impl Default for BackgroundTasks {
    fn default() -> BackgroundTasks {
        BackgroundTasks { listed: Mutex::default(), slots: [Semaphore::new(2), Semaphore::new(4)] }
    }
}

impl Edge {
    pub(super) fn background_pacing(&self) -> RateLimits {
        RateLimits::default().with(self.uplink.clone())
    }

    /// Runs `work` in its turn, unless a chore for `id` is already listed.
    pub(super) fn chore(
        self: &Arc<Self>,
        chore: TaskKind,
        id: BinId,
        work: impl Future<Output = Result<(), FillError>> + Send + 'static,
    ) {
        let mut listed = self.chores.listed.lock();
        if listed[chore as usize].len() >= MAX_WAITING || !listed[chore as usize].insert(id) {
            return;
        }
        let edge = self.clone();
        spawn(async move {
            let _slot = edge.chores.slots[chore as usize].acquire().await;
            if let Err(error) = work.await {
                tracing::debug!(%error, "a background fetch failed");
            }
            edge.chores.listed.lock()[chore as usize].remove(&id);
        });
    }

    /// Fetches what a bin lacks of its original.
    pub(super) fn complete_later(self: &Arc<Self>, ask: &RequestContext, bin: &Arc<Bin>) {
        let ask = ask.about(ask.resource.clone(), Wanted::Whole, self.background_pacing());
        let (edge, bin) = (self.clone(), bin.clone());
        self.chore(TaskKind::Complete, bin.id, async move {
            // With no validator, the original comes back only as a new version.
            match edge.completion(&ask, &bin, None, 0..bin.len())?.finish().await {
                Err(FillError::Origin(OriginError::Changed)) if !bin.can_resume() && !bin.is_retired() => {
                    edge.obtain(&ask, Recency::Refetch).await.map(drop)
                }
                outcome => outcome,
            }
        });
    }
}
