//! Admitting live encodes by what they have been measured to cost.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::adapt::fit::Encode;
use crate::config::{LiveSettings, Settings};
use crate::http::Version;
use crate::policy::BinId;
use crate::request::RequestContext;
use crate::transcode::{EncodeSlot, Lanes, ThrottleReason, Transcoder};

/// An encode is measured over this many seconds of video, again and again.
const SPAN: f64 = 2.0;
/// The work of the stream by which spare room is counted: 360p from 480p.
const USUAL_WORK: f64 = 854.0 * 480.0 + 2.0 * 640.0 * 360.0;

/// Workers that may be looking into videos at once, each for a viewer who waits.
const MAX_SURVEYS: usize = 4;

#[derive(Default)]
struct Load {
    running: usize,
    /// Of those that are running: pixels decoded, and twice those encoded, for each frame.
    work: f64,
    /// The cores that one unit of work takes.
    cost: Option<f64>,
    started: u64,
    refused: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LiveCounts {
    pub running: usize,
    pub started: u64,
    pub refused: u64,
    /// How many streams of 360p the box carries, once that has been measured.
    pub capacity: Option<u64>,
}

/// One encode's share of the box, until it is dropped.
pub struct EncodePermit {
    capacity: Arc<LiveCapacity>,
    work: f64,
    /// Seconds of video and of CPU at the last measurement.
    measured: Option<(f64, f64)>,
    _permit: EncodeSlot,
}

fn budget(settings: &Settings) -> f64 {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES as f64 * f64::from(settings.auto_cpu.0) / 100.0
}

impl Load {
    /// Until one has been measured, each is taken to need half a core.
    fn has_room(&self, work: f64, budget: f64) -> bool {
        let needed = self.cost.map_or((self.running + 1) as f64 / 2.0, |cost| cost * (self.work + work));
        // One that cannot keep up even alone would only stall.
        needed <= budget && self.cost.is_none_or(|cost| cost * work < 1.0)
            || (self.running == 0 && budget > 0.0 && work <= USUAL_WORK)
    }
}

pub struct LiveCapacity {
    settings: LiveSettings,
    lanes: Arc<Lanes>,
    pub transcoder: Arc<Transcoder>,
    load: Mutex<Load>,
    surveys: Semaphore,
    /// Bins share these by their ids, and the one who holds a lock surveys for all who wait at it.
    survey_turns: [tokio::sync::Mutex<()>; 32],
}

impl LiveCapacity {
    pub fn new(settings: LiveSettings, lanes: Arc<Lanes>, transcoder: Arc<Transcoder>) -> LiveCapacity {
        LiveCapacity {
            settings,
            lanes,
            transcoder,
            load: Mutex::default(),
            surveys: Semaphore::new(MAX_SURVEYS),
            survey_turns: Default::default(),
        }
    }

    /// Waits until a worker may be started to look into the bin `id`.
    pub async fn survey_turn(&self, id: BinId) -> impl Sized + use<'_> {
        (
            self.survey_turns[usize::from(id.0[0]) % self.survey_turns.len()].lock().await,
            self.surveys.acquire().await,
        )
    }

    /// A stream whose playlist was admitted gets its segments unless the box is far over.
    pub fn admit_encode(
        self: &Arc<Self>,
        ctx: &RequestContext,
        encode: &Encode,
        is_segment: bool,
    ) -> Option<EncodePermit> {
        let permit =
            self.transcoder.permit_encode(ctx, ctx.resource.id.child(&Version::unique().0.to_string()));
        let work = (encode.source.size.area() + 2 * encode.size.area()) as f64;
        let budget = budget(&ctx.settings) * if is_segment { 2.0 } else { 1.0 };
        let (is_throttled, mut load) = (self.is_throttled(), self.load.lock());
        let Some(_permit) =
            permit.ok().filter(|_| load.has_room(work, budget) && (is_segment || !is_throttled))
        else {
            load.refused += 1;
            return None;
        };
        (load.running, load.work, load.started) = (load.running + 1, load.work + work, load.started + 1);
        Some(EncodePermit { capacity: self.clone(), work, measured: None, _permit })
    }

    fn is_throttled(&self) -> bool {
        matches!(self.lanes.throttle(), Some(ThrottleReason::Heat | ThrottleReason::Memory))
    }

    pub fn can_encode_more(&self) -> bool {
        !self.is_throttled() && self.load.lock().has_room(USUAL_WORK, budget(&self.settings.get()))
    }

    pub fn live_counts(&self) -> LiveCounts {
        let load = self.load.lock();
        let capacity = load.cost.map(|cost| (budget(&self.settings.get()) / (cost * USUAL_WORK)) as u64);
        LiveCounts { running: load.running, started: load.started, refused: load.refused, capacity }
    }
}

impl EncodePermit {
    /// Notes that the worker has used `cpu_seconds` to get to `reached`.
    pub fn measure(&mut self, reached: f64, cpu_seconds: f64) {
        let (then, cpu_then) = *self.measured.get_or_insert((reached, cpu_seconds));
        if reached - then >= SPAN {
            let (cost, mut load) =
                ((cpu_seconds - cpu_then) / (reached - then) / self.work, self.capacity.load.lock());
            load.cost = Some(load.cost.map_or(cost, |known| 0.9 * known + 0.1 * cost));
            self.measured = Some((reached, cpu_seconds));
        }
    }
}

impl Drop for EncodePermit {
    fn drop(&mut self) {
        let mut load = self.capacity.load.lock();
        (load.running, load.work) = (load.running - 1, load.work - self.work);
    }
}
