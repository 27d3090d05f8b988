//! The queue of layer jobs: which bins get one, and what a failure means for the next try.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::audit::check_stored;
use super::dedupe::Deduplicator;
use super::job::{JobKind, TRIES, TranscodeJob};
use super::lanes::Lanes;
use super::runner::{JobError, JobRunner};
use super::throttle::ThrottleReason;
use crate::cache::{Peers, PlaylistIndex};
use crate::config::LiveSettings;
use crate::media::Failure;
use crate::policy::{BinId, Layer, serving};
use crate::store::{Bin, Store, StoreError};
use crate::system::{run_blocking, spawn};

/// Jobs beyond this many are left for the next round of upkeep.
pub const MAX_QUEUED: usize = 512;

struct QueuedJob {
    /// Set while a viewer waits for it, or soon will.
    hurry: watch::Sender<bool>,
    waiters: Arc<Mutex<usize>>,
    /// Closed when the job ends.
    done: watch::Receiver<()>,
}

/// One request waits for a job. When the last has left, the job is background work again.
struct Hurry(watch::Sender<bool>, Arc<Mutex<usize>>);

impl Hurry {
    fn new(job: &QueuedJob) -> Hurry {
        let mut waiters = job.waiters.lock();
        *waiters += 1;
        job.hurry.send_replace(true);
        Hurry(job.hurry.clone(), job.waiters.clone())
    }
}

impl Drop for Hurry {
    fn drop(&mut self) {
        let mut waiters = self.1.lock();
        *waiters -= 1;
        self.0.send_replace(*waiters > 0);
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LayerCounts {
    /// Waiting or running.
    pub queued: usize,
    pub done: u64,
    pub failed: u64,
    pub frames: u64,
    /// Of the last job, pauses included.
    pub fps: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back_by: Option<ThrottleReason>,
}

pub struct TranscodeQueue {
    store: Arc<Store>,
    settings: LiveSettings,
    playlists: Arc<dyn PlaylistIndex>,
    peers: Arc<Peers>,
    lanes: Arc<Lanes>,
    runner: Arc<JobRunner>,
    queued: Mutex<HashMap<BinId, QueuedJob>>,
    audits: Mutex<HashSet<BinId>>,
    done: Counter,
    failed: Counter,
}

impl TranscodeQueue {
    pub fn new(
        store: Arc<Store>,
        settings: LiveSettings,
        playlists: Arc<dyn PlaylistIndex>,
        peers: Arc<Peers>,
        lanes: Arc<Lanes>,
    ) -> TranscodeQueue {
        let dedupe = Arc::new(Deduplicator {
            store: store.clone(),
            settings: settings.clone(),
            playlists: playlists.clone(),
            lanes: lanes.clone(),
        });
        let (queued, audits, done, failed, frames, fps) = Default::default();
        let runner =
            Arc::new(JobRunner { store: store.clone(), settings: settings.clone(), dedupe, frames, fps });
        TranscodeQueue { store, settings, playlists, peers, lanes, runner, queued, audits, done, failed }
    }

    pub fn layer_counts(&self) -> LayerCounts {
        LayerCounts {
            queued: self.queued.lock().len(),
            done: self.done.get(),
            failed: self.failed.get(),
            frames: self.runner.frames.get(),
            fps: *self.runner.fps.lock(),
            held_back_by: self.lanes.throttle(),
        }
    }

    /// Looks for another copy of a whole original, and then queues its layers if it is a video
    /// that lacks any.
    pub fn consider_layers(self: &Arc<Self>, bin: &Arc<Bin>) {
        self.audit_layers(bin);
        let submit = |queue: &Arc<Self>, bin: &Arc<Bin>| {
            queue.playlists.record(&queue.store, bin);
            let is_file =
                bin.kind().may_be_video() && bin.has_whole(Layer::Org) && !queue.playlists.contains(bin);
            if is_file
                && serving::makes_layers(queue.store.bins.is_room_short(), || {
                    queue.peers.near_peer_has(bin.id, Layer::Base)
                })
            {
                queue.submit(TranscodeJob::file(bin), false);
            }
        };
        if !self.store.identical.awaits_comparison(bin) {
            return submit(self, bin);
        }
        let (queue, bin) = (self.clone(), bin.clone());
        spawn(async move {
            queue.share_if_identical(&bin).await;
            submit(&queue, &bin);
        });
    }

    pub async fn share_if_identical(&self, bin: &Arc<Bin>) {
        let (store, bin) = (self.store.clone(), bin.clone());
        run_blocking(move || store.identical.share_if_identical(&bin)).await;
    }

    pub async fn run_now(self: &Arc<Self>, job: TranscodeJob) {
        let id = job.target.id;
        let Some(mut done) = self.submit(job, true) else { return };
        let _hurry = self.queued.lock().get(&id).map(Hurry::new);
        let _ = done.changed().await;
    }

    /// Queues a job, or joins the one that is queued.
    pub fn submit(self: &Arc<Self>, job: TranscodeJob, urgent: bool) -> Option<watch::Receiver<()>> {
        let tries = if urgent { 2 * TRIES } else { TRIES };
        let makes_layers = !matches!(job.shape, JobKind::Summary);
        if !job.is_worth_doing(tries) || (makes_layers && !self.settings.get().layers_enabled) {
            return None;
        }
        if makes_layers && job.target.head().directives.no_transform {
            self.leave_out(&job.target, "the origin says no-transform");
            return None;
        }
        let mut queued = self.queued.lock();
        let full = queued.len() >= if urgent { 2 * MAX_QUEUED } else { MAX_QUEUED };
        let entry = match queued.entry(job.target.id) {
            std::collections::hash_map::Entry::Occupied(entry) => entry.into_mut(),
            std::collections::hash_map::Entry::Vacant(_) if full => return None,
            std::collections::hash_map::Entry::Vacant(place) => {
                let (finish, done) = watch::channel(());
                let (hurry, hurried) = watch::channel(false);
                spawn(self.clone().work(job, hurried, finish));
                place.insert(QueuedJob { hurry, waiters: Arc::default(), done })
            }
        };
        if urgent {
            entry.hurry.send_replace(true);
        }
        Some(entry.done.clone())
    }

    async fn work(
        self: Arc<Self>,
        job: TranscodeJob,
        hurried: watch::Receiver<bool>,
        _finish: watch::Sender<()>,
    ) {
        let bin = &job.target;
        match self.lanes.run(hurried, |pause| self.runner.run(&job, pause)).await {
            Ok(()) => _ = self.done.inc(),
            Err(JobError::Evicted | JobError::Store(StoreError::Gone)) => {}
            Err(JobError::Media(Failure::NeedsEarlier)) => {
                self.store.bins.edit_notes(bin, |notes| notes.needs_earlier = true)
            }
            Err(JobError::Media(Failure::Unusable(reason))) => {
                tracing::info!(path = bin.path(), reason, "a file gets no layers");
                self.failed.inc();
                self.leave_out(bin, &reason);
                if !job.is_segment() {
                    self.store.bins.edit_notes(bin, |notes| notes.no_summary = Some(reason));
                }
            }
            Err(setback) => {
                // A lack of room is not counted as a failure, because it may pass and is cheap to check again.
                let counts =
                    !matches!(setback, JobError::Store(StoreError::NoRoom | StoreError::NotStoring(_)));
                if counts {
                    tracing::warn!(path = bin.path(), error = %setback, "making layers failed");
                    self.failed.inc();
                }
                if counts || bin.notes().last_failure.is_none() {
                    self.store.bins.edit_notes(bin, |notes| {
                        notes.failures = notes.failures.saturating_add(counts.into());
                        notes.last_failure = Some(setback.to_string());
                    });
                }
            }
        }
        self.queued.lock().remove(&bin.id);
    }

    fn leave_out(&self, bin: &Bin, reason: &str) {
        self.store.bins.edit_notes(bin, |notes| {
            notes.left_out = Layer::DERIVED.map(|layer| (layer, reason.to_owned())).into()
        });
    }

    /// Queues the check, if one is due and not yet queued.
    fn audit_layers(self: &Arc<Self>, bin: &Arc<Bin>) {
        let Some(audit) = bin.due_audit().filter(|_| self.settings.get().layers_enabled) else { return };
        let mut queued = self.audits.lock();
        if queued.len() >= MAX_QUEUED || !queued.insert(bin.id) {
            return;
        }
        let (queue, bin) = (self.clone(), bin.clone());
        spawn(async move {
            let settings = queue.settings.get();
            let outcome = queue
                .lanes
                .run_in_background(|pause| check_stored(&queue.store, &settings, &bin, audit, pause))
                .await;
            queue.audits.lock().remove(&bin.id);
            match outcome {
                Ok(()) => queue.consider_layers(&bin),
                Err(error) => {
                    tracing::warn!(path = bin.path(), %error, "cannot check stored layers");
                    queue
                        .store
                        .bins
                        .edit_notes(&bin, |notes| notes.failures = notes.failures.saturating_add(1));
                }
            }
        });
    }

    /// Queues videos that a restart, a full queue or a failure has left without layers.
    pub async fn resume_layers(self: &Arc<Self>) {
        if !self.settings.get().layers_enabled || self.layer_counts().queued > 0 {
            return;
        }
        let store = self.store.clone();
        for id in run_blocking(move || store.saver.awaiting_layers(TRIES, MAX_QUEUED as u32)).await {
            if let Some(bin) = self.store.loader.get(id).await {
                self.consider_layers(&bin);
            }
        }
    }
}
