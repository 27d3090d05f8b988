//! Wall time for HTTP and tokens; a steady tick for all that must ignore clock jumps.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(u64);

impl Time {
    pub fn now() -> Time {
        SystemTime::now().into()
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    pub fn millis(self) -> u64 {
        self.0
    }

    pub const fn from_millis(millis: u64) -> Time {
        Time(millis)
    }

    pub fn plus(self, time: Duration) -> Time {
        Time(self.0.saturating_add(time.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    pub fn apart(self, other: Time) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    pub fn minus(self, time: Duration) -> Time {
        Time(self.0.saturating_sub(time.as_millis().try_into().unwrap_or(u64::MAX)))
    }

    /// `None` if `earlier` is in fact later.
    pub fn since(self, earlier: Time) -> Option<Duration> {
        self.0.checked_sub(earlier.0).map(Duration::from_millis)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        Time(time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64))
    }
}

/// Whole seconds since boot. Costs no system call.
pub fn tick() -> u32 {
    clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map_or(0, |time| time.tv_sec() as u32)
}

/// The time since boot.
pub fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::ZERO, Duration::from)
}

/// The minute of the day in the machine's time zone.
pub fn local_minute() -> u16 {
    use chrono::Timelike;
    (chrono::Local::now().num_seconds_from_midnight() / 60) as u16
}
