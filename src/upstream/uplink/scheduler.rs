//! Admitting requests by class, and counting their bytes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::estimate::LinkEstimate;
use super::priority::{Class, SharedPriority};
use super::quota::QuotaUse;
use super::rate_limit::{FairLimiter, RateLimiter};
use super::report::{RouteReport, UplinkReport};
use super::spare::{BUSY, Competition, Spare};
use crate::config::{ByteRate, Route};
use crate::upstream::error::OriginError;

/// A player's next request follows its last within this time, and should find the link free.
const LINGER: Duration = Duration::from_millis(300);
/// How often a queued request looks whether time alone has made room for it.
const RECHECK: Duration = Duration::from_millis(50);

/// A range takes the link one round trip, or this many seconds if that would mean too many requests.
const SHORTEST_RANGE: f64 = 0.1;
/// Below the first, heads would take over 1% of the bytes. A range is read into memory, hence the second.
const RANGE_BYTES: (f64, f64) = (32_768.0, 2_097_152.0);
/// Bytes that a rate limit would take longer than this many seconds to let through are not asked for yet.
const LIMITED_RANGE: f64 = 0.25;

#[derive(Default)]
pub struct Uplink {
    state: Mutex<State>,
    has_room: Notify,
    /// `uplink.limit` and `uplink.rate`.
    limit: FairLimiter,
    background: RateLimiter,
}

#[derive(Default)]
struct State {
    capacity: Option<ByteRate>,
    quota: Option<QuotaUse>,
    total_bytes: u64,
    /// Each is measured apart, since one origin may be in the next room and another overseas.
    routes: Vec<RouteLink>,
    /// In the order of their coming.
    transfers: BTreeMap<u64, Entry>,
    last_id: u64,
    classes: [Option<Activity>; Class::ALL.len()],
}

struct RouteLink {
    name: String,
    estimate: LinkEstimate,
    bytes: [u64; Class::ALL.len()],
    /// When the link will have had time for the last range, and a tenth more.
    spoken_for: Option<Instant>,
}

struct Entry {
    priority: SharedPriority,
    route: usize,
    phase: Phase,
    /// What has been asked for and has yet to come.
    outstanding: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Queued,
    /// Somebody has been waiting for its head or its next bytes since then.
    Awaited(Instant),
    Unread,
}

#[derive(Clone, Copy)]
struct Activity {
    /// When the class began to use the link, or last kept it busy.
    began: Instant,
    last_request: Instant,
    last_event: Instant,
    /// Bytes a second, as a moving average at `last_event`.
    rate: f64,
}

/// After this long without a byte, a transfer is not using the link. Use is also averaged over it.
fn horizon(round_trip: Duration) -> Duration {
    Duration::from_secs(2).max(4 * round_trip)
}

impl Activity {
    fn rate_at(&self, now: Instant, horizon: Duration) -> f64 {
        self.rate * (-(now - self.last_event).div_duration_f64(horizon)).exp()
    }
}

impl State {
    fn route(&mut self, route: &Route) -> usize {
        let name = route.name();
        self.routes.iter().position(|link| link.name == name).unwrap_or_else(|| {
            self.routes.push(RouteLink {
                name,
                estimate: LinkEstimate::default(),
                bytes: Default::default(),
                spoken_for: None,
            });
            self.routes.len() - 1
        })
    }

    fn rate(&self, route: usize) -> f64 {
        self.capacity.map_or_else(|| self.routes[route].estimate.rate(), |rate| rate.0 as f64)
    }

    fn round_trip(&self, route: usize) -> Duration {
        self.routes[route].estimate.round_trip()
    }

    fn range_len(&self, route: usize, rate: f64) -> f64 {
        let seconds = (self.round_trip(route).as_secs_f64()).max(SHORTEST_RANGE);
        (rate * seconds).clamp(RANGE_BYTES.0, RANGE_BYTES.1)
    }

    fn note_activity(&mut self, class: Class, route: usize, bytes: u64) -> &mut Activity {
        let (now, horizon) = (Instant::now(), horizon(self.round_trip(route)));
        let busy = BUSY * self.rate(route);
        let slot = &mut self.classes[class as usize];
        let known = slot.filter(|known| now - known.last_event < horizon);
        let known = known.unwrap_or(Activity { began: now, last_request: now, last_event: now, rate: 0.0 });
        let rate = known.rate_at(now, horizon) + bytes as f64 / horizon.as_secs_f64();
        slot.insert(Activity {
            began: if rate >= busy { now } else { known.began },
            last_event: now,
            rate,
            ..known
        })
    }

    fn spare(&self, class: Class, route: usize, limit: Option<ByteRate>) -> Spare {
        let (now, round_trip) = (Instant::now(), self.round_trip(route));
        let mut competition = Competition { since_request: Duration::MAX, ..Competition::default() };
        let mut is_awaited = [false; Class::ALL.len()];
        for entry in self.transfers.values() {
            let Some(above) = entry.priority.class().filter(|&other| other < class) else { continue };
            competition.is_queued |= entry.phase == Phase::Queued;
            is_awaited[above as usize] |= matches!(entry.phase, Phase::Awaited(since) if now - since < horizon(self.round_trip(entry.route)));
        }
        let rate = limit.map_or(f64::MAX, |limit| limit.0 as f64).min(self.rate(route));
        for (activity, is_awaited) in self.classes.iter().zip(is_awaited).take(class as usize) {
            let Some(activity) = activity.filter(|known| is_awaited || now - known.last_event < LINGER)
            else {
                continue;
            };
            let active_for = now - activity.began;
            competition.active_for =
                Some(competition.active_for.map_or(active_for, |time| time.min(active_for)));
            competition.since_request = competition.since_request.min(now - activity.last_request);
            competition.utilization += activity.rate_at(now, horizon(round_trip)) / rate;
        }
        Spare::of(class, competition, round_trip)
    }

    /// Whether the background request `id` is next on its route, and would arrive as the link falls idle.
    fn is_due(&self, id: u64, class: Class, route: usize, spare: Spare) -> bool {
        let mut outstanding = 0;
        for (&other, entry) in self.transfers.iter().filter(|(_, entry)| entry.route == route) {
            match (entry.phase, entry.priority.class()) {
                (Phase::Queued, other_class) if other < id && other_class == Some(class) => return false,
                (_, Some(Class::Viewer)) => {}
                _ => outstanding += entry.outstanding,
            }
        }
        let round_trips = outstanding as f64 / self.rate(route) / self.round_trip(route).as_secs_f64();
        // A sender that restarts from a small window is slow with each range, and leaves room for more at once.
        let has_room = round_trips < 1.0
            || (round_trips < 2.0
                && self.routes[route].spoken_for.is_none_or(|until| until <= Instant::now()));
        spare > Spare::Nothing && (outstanding == 0 || (spare == Spare::All && has_room))
    }

    fn count(&mut self, class: Class, route: usize, bytes: u64) {
        self.total_bytes += bytes;
        self.routes[route].bytes[class as usize] += bytes;
        self.quota.iter_mut().for_each(|quota| quota.used_bytes += bytes);
    }

    fn check_quota(&self, class: Class) -> Result<(), OriginError> {
        if self.quota.as_ref().is_none_or(|quota| quota.allows(class)) {
            Ok(())
        } else {
            Err(OriginError::Quota)
        }
    }
}

impl Uplink {
    pub fn set_rates(
        &self,
        capacity: Option<ByteRate>,
        limit: Option<ByteRate>,
        background: Option<ByteRate>,
    ) {
        self.state.lock().capacity = capacity;
        self.limit.limiter.set_rate(limit);
        self.background.set_rate(background);
    }

    /// `quota` is as it stood when [`Uplink::total_bytes`] was `at_total`.
    pub fn set_quota(&self, quota: Option<QuotaUse>, at_total: u64) {
        let mut state = self.state.lock();
        let since = state.total_bytes - at_total;
        state.quota = quota.map(|quota| QuotaUse { used_bytes: quota.used_bytes + since, ..quota });
    }

    pub fn total_bytes(&self) -> u64 {
        self.state.lock().total_bytes
    }

    pub fn limit(&self) -> Option<ByteRate> {
        self.limit.limiter.rate()
    }

    /// `None` until it has been measured.
    pub fn round_trip(&self, route: &Route) -> Option<Duration> {
        let mut state = self.state.lock();
        let route = state.route(route);
        state.routes[route].estimate.measured_round_trip()
    }

    /// In bytes a second. It may be a guess.
    pub fn likely_rate(&self, route: &Route) -> f64 {
        let mut state = self.state.lock();
        let route = state.route(route);
        self.limit().map_or(f64::MAX, |limit| limit.0 as f64).min(state.rate(route))
    }

    /// What the link is known to carry in `time`.
    pub fn bytes_in(&self, route: &Route, time: Duration) -> u64 {
        let mut state = self.state.lock();
        let route = state.route(route);
        let measured = state.routes[route].estimate.measured_rate().unwrap_or(0.0);
        let rate = state.capacity.map_or(measured, |rate| rate.0 as f64);
        (self.limit().map_or(rate, |limit| rate.min(limit.0 as f64)) * time.as_secs_f64()) as u64
    }

    /// A place for a request that is too small to be in anybody's way, and so need not wait.
    pub fn unscheduled(self: &Arc<Self>, route: &Route, priority: &SharedPriority) -> Transfer {
        let mut state = self.state.lock();
        let (route, id) = (state.route(route), state.last_id + 1);
        state
            .transfers
            .insert(id, Entry { priority: priority.clone(), route, phase: Phase::Unread, outstanding: 0 });
        state.last_id = id;
        let (uplink, priority) = (self.clone(), priority.clone());
        Transfer { uplink, id, route, priority, admitted_as: Class::Speculation, allowance: None }
    }

    /// Waits until a request may be sent. A viewer's never waits.
    pub async fn admit(
        self: &Arc<Self>,
        route: &Route,
        priority: &SharedPriority,
    ) -> Result<Transfer, OriginError> {
        let mut transfer = self.unscheduled(route, priority);
        loop {
            let (has_room, class) =
                (self.has_room.notified(), priority.class().ok_or(OriginError::Abandoned)?);
            if transfer.try_start(class)? {
                return Ok(transfer);
            }
            tokio::select! {
                () = has_room => {}
                () = priority.wait_for(|now| now != Some(class)) => {}
                () = tokio::time::sleep(RECHECK) => {}
            }
        }
    }

    /// The lowest of the rate limits that a fetch keeps to just now.
    fn lowest_limit(&self, priority: &SharedPriority) -> Option<ByteRate> {
        let background = self.background.rate().filter(|_| priority.class() > Some(Class::Viewer));
        let own = priority.limiter().and_then(|limiter| limiter.rate());
        [self.limit(), background, own].into_iter().flatten().min_by_key(|rate| rate.0)
    }

    /// Waits until the rate limits let some of `bytes` through to `viewer`, and returns how many.
    pub async fn pay(&self, route: &Route, priority: &SharedPriority, viewer: u64, bytes: usize) -> usize {
        let Some(rate) = self.lowest_limit(priority) else { return bytes };
        // Turns are short and alike, so that they are fair.
        let bytes = bytes.min((rate.0 / 50).clamp(1024, 1 << 18) as usize);
        let limiter = priority.limiter();
        let own = futures_util::future::OptionFuture::from(limiter.as_ref().map(|own| own.pay(bytes)));
        tokio::select! {
            biased;
            () = priority.wait_for(|class| class <= Some(Class::Viewer)) => {}
            _ = async { tokio::join!(self.background.pay(bytes), own) } => {}
        }
        if let Some((class, _)) = priority.class().zip(self.limit()) {
            self.limit.pay(viewer, bytes).await;
            let mut state = self.state.lock();
            let route = state.route(route);
            state.note_activity(class, route, 0);
        }
        bytes
    }

    pub fn report(&self) -> UplinkReport {
        let state = self.state.lock();
        let of_route = |link: &RouteLink| RouteReport {
            bytes: link.bytes.iter().sum(),
            by_class: Class::ALL.into_iter().zip(link.bytes).collect(),
            bytes_per_second: (state.capacity.map(|rate| rate.0))
                .or(link.estimate.measured_rate().map(|rate| rate as u64)),
            round_trip_seconds: link.estimate.measured_round_trip().map(|time| time.as_secs_f64()),
        };
        let of_class = |class| (class, state.routes.iter().map(|link| link.bytes[class as usize]).sum());
        UplinkReport {
            bytes: state.total_bytes,
            by_class: Class::ALL.map(of_class).into(),
            by_route: state.routes.iter().map(|link| (link.name.clone(), of_route(link))).collect(),
            limit_bytes_per_second: self.limit().map(|rate| rate.0),
            quota: state.quota.clone(),
        }
    }
}

/// One request's place on the uplink, from its admission to the end of its response.
pub struct Transfer {
    uplink: Arc<Uplink>,
    id: u64,
    route: usize,
    pub priority: SharedPriority,
    admitted_as: Class,
    /// The most that it should ask for, if there is a limit.
    pub allowance: Option<u64>,
}

impl Transfer {
    fn try_start(&mut self, class: Class) -> Result<bool, OriginError> {
        let (uplink, route) = (&self.uplink, self.route);
        let (limit, mut state) = (uplink.lowest_limit(&self.priority), uplink.state.lock());
        state.check_quota(class)?;
        let limited = limit.map(|limit| {
            let rate = limit.0 as f64 / uplink.limit.viewers().max(1) as f64;
            state.range_len(route, rate).max(rate * LIMITED_RANGE).min(RANGE_BYTES.1)
        });
        let allowance = if class == Class::Viewer {
            limited
        } else {
            let spare = state.spare(class, route, uplink.limit());
            if !state.is_due(self.id, class, route, spare) {
                self.edit(&mut state, Phase::Queued, 0);
                return Ok(false);
            }
            let len = state.range_len(route, state.rate(route)).min(limited.unwrap_or(f64::MAX));
            let len = (len * spare.share()).max(RANGE_BYTES.0 / 2.0);
            state.routes[route].spoken_for =
                Some(Instant::now() + Duration::from_secs_f64(1.1 * len / state.rate(route)));
            Some(len)
        };
        (self.admitted_as, self.allowance) = (class, allowance.map(|bytes| bytes as u64));
        let now = Instant::now();
        state.note_activity(class, route, 0).last_request = now;
        self.edit(&mut state, Phase::Awaited(now), self.allowance.unwrap_or(0));
        Ok(true)
    }

    fn edit(&self, state: &mut State, phase: Phase, outstanding: u64) {
        if let Some(entry) = state.transfers.get_mut(&self.id) {
            (entry.phase, entry.outstanding) = (phase, outstanding);
        }
    }

    /// The class that its bytes count for.
    fn class(&self) -> Class {
        self.priority.class().unwrap_or(self.admitted_as)
    }

    /// Counts bytes for it, even after it has ended.
    pub fn counter(&self) -> impl Fn(u64) + Send + Sync + 'static {
        let (uplink, class, route) = (self.uplink.clone(), self.class(), self.route);
        move |bytes| uplink.state.lock().count(class, route, bytes)
    }

    pub fn note_latency(&self, latency: Duration) {
        self.uplink.state.lock().routes[self.route].estimate.note_latency(Instant::now(), latency);
    }

    /// Somebody waits for its next bytes, of which `left` are to come.
    pub fn note_awaited(&self, left: u64) {
        self.edit(&mut self.uplink.state.lock(), Phase::Awaited(Instant::now()), left);
    }

    /// It is held back, and others may have its room.
    pub fn note_paused(&self) {
        self.edit(&mut self.uplink.state.lock(), Phase::Unread, 0);
    }

    /// See [`LinkEstimate::note_bytes`] for `awaited_since`. It fails once the quota allows no more.
    pub fn note_bytes(
        &self,
        bytes: u64,
        left: u64,
        awaited_since: Option<Instant>,
    ) -> Result<(), OriginError> {
        let (class, mut state) = (self.class(), self.uplink.state.lock());
        state.count(class, self.route, bytes);
        state.routes[self.route].estimate.note_bytes(Instant::now(), bytes, awaited_since);
        if self.priority.class().is_some() {
            state.note_activity(class, self.route, bytes);
        }
        // What is left of a response that nobody is reading stays at the origin, unless it is short.
        let is_short = self.allowance.is_some_and(|allowance| left <= allowance);
        self.edit(&mut state, Phase::Unread, if is_short { left } else { 0 });
        if class != Class::Viewer {
            self.uplink.has_room.notify_waiters();
        }
        if left == 0 { Ok(()) } else { state.check_quota(Class::Viewer) }
    }

    /// What arrives within about two round trips. Less than this is not worth cutting off.
    pub fn window(&self) -> u64 {
        let state = self.uplink.state.lock();
        let rate = state.rate(self.route);
        2 * state.range_len(self.route, rate).max(rate * state.round_trip(self.route).as_secs_f64()) as u64
    }

    /// Whether a long response, if it went on, would take what a more urgent class needs.
    pub fn is_in_the_way(&self) -> bool {
        let class = self.priority.class().unwrap_or(Class::Speculation);
        class != Class::Viewer
            && self.uplink.state.lock().spare(class, self.route, self.uplink.limit()) < Spare::OneRange
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.uplink.state.lock().transfers.remove(&self.id);
        if self.allowance.is_some() {
            self.uplink.has_room.notify_waiters();
        }
    }
}
