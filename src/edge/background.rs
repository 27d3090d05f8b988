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
    pub(super) fn background_limits(&self) -> RateLimits {
        RateLimits::default().with(self.uplink.clone())
    }

    /// Runs `work` in its turn, unless a chore for `id` is already listed.
    pub(super) fn kind(
        self: &Arc<Self>,
        kind: TaskKind,
        id: BinId,
        work: impl Future<Output = Result<(), FillError>> + Send + 'static,
    ) {
        let mut listed = self.background.listed.lock();
        if listed[kind as usize].len() >= MAX_WAITING || !listed[kind as usize].insert(id) {
            return;
        }
        let edge = self.clone();
        spawn(async move {
            let _slot = edge.background.slots[kind as usize].acquire().await;
            if let Err(error) = work.await {
                tracing::debug!(%error, "a background fetch failed");
            }
            edge.background.listed.lock()[kind as usize].remove(&id);
        });
    }

    /// Fetches what a bin lacks of its original.
    pub(super) fn complete_later(self: &Arc<Self>, ctx: &RequestContext, bin: &Arc<Bin>) {
        let ctx = ctx.about(ctx.resource.clone(), Wanted::Whole, self.background_limits());
        let (edge, bin) = (self.clone(), bin.clone());
        self.kind(TaskKind::Complete, bin.id, async move {
            // With no validator, the original comes back only as a new version.
            match edge.completion(&ctx, &bin, None, 0..bin.len())?.finish().await {
                Err(FillError::Origin(OriginError::Changed)) if !bin.can_resume() && !bin.is_retired() => {
                    edge.obtain(&ctx, Recency::Refetch).await.map(drop)
                }
                outcome => outcome,
            }
        });
    }
}
