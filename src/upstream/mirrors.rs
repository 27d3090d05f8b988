//! What is known of each mirror: how fast it is, and whether it has lately failed or been silent.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::message::{OriginRequest, is_failing};
use crate::config::{Origin, Route};
use crate::policy::ranking::{COMPARED_BYTES, LinkGauge};
use crate::system::clock::uptime;

/// A mirror that failed is tried after the others for this long.
const DOWN_TIME: Duration = Duration::from_secs(10);

/// How long a source with this latency may be silent before another is tried: under a second,
/// unless it is far enough away to need more.
pub fn timeout(latency: Option<Duration>) -> Duration {
    Duration::from_millis(700).max(latency.unwrap_or_default() * 4)
}

#[derive(Clone, Copy, Default)]
struct MirrorState {
    gauge: LinkGauge,
    failed_at: Option<Instant>,
    /// When a viewer last gave up waiting for it, unless it has answered since.
    silent_at: Option<Instant>,
}

impl MirrorState {
    fn is_marked_down(&self) -> bool {
        self.failed_at.is_some_and(|at| at.elapsed() < DOWN_TIME)
    }

    fn cost(&self) -> Option<Duration> {
        self.gauge.cost(uptime(), COMPARED_BYTES)
    }
}

#[derive(Clone, Default)]
pub struct MirrorHealth(Arc<Mutex<HashMap<Origin, MirrorState>>>);

impl MirrorHealth {
    fn of(&self, mirror: &Origin) -> MirrorState {
        self.0.lock().get(mirror).copied().unwrap_or_default()
    }

    fn edit(&self, mirror: &Origin, edit: impl FnOnce(&mut MirrorState)) {
        edit(self.0.lock().entry(mirror.clone()).or_default());
    }

    pub fn mark_down(&self, mirror: &Origin) {
        self.edit(mirror, |state| state.failed_at = Some(Instant::now()));
    }

    pub fn timeout(&self, mirror: &Origin) -> Duration {
        timeout(self.of(mirror).gauge.latency(uptime()))
    }

    /// How long a route's mirrors may be silent before far peers are tried.
    pub fn route_timeout(&self, route: &Route) -> Duration {
        route.mirrors.iter().map(|mirror| self.timeout(mirror)).max().unwrap_or_default()
    }

    /// Whether a route has a mirror besides `mirror` that is worth trying.
    pub fn has_other(&self, route: &Route, mirror: &Origin) -> bool {
        route.mirrors.iter().any(|other| other != mirror && !self.of(other).is_marked_down())
    }

    pub fn note_silence(&self, route: &Route) {
        route
            .mirrors
            .iter()
            .for_each(|mirror| self.edit(mirror, |state| state.silent_at = Some(Instant::now())));
    }

    pub fn is_silent(&self, route: &Route) -> bool {
        route
            .mirrors
            .iter()
            .all(|mirror| self.of(mirror).silent_at.is_some_and(|at| at.elapsed() < 6 * DOWN_TIME))
    }

    pub fn is_down(&self, route: &Route) -> bool {
        route.mirrors.iter().all(|mirror| self.of(mirror).is_marked_down())
    }

    /// The latency of a route's best mirror and all that it costs, if any has been measured.
    pub fn cost(&self, route: &Route) -> Option<(Duration, Duration)> {
        const OUT_OF_REACH: Duration = Duration::from_secs(3600);
        if self.is_down(route) {
            return Some((OUT_OF_REACH, OUT_OF_REACH));
        }
        let working =
            route.mirrors.iter().map(|mirror| self.of(mirror)).filter(|state| !state.is_marked_down());
        working
            .filter_map(|state| state.gauge.latency(uptime()).zip(state.cost()))
            .min_by_key(|(_, cost)| *cost)
    }

    /// One that has not been measured comes first, and so gets measured.
    pub(super) fn ranked<'a>(&self, request: &'a OriginRequest) -> Vec<&'a Origin> {
        let mut mirrors: Vec<&Origin> = request.route.mirrors.iter().collect();
        mirrors.sort_by_cached_key(|mirror| {
            let state = self.of(mirror);
            (state.is_marked_down(), request.prefer.as_deref() != Some(mirror.base()), state.cost())
        });
        mirrors
    }

    pub fn begin<'a>(&'a self, mirror: &'a Origin) -> Attempt<'a> {
        Attempt { health: self, mirror, began: Instant::now(), answered: false }
    }

    pub fn note_transfer(&self, mirror: &Origin, bytes: u64, time: Duration) {
        self.edit(mirror, |state| state.gauge.note_transfer(uptime(), bytes, time));
    }
}

/// One request to a mirror. If it is given up after the mirror's timeout, the mirror is marked down.
pub struct Attempt<'a> {
    health: &'a MirrorHealth,
    mirror: &'a Origin,
    began: Instant,
    answered: bool,
}

impl Attempt<'_> {
    /// `None` stands for no response.
    pub fn end(mut self, status: Option<StatusCode>) {
        self.answered = status.is_some_and(|status| !is_failing(status));
        self.health.edit(self.mirror, |state| {
            state.failed_at = (!self.answered).then(Instant::now);
            state.silent_at = state.silent_at.filter(|_| status.is_none());
        });
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let (taken, was_silent) =
            (self.began.elapsed(), self.began.elapsed() >= self.health.timeout(self.mirror));
        if self.answered || was_silent {
            self.health.edit(self.mirror, |state| state.gauge.note_latency(uptime(), taken));
        }
        if !self.answered && was_silent {
            self.health.mark_down(self.mirror);
        }
    }
}
