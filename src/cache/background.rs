//! Fetching that no viewer waits for. The tasks are bounded here, and their bytes by the uplink's scheduler.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::fill::FillError;
use crate::policy::BinId;
use crate::system::spawn;
use crate::upstream::{Class, Priority};

/// Tasks of one kind beyond this many are dropped. The next viewer brings them up again.
const MAX_WAITING: usize = 256;

/// Each has its own queue, so that a film being completed holds up no segment.
#[derive(Clone, Copy)]
pub enum TaskKind {
    Segment,
    /// A file of a viewer's programme.
    Planned,
    /// A new version of a file that is pinned.
    Pinned,
    /// The rest of a slice.
    Gap,
    /// The rest of a file.
    Complete,
    /// A rendition of a title.
    Rendition,
}

impl TaskKind {
    const ALL: [TaskKind; 6] = [
        TaskKind::Segment,
        TaskKind::Planned,
        TaskKind::Pinned,
        TaskKind::Gap,
        TaskKind::Complete,
        TaskKind::Rendition,
    ];

    pub fn priority(self) -> Priority {
        match self {
            TaskKind::Segment | TaskKind::Planned => Class::Lookahead.into(),
            TaskKind::Pinned => Class::Operator.into(),
            TaskKind::Gap | TaskKind::Complete | TaskKind::Rendition => Class::Speculation.into(),
        }
    }

    fn at_once(self) -> usize {
        if matches!(self, TaskKind::Segment) { 4 } else { 2 }
    }

    /// A task ends after this long, unless it is submitted again. By then its viewer has moved on.
    fn lease(self) -> Duration {
        Duration::from_secs(match self {
            TaskKind::Segment => 20,
            TaskKind::Planned | TaskKind::Gap => 600,
            TaskKind::Pinned | TaskKind::Complete | TaskKind::Rendition => 86_400,
        })
    }
}

struct Queue {
    /// A task ends with its lease.
    listed: Mutex<HashMap<BinId, watch::Sender<Instant>>>,
    slots: Semaphore,
}

pub struct BackgroundTasks([Queue; TaskKind::ALL.len()]);

impl Default for BackgroundTasks {
    fn default() -> BackgroundTasks {
        BackgroundTasks(
            TaskKind::ALL
                .map(|kind| Queue { listed: Mutex::default(), slots: Semaphore::new(kind.at_once()) }),
        )
    }
}

impl BackgroundTasks {
    pub fn is_listed(&self, kind: TaskKind, id: BinId) -> bool {
        self.0[kind as usize].listed.lock().contains_key(&id)
    }

    pub fn cancel(&self, kind: TaskKind, id: BinId) {
        self.0[kind as usize].listed.lock().get(&id).inspect(|lease| _ = lease.send_replace(Instant::now()));
    }

    /// Runs `work` in its turn, or renews the lease of the task that is listed for `id`.
    pub fn submit(
        self: &Arc<Self>,
        kind: TaskKind,
        id: BinId,
        work: impl Future<Output = Result<(), FillError>> + Send + 'static,
    ) {
        let mut listed = self.0[kind as usize].listed.lock();
        let end = Instant::now() + kind.lease();
        if let Some(lease) = listed.get(&id) {
            lease.send_replace(end);
            return;
        }
        if listed.len() >= MAX_WAITING {
            return;
        }
        let mut lease = listed.entry(id).or_insert(watch::Sender::new(end)).subscribe();
        let tasks = self.clone();
        spawn(async move {
            let queue = &tasks.0[kind as usize];
            let expiry = async {
                loop {
                    let end = *lease.borrow_and_update();
                    if tokio::time::timeout_at(end, lease.changed()).await.is_err() {
                        return;
                    }
                }
            };
            tokio::select! {
                () = expiry => {}
                outcome = async { (queue.slots.acquire().await, work.await).1 } => {
                    let _ = outcome.inspect_err(|error| tracing::debug!(%error, "a background fetch failed"));
                }
            }
            queue.listed.lock().remove(&id);
        });
    }
}
