//! Having layers made: which bins get them, when, and what is done with the result.

mod audit;
mod job;

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::{Deserialize, Serialize};
use tokio::sync::{AcquireError, Semaphore, SemaphorePermit, watch};

use super::Edge;
use super::ask::RequestContext;
use super::fill::FillError;
use super::restraint::ThrottleReason;
use crate::http::range::Wanted;
use crate::media::{Failure, Pause};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Container, Likeness, Part, StoreError};
use crate::system::{run_blocking, spawn};
use crate::upstream::{OriginError, RateLimits};
use job::JobError;

/// Failures after which a bin is no longer tried unasked, and twice that when it is asked for.
pub const TRIES: u8 = 3;
/// Jobs beyond this many are left for the next round of upkeep.
pub const MAX_QUEUED: usize = 512;

/// Bytes of an original.
#[derive(Clone)]
pub struct InputSpan {
    pub bin: Arc<Bin>,
    pub span: Range<u64>,
}

#[derive(Clone)]
pub struct TranscodeJob {
    /// The bin that gets the layers: that of `media`, unless that is only part of a file.
    pub target: Arc<Bin>,
    pub media: InputSpan,
    pub shape: JobKind,
}

#[derive(Clone)]
pub enum JobKind {
    /// Both layers, and the summary.
    File,
    /// The summary alone.
    Summary,
    Segment {
        init: Option<InputSpan>,
        /// The segments before it that are resident, nearest first, and whether there may be more.
        earlier: Vec<InputSpan>,
        has_more_earlier: bool,
    },
}

impl JobKind {
    fn earlier(&self) -> &[InputSpan] {
        match self {
            JobKind::Segment { earlier, .. } => earlier,
            JobKind::File | JobKind::Summary => &[],
        }
    }
}

struct QueuedJob {
    /// Set once a viewer waits for it.
    hurry: watch::Sender<bool>,
    /// Closed when the job ends.
    done: watch::Receiver<()>,
}

pub struct TranscodeQueue {
    queued: Mutex<HashMap<BinId, QueuedJob>>,
    audits: Mutex<HashSet<BinId>>,
    /// Two lanes, so that a viewer never waits behind a film that nobody is waiting for.
    background: Semaphore,
    urgent: Semaphore,
    /// While there is any, the background lane waits.
    pub throttle: watch::Sender<Option<ThrottleReason>>,
    done: Counter,
    failed: Counter,
    frames: Counter,
    /// Of the last job that ended well.
    fps: Mutex<Option<f32>>,
}

impl Default for TranscodeQueue {
    fn default() -> TranscodeQueue {
        TranscodeQueue {
            queued: Mutex::default(),
            audits: Mutex::default(),
            background: Semaphore::new(1),
            urgent: Semaphore::new(2),
            throttle: watch::Sender::new(None),
            done: Counter::default(),
            failed: Counter::default(),
            frames: Counter::default(),
            fps: Mutex::default(),
        }
    }
}

impl TranscodeQueue {
    pub async fn background_lane(&self) -> Result<SemaphorePermit<'_>, AcquireError> {
        let lane = self.background.acquire().await;
        let _calm = self.throttle.subscribe().wait_for(Option::is_none).await.is_ok();
        lane
    }

    pub async fn pause_while_throttled(
        &self,
        mut hurried: watch::Receiver<bool>,
        pause: watch::Sender<bool>,
    ) -> std::convert::Infallible {
        let mut throttle = self.throttle.subscribe();
        loop {
            let is_throttled = throttle.borrow_and_update().is_some_and(ThrottleReason::pauses);
            pause.send_replace(!*hurried.borrow_and_update() && is_throttled);
            tokio::select! {
                Ok(()) = throttle.changed() => {}
                Ok(()) = hurried.changed() => {}
                else => std::future::pending().await,
            }
        }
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

impl TranscodeJob {
    /// Layers are made for a host that has the same bytes, so that all its guests have them.
    fn file(bin: &Arc<Bin>) -> TranscodeJob {
        let may_have_layers = |canonical: &Bin| {
            canonical.kind().may_be_video()
                && !canonical.notes().in_playlist
                && !canonical.head().directives.no_transform
        };
        let canonical = bin.canonical().filter(|canonical| {
            canonical.likeness == Likeness::Identical
                && canonical.bin.has_whole(Layer::Org)
                && may_have_layers(&canonical.bin)
        });
        let bin = canonical.as_ref().map_or(bin, |canonical| &canonical.bin);
        TranscodeJob {
            target: bin.clone(),
            media: InputSpan { bin: bin.clone(), span: 0..bin.len() },
            shape: JobKind::File,
        }
    }

    fn is_segment(&self) -> bool {
        matches!(self.shape, JobKind::Segment { .. })
    }

    /// A playlist cannot use a layer that was made of its segment as a file.
    fn is_met(&self, layer: Layer) -> bool {
        self.target
            .made(layer)
            .is_some_and(|(_, rendition)| !self.is_segment() || rendition.container != Container::Mp4)
    }

    fn is_worth_doing(&self, tries: u8) -> bool {
        match self.shape {
            JobKind::Summary => {
                self.target.part(Part::Summary).is_none() && why_no_summary(&self.target).is_none()
            }
            _ => Layer::DERIVED
                .into_iter()
                .any(|layer| !self.is_met(layer) && is_makeable(&self.target, layer, tries)),
        }
    }
}

/// Whether it is worth trying to make `layer`.
pub fn is_makeable(bin: &Bin, layer: Layer, tries: u8) -> bool {
    let notes = bin.notes();
    notes.failures < tries && !notes.left_out.contains_key(&layer)
}

/// Why it is not worth trying to analyse a video.
pub fn why_no_summary(bin: &Bin) -> Option<String> {
    let canonical = bin.canonical().and_then(|canonical| why_no_summary(&canonical.bin));
    let notes = bin.notes();
    notes
        .no_summary
        .clone()
        .or(notes.last_failure.clone().filter(|_| notes.failures >= 2 * TRIES))
        .or(canonical)
}

impl Edge {
    pub fn layer_counts(&self) -> LayerCounts {
        let layering = &self.layering;
        LayerCounts {
            queued: layering.queued.lock().len(),
            done: layering.done.get(),
            failed: layering.failed.get(),
            frames: layering.frames.get(),
            fps: *layering.fps.lock(),
            held_back_by: *layering.throttle.borrow(),
        }
    }

    /// Looks for another copy of a whole original, and then queues its layers if it is a video
    /// that lacks any.
    pub(super) fn consider_layers(self: &Arc<Self>, bin: &Arc<Bin>) {
        self.audit_layers(bin);
        let queue = |edge: &Arc<Edge>, bin: &Arc<Bin>| {
            if bin.kind().may_be_video() && bin.has_whole(Layer::Org) && !edge.is_in_playlist(bin) {
                edge.order(TranscodeJob::file(bin), false);
            }
        };
        if !self.store.awaits_comparison(bin) {
            return queue(self, bin);
        }
        let (edge, bin) = (self.clone(), bin.clone());
        spawn(async move {
            edge.share_if_identical(&bin).await;
            queue(&edge, &bin);
        });
    }

    async fn share_if_identical(&self, bin: &Arc<Bin>) {
        let (store, bin) = (self.store.clone(), bin.clone());
        run_blocking(move || store.share_if_identical(&bin)).await;
    }

    /// Fetches what a bin lacks of its original, for a viewer who waits.
    async fn complete_now(self: &Arc<Self>, ctx: &RequestContext, bin: &Arc<Bin>) -> Result<(), FillError> {
        let ctx = ctx.about(ctx.resource.clone(), Wanted::Whole, RateLimits::default());
        self.completion(&ctx, bin, None, 0..bin.len())?.finish().await?;
        self.share_if_identical(bin).await;
        Ok(())
    }

    /// Makes a video's summary: with its layers if those are due, and else alone.
    pub(super) async fn analyse_now(
        self: &Arc<Self>,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
    ) -> Result<(), FillError> {
        let (_busy, _permit) = (bin.busy(), self.permit_encode(ctx, bin.id)?);
        self.complete_now(ctx, bin).await?;
        if !self.is_in_playlist(bin) {
            self.order_now(TranscodeJob::file(bin)).await;
        }
        self.order_now(TranscodeJob { shape: JobKind::Summary, ..TranscodeJob::file(bin) }).await;
        Ok(())
    }

    /// Makes a layer of a whole video for a viewer who waits. It may still be missing after.
    pub(super) async fn make_now(
        self: &Arc<Self>,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
        layer: Layer,
    ) -> Result<(), OriginError> {
        if !ctx.settings.layers_enabled || !is_makeable(bin, layer, 2 * TRIES) {
            return Ok(());
        }
        let (_busy, permit) = (bin.busy(), self.permit_encode(ctx, bin.id)?);
        match self.complete_now(ctx, bin).await {
            Ok(()) => {
                // The job goes on if its viewer leaves, and so must count.
                let (edge, order) = (self.clone(), TranscodeJob::file(bin));
                let _done = spawn(async move { (edge.order_now(order).await, drop(permit)) }).await;
            }
            Err(FillError::Origin(error)) => return Err(error),
            Err(FillError::NoRoom | FillError::Unstorable) => {}
        }
        Ok(())
    }

    pub(super) async fn order_now(self: &Arc<Self>, order: TranscodeJob) {
        if let Some(mut done) = self.order(order, true) {
            let _closed = done.changed().await;
        }
    }

    /// Queues a job, or joins the one that is queued.
    pub(super) fn order(self: &Arc<Self>, order: TranscodeJob, urgent: bool) -> Option<watch::Receiver<()>> {
        let tries = if urgent { 2 * TRIES } else { TRIES };
        let makes_layers = !matches!(order.shape, JobKind::Summary);
        if !order.is_worth_doing(tries) || (makes_layers && !self.settings().layers_enabled) {
            return None;
        }
        if makes_layers && order.target.head().directives.no_transform {
            self.leave_out(&order.target, "the origin says no-transform");
            return None;
        }
        let mut queued = self.layering.queued.lock();
        let full = queued.len() >= if urgent { 2 * MAX_QUEUED } else { MAX_QUEUED };
        let job = match queued.entry(order.target.id) {
            std::collections::hash_map::Entry::Occupied(job) => job.into_mut(),
            std::collections::hash_map::Entry::Vacant(_) if full => return None,
            std::collections::hash_map::Entry::Vacant(place) => {
                let (finish, done) = watch::channel(());
                let (hurry, hurried) = watch::channel(false);
                spawn(self.clone().work(order, hurried, finish));
                place.insert(QueuedJob { hurry, done })
            }
        };
        if urgent {
            job.hurry.send_replace(true);
        }
        Some(job.done.clone())
    }

    async fn work(
        self: Arc<Self>,
        order: TranscodeJob,
        mut hurried: watch::Receiver<bool>,
        _finish: watch::Sender<()>,
    ) {
        let layering = &self.layering;
        let urgent_lane = async {
            let _hurried = hurried.wait_for(|hurried| *hurried).await.is_ok();
            layering.urgent.acquire().await
        };
        let _lane = tokio::select! {
            lane = layering.background_lane() => lane,
            lane = urgent_lane => lane,
        };
        let bin = &order.target;
        let (pause, paused) = watch::channel(false);
        let outcome = tokio::select! {
            outcome = self.carry_out_order(&order, Pause::new(paused)) => outcome,
            never = layering.pause_while_throttled(hurried, pause) => match never {},
        };
        match outcome {
            Ok(()) => _ = layering.done.inc(),
            Err(JobError::Evicted | JobError::Store(StoreError::Gone)) => {}
            Err(JobError::Media(Failure::NeedsEarlier)) => {
                self.store.edit_notes(bin, |notes| notes.needs_earlier = true)
            }
            Err(JobError::Media(Failure::Unusable(reason))) => {
                tracing::info!(path = bin.path(), reason, "a file gets no layers");
                layering.failed.inc();
                self.leave_out(bin, &reason);
                if !order.is_segment() {
                    self.store.edit_notes(bin, |notes| notes.no_summary = Some(reason));
                }
            }
            Err(setback) => {
                // Room may well come, and costs nothing to look for again.
                let counts =
                    !matches!(setback, JobError::Store(StoreError::NoRoom | StoreError::NotStoring(_)));
                if counts {
                    tracing::warn!(path = bin.path(), error = %setback, "making layers failed");
                    layering.failed.inc();
                }
                if counts || bin.notes().last_failure.is_none() {
                    self.store.edit_notes(bin, |notes| {
                        notes.failures = notes.failures.saturating_add(counts.into());
                        notes.last_failure = Some(setback.to_string());
                    });
                }
            }
        }
        layering.queued.lock().remove(&bin.id);
    }

    fn leave_out(&self, bin: &Bin, reason: &str) {
        self.store.edit_notes(bin, |notes| {
            notes.left_out = Layer::DERIVED.map(|layer| (layer, reason.to_owned())).into()
        });
    }
}
