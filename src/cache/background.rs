//! Fetching that no viewer waits for. It is bounded, and keeps to the uplink's rate limit.

use std::sync::Arc;

use foldhash::HashSet;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::fill::FillError;
use crate::policy::BinId;
use crate::system::spawn;
use crate::upstream::{RateLimiter, RateLimits};

/// Tasks beyond this many are dropped. The next viewer brings them up again.
const MAX_WAITING: usize = 256;

/// Each has its own queue, so that a film being completed holds up no segment.
#[derive(Clone, Copy)]
pub enum TaskKind {
    Complete,
    Segment,
}

pub struct BackgroundTasks {
    /// The limit on all background fetching.
    pub uplink: Arc<RateLimiter>,
    listed: Mutex<[HashSet<BinId>; 2]>,
    slots: [Semaphore; 2],
}

impl Default for BackgroundTasks {
    fn default() -> BackgroundTasks {
        BackgroundTasks {
            uplink: Arc::default(),
            listed: Mutex::default(),
            slots: [Semaphore::new(2), Semaphore::new(4)],
        }
    }
}

impl BackgroundTasks {
    pub fn rate_limits(&self) -> RateLimits {
        RateLimits::default().with(self.uplink.clone())
    }

    /// Runs `work` in its turn, unless a task for `id` is already listed.
    pub fn submit(
        self: &Arc<Self>,
        kind: TaskKind,
        id: BinId,
        work: impl Future<Output = Result<(), FillError>> + Send + 'static,
    ) {
        let mut listed = self.listed.lock();
        if listed[kind as usize].len() >= MAX_WAITING || !listed[kind as usize].insert(id) {
            return;
        }
        let tasks = self.clone();
        spawn(async move {
            let _slot = tasks.slots[kind as usize].acquire().await;
            if let Err(error) = work.await {
                tracing::debug!(%error, "a background fetch failed");
            }
            tasks.listed.lock()[kind as usize].remove(&id);
        });
    }
}
