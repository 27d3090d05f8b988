//! Admitting live encodes by what they have been measured to cost.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::adapt::Encode;
use crate::config::Settings;
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::crowd::Permit;
use crate::edge::restraint::ThrottleReason;
use crate::http::Version;
use crate::policy::BinId;
use crate::upstream::OriginError;

/// An encode is measured over this many seconds of video, again and again.
const SPAN: f64 = 2.0;
/// The work of the stream by which spare room is counted: 360p from 480p.
const USUAL_WORK: f64 = 854.0 * 480.0 + 2.0 * 640.0 * 360.0;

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

#[derive(Default)]
pub struct LiveCapacity(Mutex<Load>);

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
    edge: Arc<Edge>,
    work: f64,
    /// Seconds of video and of CPU at the last measurement.
    measured: Option<(f64, f64)>,
    _permit: Permit<(IpAddr, BinId)>,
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

impl Edge {
    /// A stream whose playlist was admitted gets its segments unless the box is far over.
    pub(super) fn admit_encode(
        self: &Arc<Self>,
        ctx: &RequestContext,
        encode: &Encode,
        is_segment: bool,
    ) -> Option<EncodePermit> {
        let permit: Result<_, OriginError> =
            self.permit_encode(ctx, ctx.resource.id.child(&Version::unique().0.to_string()));
        let work = (encode.source.size.area() + 2 * encode.size.area()) as f64;
        let budget = budget(&ctx.settings) * if is_segment { 2.0 } else { 1.0 };
        let (is_throttled, mut books) = (self.is_throttled(), self.capacity.0.lock());
        let Some(_permit) =
            permit.ok().filter(|_| books.has_room(work, budget) && (is_segment || !is_throttled))
        else {
            books.refused += 1;
            return None;
        };
        (books.running, books.work, books.started) =
            (books.running + 1, books.work + work, books.started + 1);
        Some(EncodePermit { edge: self.clone(), work, measured: None, _permit })
    }

    fn is_throttled(&self) -> bool {
        matches!(*self.layering.throttle.borrow(), Some(ThrottleReason::Heat | ThrottleReason::Memory))
    }

    pub(in crate::edge) fn can_encode_more(&self) -> bool {
        !self.is_throttled() && self.capacity.0.lock().has_room(USUAL_WORK, budget(&self.settings()))
    }

    pub fn live_counts(&self) -> LiveCounts {
        let books = self.capacity.0.lock();
        let capacity = books.cost.map(|cost| (budget(&self.settings()) / (cost * USUAL_WORK)) as u64);
        LiveCounts { running: books.running, started: books.started, refused: books.refused, capacity }
    }
}

impl EncodePermit {
    /// Notes that the worker has used `cpu_seconds` to get to `reached`.
    pub fn measure(&mut self, reached: f64, cpu_seconds: f64) {
        let (then, cpu_then) = *self.measured.get_or_insert((reached, cpu_seconds));
        if reached - then >= SPAN {
            let (cost, mut books) =
                ((cpu_seconds - cpu_then) / (reached - then) / self.work, self.edge.capacity.0.lock());
            books.cost = Some(books.cost.map_or(cost, |known| 0.9 * known + 0.1 * cost));
            self.measured = Some((reached, cpu_seconds));
        }
    }
}

impl Drop for EncodePermit {
    fn drop(&mut self) {
        let mut books = self.edge.capacity.0.lock();
        (books.running, books.work) = (books.running - 1, books.work - self.work);
    }
}
