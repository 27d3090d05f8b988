//! What the scheduler knows: each route's link, the transfers on it, and what each class has lately done.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::estimate::LinkEstimate;
use super::priority::{Class, SharedPriority};
use super::quota::QuotaUse;
use super::spare::{BUSY, Competition, Spare};
use crate::config::{ByteRate, Route};
use crate::upstream::error::OriginError;

/// A player's next request follows its last within this time, and should find the link free.
const LINGER: Duration = Duration::from_millis(300);
/// A range takes the link one round trip, or this many seconds if that would mean too many requests.
const SHORTEST_RANGE: f64 = 0.1;
/// Below the first, heads would take over 1% of the bytes. A range is read into memory, hence the second.
pub const RANGE_BYTES: (f64, f64) = (32_768.0, 2_097_152.0);

#[derive(Default)]
pub struct State {
    pub capacity: Option<ByteRate>,
    pub quota: Option<QuotaUse>,
    pub total_bytes: u64,
    /// In bit/s: what the titles that are being played will go on taking.
    pub reserved: f64,
    /// Each is measured apart, since one origin may be in the next room and another overseas.
    pub routes: Vec<RouteLink>,
    /// In the order of their coming.
    pub transfers: BTreeMap<u64, Entry>,
    pub last_id: u64,
    classes: [Option<Activity>; Class::ALL.len()],
}

pub struct RouteLink {
    pub name: String,
    pub estimate: LinkEstimate,
    pub bytes: [u64; Class::ALL.len()],
}

pub struct Entry {
    pub priority: SharedPriority,
    pub route: usize,
    pub phase: Phase,
    /// What has been asked for and has yet to come.
    pub outstanding: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Queued,
    /// Somebody has been waiting for its head or its next bytes since then.
    Awaited(Instant),
    Unread,
}

#[derive(Clone, Copy)]
pub struct Activity {
    /// When the class began to use the link, or last kept it busy.
    began: Instant,
    pub last_request: Instant,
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
    pub fn route(&mut self, route: &Route) -> usize {
        let name = route.name();
        self.routes.iter().position(|link| link.name == name).unwrap_or_else(|| {
            self.routes.push(RouteLink {
                name,
                estimate: LinkEstimate::default(),
                bytes: Default::default(),
            });
            self.routes.len() - 1
        })
    }

    pub fn rate(&self, route: usize) -> f64 {
        self.capacity.map_or_else(|| self.routes[route].estimate.rate(), |rate| rate.0 as f64)
    }

    pub fn round_trip(&self, route: usize) -> Duration {
        self.routes[route].estimate.round_trip()
    }

    pub fn range_len(&self, route: usize, rate: f64) -> f64 {
        let seconds = (self.round_trip(route).as_secs_f64()).max(SHORTEST_RANGE);
        (rate * seconds).clamp(RANGE_BYTES.0, RANGE_BYTES.1)
    }

    pub fn note_activity(&mut self, class: Class, route: usize, bytes: u64) -> &mut Activity {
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

    /// In bytes a second: what viewers have lately taken, and how many responses they wait for.
    pub fn viewers_load(&self, route: usize) -> (f64, usize) {
        let (now, horizon) = (Instant::now(), horizon(self.round_trip(route)));
        let is_awaited = |entry: &&Entry| {
            entry.priority.class() == Some(Class::Viewer)
                && matches!(entry.phase, Phase::Awaited(since) if now - since < horizon)
        };
        let rate =
            self.classes[Class::Viewer as usize].map_or(0.0, |activity| activity.rate_at(now, horizon));
        (rate, self.transfers.values().filter(is_awaited).count())
    }

    pub fn spare(&self, class: Class, route: usize, limit: Option<ByteRate>) -> Spare {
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
    pub fn is_due(&self, id: u64, class: Class, route: usize, spare: Spare) -> bool {
        let mut outstanding = 0;
        for (&other, entry) in self.transfers.iter().filter(|(_, entry)| entry.route == route) {
            match (entry.phase, entry.priority.class()) {
                (Phase::Queued, other_class) if other < id && other_class == Some(class) => return false,
                (_, Some(Class::Viewer)) => {}
                _ => outstanding += entry.outstanding,
            }
        }
        let in_flight = self.rate(route) * self.round_trip(route).as_secs_f64();
        spare > Spare::Nothing
            && (outstanding == 0 || (spare == Spare::All && (outstanding as f64) < in_flight))
    }

    pub fn count(&mut self, class: Class, route: usize, bytes: u64) {
        self.total_bytes += bytes;
        self.routes[route].bytes[class as usize] += bytes;
        self.quota.iter_mut().for_each(|quota| quota.used_bytes += bytes);
    }

    pub fn check_quota(&self, class: Class) -> Result<(), OriginError> {
        if self.quota.as_ref().is_none_or(|quota| quota.allows(class)) {
            Ok(())
        } else {
            Err(OriginError::Quota)
        }
    }
}
