//! What is known of each mirror: how fast it is, whether it has lately failed, and whether it is offline.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::error::OriginError;
use super::message::{OriginRequest, is_failing};
use crate::config::{Origin, Route};
use crate::policy::ranking::{COMPARED_BYTES, LinkGauge};
use crate::system::clock::uptime;

/// A mirror that failed is tried after the others for this long.
const DOWN_TIME: Duration = Duration::from_secs(10);

/// A failure that comes faster than this costs a viewer nothing, so the origin is asked each time.
const QUICK_FAILURE: Duration = Duration::from_millis(100);
/// The pause between probes grows with the outage, from the first to the second.
const PROBE_PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(10));

/// How long a source with this latency may be silent before another is tried: under a second,
/// unless it is far enough away to need more.
pub fn timeout(latency: Option<Duration>) -> Duration {
    Duration::from_millis(700).max(latency.unwrap_or_default() * 4)
}

#[derive(Clone, Copy, Default)]
struct MirrorState {
    gauge: LinkGauge,
    failed_at: Option<Instant>,
    heard_at: Option<Instant>,
    lost_link_at: Option<Instant>,
    outage: Option<Outage>,
    quirks: Option<(Quirks, Instant)>,
}

/// What an origin has shown of itself. It is forgotten after a day in which it has shown nothing.
#[derive(Clone, Copy, Default)]
pub struct Quirks {
    /// Its servers give one file different validators.
    pub is_farm: bool,
    /// It has not let a viewer's response go on with a second request.
    pub needs_one_transfer: bool,
    /// How often in a row no server was found with a stored version, and when last.
    pub futile_searches: Option<(u8, Instant)>,
}

const QUIRK_MEMORY: Duration = Duration::from_secs(86_400);

/// It lasts from a request that got no response until anything is heard again.
#[derive(Clone, Copy)]
struct Outage {
    since: Instant,
    /// Whether finding out again would take time.
    is_slow: bool,
    /// Whether a probe has failed too. A viewer can choose a slow URL, but cannot make that happen.
    is_confirmed: bool,
    /// `None` while a probe is under way.
    next_probe: Option<Instant>,
}

impl MirrorState {
    /// A request that was sent at `began` has had no response.
    fn note_unanswered(&mut self, began: Instant, is_slow: bool) {
        if self.heard_at.is_none_or(|at| at <= began) {
            let new = Outage { since: began, is_slow, is_confirmed: false, next_probe: Some(began) };
            self.outage.get_or_insert(new).is_slow = is_slow;
        }
    }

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
        let mut mirrors = self.0.lock();
        match mirrors.get_mut(mirror) {
            Some(state) => edit(state),
            None => edit(mirrors.entry(mirror.clone()).or_default()),
        }
    }

    pub fn quirks(&self, route: &Route) -> Quirks {
        let known = route.mirrors.first().and_then(|mirror| self.of(mirror).quirks);
        known.filter(|(_, at)| at.elapsed() < QUIRK_MEMORY).map(|(quirks, _)| quirks).unwrap_or_default()
    }

    pub fn note_quirk(&self, route: &Route, note: impl FnOnce(&mut Quirks)) {
        let mut quirks = self.quirks(route);
        note(&mut quirks);
        route
            .mirrors
            .first()
            .inspect(|mirror| self.edit(mirror, |state| state.quirks = Some((quirks, Instant::now()))));
    }

    pub fn offline_mirrors(&self) -> Vec<Origin> {
        self.0
            .lock()
            .iter()
            .filter(|(_, state)| state.outage.is_some())
            .map(|(mirror, _)| mirror.clone())
            .collect()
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

    pub fn note_heard(&self, mirror: &Origin) {
        self.edit(mirror, |state| {
            state.heard_at = Some(Instant::now());
            if state.outage.take().is_some_and(|outage| outage.is_confirmed) {
                tracing::info!(origin = mirror.base(), "an origin is back");
            }
        });
    }

    /// Somebody has waited for it since `began`, and has given up.
    pub fn note_silence(&self, mirror: &Origin, began: Instant) {
        self.edit(mirror, |state| state.note_unanswered(began, true));
    }

    pub fn note_route_silence(&self, route: &Route, began: Instant) {
        route.mirrors.iter().for_each(|mirror| self.note_silence(mirror, began));
    }

    pub fn offline_for(&self, mirror: &Origin) -> Option<Duration> {
        self.of(mirror).outage.map(|outage| outage.since.elapsed())
    }

    /// Whether asking a route would only waste time. One failure is enough where `takes_first_sign`.
    pub fn is_offline(&self, route: &Route, takes_first_sign: bool) -> bool {
        let outages = || route.mirrors.iter().map(|mirror| self.of(mirror).outage);
        outages().all(|outage| outage.is_some_and(|outage| takes_first_sign || outage.is_confirmed))
            && outages().flatten().any(|outage| outage.is_slow)
    }

    pub fn was_heard_within(&self, route: &Route, time: Duration) -> bool {
        route.mirrors.iter().any(|mirror| self.of(mirror).heard_at.is_some_and(|at| at.elapsed() < time))
    }

    pub fn lost_link_since(&self, mirror: &Origin, time: Instant) -> bool {
        self.of(mirror).lost_link_at.is_some_and(|at| at >= time)
    }

    /// Whether a route has worked in this run, and has not been out for as long as `longest`.
    pub fn has_dropped(&self, route: &Route, longest: Duration) -> bool {
        route.mirrors.iter().map(|mirror| self.of(mirror)).any(|state| {
            state.heard_at.is_some() && state.outage.is_none_or(|outage| outage.since.elapsed() < longest)
        })
    }

    /// `None` unless the mirror is offline, and due for a probe.
    pub fn begin_probe(&self, mirror: &Origin) -> Option<OutageProbe> {
        self.0.lock().get_mut(mirror)?.outage.as_mut()?.next_probe.take_if(|at| *at <= Instant::now())?;
        Some(OutageProbe { health: self.clone(), mirror: mirror.clone() })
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

pub struct OutageProbe {
    health: MirrorHealth,
    mirror: Origin,
}

impl OutageProbe {
    pub fn end(self, outcome: Result<(), OriginError>) {
        self.health.edit(&self.mirror, |state| {
            let (Some(outage), Err(error)) = (&mut state.outage, outcome) else { return };
            let pause = (outage.since.elapsed() / 30).clamp(PROBE_PAUSE.0, PROBE_PAUSE.1);
            outage.next_probe = Some(Instant::now() + pause);
            if !std::mem::replace(&mut outage.is_confirmed, true) {
                tracing::warn!(origin = self.mirror.base(), %error, "an origin is offline");
            }
        });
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
    pub fn end(mut self, outcome: Result<StatusCode, &OriginError>) {
        self.answered = outcome.is_ok_and(|status| !is_failing(status));
        self.health.edit(self.mirror, |state| {
            state.failed_at = (!self.answered).then(Instant::now);
            match outcome {
                Err(OriginError::NoLink(_)) => {
                    state.lost_link_at = Some(Instant::now());
                    state.note_unanswered(self.began, true);
                }
                Err(OriginError::Timeout | OriginError::Unreachable(_)) => {
                    state.note_unanswered(self.began, self.began.elapsed() > QUICK_FAILURE)
                }
                _ => {}
            }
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
