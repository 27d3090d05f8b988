//! Choosing among a route's mirrors: the nearest first, and the next if it is down, overloaded,
//! silent or lacks the file.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::StatusCode;
use parking_lot::Mutex;

use super::error::OriginError;
use super::{OriginRequest, OriginResponse, Upstream};
use crate::config::{Origin, Route, Settings};
use crate::http::Version;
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
}

/// Benches a mirror whose request is given up, because another source answered first.
struct Attempt<'a> {
    health: &'a MirrorHealth,
    mirror: &'a Origin,
    began: Instant,
    answered: bool,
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

pub fn is_failing(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

impl Upstream {
    /// Sends a GET or HEAD to the route's mirrors, and follows redirects. A silent mirror keeps
    /// its request while the next is asked, and the first good answer wins.
    pub async fn fetch(
        &self,
        request: &OriginRequest,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let mut waiting = self.health.ranked(request).into_iter().peekable();
        let mut running = FuturesUnordered::new();
        let mut best = (0, Err(OriginError::NoOrigin));
        loop {
            let started =
                waiting.next().inspect(|&mirror| running.push(self.attempt(request, mirror, settings)));
            let timeout = started
                .filter(|_| waiting.peek().is_some())
                .map_or(Duration::MAX, |mirror| self.health.timeout(mirror));
            let outcome = match tokio::time::timeout(timeout, running.next()).await {
                Ok(Some(outcome)) => outcome,
                Ok(None) => return best.1,
                Err(_silent) => continue,
            };
            let merit = match &outcome {
                Err(_) => 1,
                Ok(reply) if is_failing(reply.status) => 3,
                // With a mirror down that may have the file, "not found" is not known to be true.
                Ok(reply)
                    if reply.status == StatusCode::NOT_FOUND
                        && request.prefer.is_some()
                        && !reply.is_preferred(request) =>
                {
                    0
                }
                Ok(reply) if reply.status == StatusCode::NOT_FOUND => 4,
                // Mirrors may give one file different validators, so only its own can say that it changed.
                Ok(reply) if reply.is_other_version(request) && !reply.is_preferred(request) => 5,
                Ok(_) => return outcome,
            };
            if merit > best.0 || matches!(best.1, Err(OriginError::NoOrigin)) {
                best = (merit, outcome);
            }
        }
    }

    async fn attempt(
        &self,
        request: &OriginRequest,
        mirror: &Origin,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let mut attempt = Attempt { health: &self.health, mirror, began: Instant::now(), answered: false };
        let outcome = self.follow(request, mirror, settings).await;
        attempt.answered = outcome.as_ref().is_ok_and(|reply| !is_failing(reply.status));
        self.health.edit(mirror, |state| state.failed_at = (!attempt.answered).then(Instant::now));
        self.health.edit(mirror, |state| state.silent_at = state.silent_at.filter(|_| outcome.is_err()));
        let (health, mirror) = (self.health.clone(), mirror.clone());
        let note =
            move |bytes, time| health.edit(&mirror, |state| state.gauge.note_transfer(uptime(), bytes, time));
        // An answer of unknown length may be coming only as fast as it is made.
        outcome.map(|reply| match reply.headers.contains_key(http::header::CONTENT_LENGTH) {
            true => OriginResponse { body: reply.body.metered(note), ..reply },
            false => reply,
        })
    }
}

impl OriginResponse {
    fn is_preferred(&self, request: &OriginRequest) -> bool {
        request.prefer.as_deref() == Some(self.mirror.base())
    }

    fn is_other_version(&self, request: &OriginRequest) -> bool {
        self.status.is_success()
            && request.expect.is_some_and(|version| Version::of(&self.headers, 0) != Some(version))
    }
}
