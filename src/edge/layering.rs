//! Having layers made: which bins get them, when, and what is done with the result.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore, watch};

use super::ask::Ask;
use super::fill::FillError;
use super::{Edge, Strain};
use crate::http::Kind;
use crate::http::range::Wanted;
use crate::media::{self, Extent, Failure, Job, Limits, Report, Source};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Form, Making, Reservation, Store, StoreError};
use crate::system::off_loop;
use crate::upstream::{OriginError, Pacing};

/// Failures after which a bin is no longer tried unasked, and twice that when it is asked for.
pub const TRIES: u8 = 3;
/// Jobs beyond this many are left for the next round of upkeep.
pub const MAX_QUEUED: usize = 512;

/// Bytes of an original.
#[derive(Clone)]
pub struct Input {
    pub bin: Arc<Bin>,
    pub span: Range<u64>,
}

#[derive(Clone)]
pub struct Order {
    /// The bin that gets the layers: that of `media`, unless that is only part of a file.
    pub target: Arc<Bin>,
    pub media: Input,
    pub shape: Shape,
}

#[derive(Clone)]
pub enum Shape {
    File,
    Segment { init: Option<Input> },
}

/// Why an order was not carried out, where that may be different next time.
#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("the original left the cache first")]
    Evicted,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Media(#[from] Failure),
}

struct Queued {
    hurry: Arc<Notify>,
    /// Closed when the job ends.
    done: watch::Receiver<()>,
}

pub struct Layering {
    queued: Mutex<HashMap<BinId, Queued>>,
    /// Two lanes, so that a viewer never waits behind a film that nobody is waiting for.
    background: Semaphore,
    urgent: Semaphore,
    /// While there is any, the background lane waits.
    pub strain: watch::Sender<Option<Strain>>,
    done: Counter,
    failed: Counter,
}

impl Default for Layering {
    fn default() -> Layering {
        Layering {
            queued: Mutex::default(),
            background: Semaphore::new(1),
            urgent: Semaphore::new(2),
            strain: watch::Sender::new(None),
            done: Counter::default(),
            failed: Counter::default(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LayerCounts {
    /// Waiting or running.
    pub queued: usize,
    pub done: u64,
    pub failed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back_by: Option<Strain>,
}

impl Order {
    fn file(bin: &Arc<Bin>) -> Order {
        Order {
            target: bin.clone(),
            media: Input { bin: bin.clone(), span: 0..bin.len() },
            shape: Shape::File,
        }
    }

    fn is_segment(&self) -> bool {
        matches!(self.shape, Shape::Segment { .. })
    }

    /// A playlist cannot use a layer that was made of its segment as a file.
    fn is_met(&self, layer: Layer) -> bool {
        let making = self.target.layer(layer).and_then(|blob| blob.making);
        making.is_some_and(|making| !self.is_segment() || making.form != Form::Mp4)
    }
}

/// Whether it is worth trying to make `layer`.
pub fn is_makeable(bin: &Bin, layer: Layer, tries: u8) -> bool {
    let notes = bin.notes();
    notes.failures < tries && !notes.left_out.contains_key(&layer)
}

impl Edge {
    pub fn layer_counts(&self) -> LayerCounts {
        let layering = &self.layering;
        LayerCounts {
            queued: layering.queued.lock().len(),
            done: layering.done.get(),
            failed: layering.failed.get(),
            held_back_by: *layering.strain.borrow(),
        }
    }

    /// Queues the layers of a whole video, if it lacks any that it should have.
    pub(super) fn consider_layers(self: &Arc<Self>, bin: &Arc<Bin>) {
        if bin.kind().may_be_video() && bin.has_whole(Layer::Org) && !self.is_in_playlist(bin) {
            self.order(Order::file(bin), false);
        }
    }

    /// Makes a layer of a whole video for a viewer who waits. It may still be missing after.
    pub(super) async fn make_now(
        self: &Arc<Self>,
        ask: &Ask,
        bin: &Arc<Bin>,
        layer: Layer,
    ) -> Result<(), OriginError> {
        if !ask.settings.layers_enabled || !is_makeable(bin, layer, 2 * TRIES) {
            return Ok(());
        }
        let _busy = bin.busy();
        let ask = ask.about(ask.resource.clone(), Wanted::Whole, Pacing::default());
        match async { self.completion(&ask, bin, None, 0..bin.len())?.finish().await }.await {
            Ok(()) => self.order_now(Order::file(bin)).await,
            Err(FillError::Origin(error)) => return Err(error),
            Err(FillError::NoRoom | FillError::Unstorable) => {}
        }
        Ok(())
    }

    pub(super) async fn order_now(self: &Arc<Self>, order: Order) {
        if let Some(mut done) = self.order(order, true) {
            let _closed = done.changed().await;
        }
    }

    /// Queues a job, or joins the one that is queued.
    pub(super) fn order(self: &Arc<Self>, order: Order, urgent: bool) -> Option<watch::Receiver<()>> {
        let tries = if urgent { 2 * TRIES } else { TRIES };
        let lacks = |layer| !order.is_met(layer) && is_makeable(&order.target, layer, tries);
        if !Layer::DERIVED.into_iter().any(lacks) || !self.settings().layers_enabled {
            return None;
        }
        if order.target.head().directives.no_transform {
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
                let hurry = Arc::new(Notify::new());
                tokio::spawn(self.clone().work(order, hurry.clone(), finish));
                place.insert(Queued { hurry, done })
            }
        };
        if urgent {
            job.hurry.notify_one();
        }
        Some(job.done.clone())
    }

    async fn work(self: Arc<Self>, order: Order, hurry: Arc<Notify>, _finish: watch::Sender<()>) {
        let layering = &self.layering;
        let urgent_lane = async {
            hurry.notified().await;
            layering.urgent.acquire().await
        };
        let background_lane = async {
            let lane = layering.background.acquire().await;
            let _calm = layering.strain.subscribe().wait_for(Option::is_none).await.is_ok();
            lane
        };
        let _lane = tokio::select! {
            lane = background_lane => lane,
            lane = urgent_lane => lane,
        };
        let bin = &order.target;
        match self.encode(&order).await {
            Ok(()) => _ = layering.done.inc(),
            Err(Setback::Evicted | Setback::Store(StoreError::Gone)) => {}
            Err(Setback::Media(Failure::Unusable(reason))) => {
                tracing::info!(path = bin.path(), reason, "a file gets no layers");
                layering.failed.inc();
                self.leave_out(bin, &reason);
            }
            Err(setback) => {
                // Room may well come, and costs nothing to look for again.
                let counts =
                    !matches!(setback, Setback::Store(StoreError::NoRoom | StoreError::NotStoring(_)));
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

    async fn encode(&self, order: &Order) -> Result<(), Setback> {
        let settings = self.settings();
        if !settings.layers_enabled {
            return Err(Setback::Evicted);
        }
        let _busy = (order.target.busy(), order.media.bin.busy());
        let (store, staged) = (self.store.clone(), order.clone());
        let (source, folder, room) = off_loop(move || stage(&store, &staged)).await?;
        let job = Job { source, recipe: settings.recipe(), out: folder.path().to_owned() };
        let limits = Limits { deadline: settings.layers_deadline.0, memory: settings.layers_memory.0 };
        let report = media::make_layers(&job, limits).await;
        let (store, order) = (self.store.clone(), order.clone());
        off_loop(move || {
            let _folder = folder;
            drop(room);
            // The worker read the original by its path, where another version may since have come.
            let current = !order.media.bin.is_retired();
            if current { adopt(&store, &order, report?) } else { Err(Setback::Evicted) }
        })
        .await
    }
}

/// Checks the input and sets room aside for the output. Blocks.
fn stage(store: &Arc<Store>, order: &Order) -> Result<(Source, tempfile::TempDir, Reservation), Setback> {
    let extent = |input: &Input| {
        let path = store.checked_path(&input.bin, input.span.clone()).ok_or(Setback::Evicted)?;
        Ok::<_, Setback>(Extent { path, offset: input.span.start, len: input.span.end - input.span.start })
    };
    let bin = &order.media.bin;
    let blob =
        bin.layer(Layer::Org).filter(|blob| blob.has_all(&order.media.span)).ok_or(Setback::Evicted)?;
    if order.media.span.is_empty() {
        return Err(Failure::Unusable("it is empty".to_owned()).into());
    }
    if bin.kind() == Kind::Opaque && !order.is_segment() {
        let start = store.read(bin, &blob, 0..bin.len()).ok_or(Setback::Evicted)?;
        if !Kind::looks_like_video(&start) {
            return Err(Failure::Unusable("it is not a video".to_owned()).into());
        }
    }
    let mut room = Reservation::new(store, order.target.id);
    // The most that both layers may take.
    room.grow((order.media.span.end - order.media.span.start) / 2)?;
    let media = extent(&order.media)?;
    let source = match &order.shape {
        Shape::File => Source::File(media),
        Shape::Segment { init } => Source::Segment { init: init.as_ref().map(extent).transpose()?, media },
    };
    Ok((source, store.scratch().map_err(StoreError::from)?, room))
}

/// Blocks.
fn adopt(store: &Store, order: &Order, report: Report) -> Result<(), Setback> {
    // A layer that is still there stays, since viewers may be part way through it. `base` comes
    // first, so that a bin never has `mid` alone.
    let mut made: Vec<_> = report.made.iter().filter(|made| !order.is_met(made.layer)).collect();
    made.sort_by_key(|made| made.layer);
    for made in made {
        let form = match made.init_len {
            _ if !order.is_segment() => Form::Mp4,
            0 => Form::TsSegment,
            init_len => Form::Fmp4Segment { init_len },
        };
        store.adopt(&order.target, made.layer, &made.path, |pin| {
            Some(Making { pin, form, width: made.width, height: made.height })
        })?;
    }
    let left_out: BTreeMap<_, _> = report.left_out.into_iter().map(|out| (out.layer, out.reason)).collect();
    store.edit_notes(&order.target, |notes| {
        (notes.left_out, notes.failures, notes.last_failure) = (left_out, 0, None)
    });
    tracing::debug!(path = order.target.path(), frames = report.frames, "made layers");
    Ok(())
}
