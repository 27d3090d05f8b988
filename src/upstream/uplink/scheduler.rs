//! Admitting requests by class, and counting their bytes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::priority::{Class, SharedPriority};
use super::quota::QuotaUse;
use super::rate_limit::{FairLimiter, RateLimiter};
use super::report::{RouteReport, UplinkReport};
use super::spare::Spare;
use super::state::{Entry, Phase, RANGE_BYTES, RouteLink, State};
use crate::config::{ByteRate, Route};
use crate::policy::steering::UplinkLoad;
use crate::upstream::error::OriginError;

/// How often a queued request looks whether time alone has made room for it.
const RECHECK: Duration = Duration::from_millis(50);

/// While a link seems slower than it has been, one background request in this many closes its connection.
const RETIRE_EVERY: u64 = 5;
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

    /// In bit/s: what the link can carry for one more viewer, or for one who has reserved `own`. It is infinite
    /// until the link's rate is known.
    pub fn headroom(&self, route: &Route, own: f64) -> f64 {
        let mut state = self.state.lock();
        let route = state.route(route);
        let known = state.capacity.map(|rate| rate.0 as f64).or(state.routes[route].estimate.settled_rate());
        let Some(rate) = known.into_iter().chain(self.limit().map(|limit| limit.0 as f64)).reduce(f64::min)
        else {
            return f64::INFINITY;
        };
        let (used, transfers) = state.viewers_load(route);
        let (used, reserved) = ((8.0 * used - own).max(0.0), (state.reserved - own).max(0.0));
        let transfers = transfers.saturating_sub(usize::from(own > 0.0));
        UplinkLoad { rate: 8.0 * rate, reserved, used, transfers }.headroom()
    }

    pub fn edit_reserved(&self, edit: impl FnOnce(f64) -> f64) {
        let mut state = self.state.lock();
        state.reserved = edit(state.reserved);
    }

    /// Whether the quota leaves nothing even for viewers.
    pub fn is_spent(&self) -> bool {
        self.state.lock().check_quota(Class::Viewer).is_err()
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
        Transfer {
            uplink,
            id,
            route,
            priority,
            admitted_as: Class::Speculation,
            allowance: None,
            retires_connection: false,
        }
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
    /// A sender with BBR that has seen the link slow stays slow, if it only ever gets short ranges to send.
    pub retires_connection: bool,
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
            self.retires_connection =
                state.routes[route].estimate.has_faded && self.id.is_multiple_of(RETIRE_EVERY);
            Some((len * spare.share()).max(RANGE_BYTES.0 / 2.0))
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

    /// `awaited_since` is given if only the link has held them back. It fails once the quota allows no more.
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

    pub fn round_trip(&self) -> Duration {
        self.uplink.state.lock().round_trip(self.route)
    }

    /// The most that its socket should take in unread, if it cannot be left to come as fast as it can.
    pub fn receive_window(&self) -> Option<u64> {
        let limit = self.uplink.lowest_limit(&self.priority);
        if limit.is_none() && self.priority.class() <= Some(Class::Viewer) {
            return None;
        }
        let state = self.uplink.state.lock();
        let link = (self.priority.class() > Some(Class::Viewer)).then(|| state.rate(self.route));
        let limit = limit.map(|limit| limit.0 as f64 / self.uplink.limit.viewers().max(1) as f64);
        let rate = link.into_iter().chain(limit).reduce(f64::min)?;
        Some((1.5 * state.range_len(self.route, rate)) as u64)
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
