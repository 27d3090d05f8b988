//! Requests for plans wait out a short window together, and are planned a group at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{Semaphore, oneshot};

use super::index::CatalogueIndex;
use crate::personalize::aggregate::{self, BatchWindow};
use crate::personalize::planner::{Plan, PlanGoal};
use crate::policy::Layer;
use crate::store::Store;
use crate::system::{run_blocking, spawn};

/// Clustering takes the square of this in time, so a larger window is taken in parts.
const LARGEST_BATCH: usize = 256;
/// Planning shares its threads with the disk, and the cores with viewers.
const AT_ONCE: usize = 2;

struct PendingPlan {
    index: Arc<CatalogueIndex>,
    request: PlanGoal,
    reply: oneshot::Sender<SharedPlan>,
}

/// One viewer's part in a group's plan.
pub struct SharedPlan {
    pub plan: Plan,
    pub viewers: usize,
}

pub struct PlanBatcher {
    store: Arc<Store>,
    opened: Instant,
    waiting: Mutex<(BatchWindow, Vec<PendingPlan>)>,
    slots: Semaphore,
    pub solves: Counter,
}

impl PlanBatcher {
    pub fn new(store: Arc<Store>) -> PlanBatcher {
        let (waiting, solves) = Default::default();
        PlanBatcher { store, opened: Instant::now(), waiting, slots: Semaphore::new(AT_ONCE), solves }
    }

    /// `None` if the node is stopping.
    pub async fn share_plan(
        self: &Arc<Self>,
        viewer: u64,
        index: Arc<CatalogueIndex>,
        request: PlanGoal,
    ) -> Option<SharedPlan> {
        let (reply, share) = oneshot::channel();
        if let Some(wait) = self.enter(viewer, PendingPlan { index, request, reply }) {
            // On a task of its own, as the first viewer may leave before the others.
            spawn(self.clone().serve_batch(wait));
        }
        share.await.ok()
    }

    async fn serve_batch(self: Arc<Self>, wait: Duration) {
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        // Those who come while it waits for its turn join it too.
        let batcher = self.clone();
        self.in_turn(move || {
            let mut pending = std::mem::take(&mut batcher.waiting.lock().1);
            while let Some(first) = pending.first() {
                let alike = pending
                    .iter()
                    .take(LARGEST_BATCH)
                    .take_while(|other| Arc::ptr_eq(&other.index, &first.index));
                let (index, count) = (first.index.clone(), alike.count());
                batcher.plan_batch(&index, pending.drain(..count));
            }
        })
        .await;
    }

    fn plan_batch(&self, index: &CatalogueIndex, pending: impl Iterator<Item = PendingPlan>) {
        let (requests, mut replies): (Vec<_>, Vec<_>) =
            pending.map(|plan| (plan.request, Some(plan.reply))).unzip();
        let is_resident =
            |pick| self.store.bins.account(index.file(pick).resource.id).held[Layer::Org].is_whole();
        for group in aggregate::group(&Vec::from_iter(&requests)) {
            let (began, deadline) = (Instant::now(), index.settings.plan_deadline.0);
            let plan = group
                .request
                .plan(&index.offers, is_resident, |share| began.elapsed() > deadline.mul_f64(share));
            self.solves.inc();
            for &member in &group.members {
                // What is best for the group is proved best only for those who asked just that.
                let plan = Plan {
                    optimal: plan.optimal && requests[member] == group.request,
                    picks: plan.picks.clone(),
                };
                // The viewer may have left.
                let _ = replies[member]
                    .take()
                    .map(|reply| reply.send(SharedPlan { plan, viewers: group.members.len() }));
            }
        }
    }

    /// Runs work that takes milliseconds, once there is a slot for it.
    pub async fn in_turn<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let _slot = self.slots.acquire().await;
        run_blocking(work).await
    }

    /// If the ticket begins a batch, returns how long that is to wait.
    fn enter(&self, viewer: u64, plan: PendingPlan) -> Option<Duration> {
        let (settings, now) = (&plan.index.settings, self.opened.elapsed());
        let (window, pending) = &mut *self.waiting.lock();
        let due = window.arrive(now, viewer, settings.plan_window, settings.plan_fixed_window);
        pending.push(plan);
        (pending.len() == 1).then(|| due - now)
    }
}
