//! The date, for decisions that a wrong clock must not sway.
//!
//! Most small boxes have no battery for their clock: they boot in 1970, and jump when they find a
//! time server. So the date here never runs back, and an origin's `Date` can vouch for it.

use std::time::Duration;

use parking_lot::Mutex;

use super::clock::{Time, uptime};

/// 2026-01-01. A clock that shows less has not been set.
const EARLIEST: Time = Time::from_millis(1_767_225_600_000);
/// Two clocks that differ by less than this agree.
pub const TOLERANCE: Duration = Duration::from_secs(300);

static CALENDAR: Mutex<Calendar> = Mutex::new(Calendar::new());

#[derive(Debug)]
struct Calendar {
    /// The latest that the date is known to have been when the machine booted.
    at_boot: Time,
    /// Something has shown the date since then, so that `at_boot` is more than a lower bound.
    is_confirmed: bool,
}

impl Calendar {
    const fn new() -> Calendar {
        Calendar { at_boot: Time::from_millis(0), is_confirmed: false }
    }

    fn reach(&mut self, time: Time, uptime: Duration) {
        self.at_boot = self.at_boot.max(time.minus(uptime));
    }

    fn read(&mut self, wall: Time, uptime: Duration) -> Result<Time, Time> {
        self.is_confirmed |= is_plausible(wall) && wall.plus(TOLERANCE) >= self.at_boot.plus(uptime);
        self.reach(wall, uptime);
        let date = self.at_boot.plus(uptime);
        if self.is_confirmed { Ok(date) } else { Err(date.max(EARLIEST)) }
    }

    fn hear(&mut self, date: Time, wall: Time, uptime: Duration) {
        let believed = self.read(wall, uptime);
        if date.apart(wall) < TOLERANCE && believed.is_ok_and(|believed| believed.apart(wall) < TOLERANCE) {
            return;
        }
        if is_plausible(date) && date.apart(wall) < TOLERANCE {
            // Two against one: it was our clock that had once jumped ahead.
            *self = Calendar { at_boot: wall.minus(uptime), is_confirmed: true };
        } else if believed.is_err_and(|least| date.plus(TOLERANCE) >= least) {
            self.reach(date, uptime);
            self.is_confirmed = true;
        }
    }
}

pub fn is_plausible(time: Time) -> bool {
    time >= EARLIEST
}

/// `Err` with the earliest that it can be, if the clock has not been set.
pub fn date() -> Result<Time, Time> {
    CALENDAR.lock().read(Time::now(), uptime())
}

pub fn at_least() -> Time {
    date().unwrap_or_else(|least| least)
}

/// Notes a date that an earlier run had reached.
pub fn recall(reached: Time) {
    let mut calendar = CALENDAR.lock();
    calendar.reach(reached, uptime());
    calendar.is_confirmed = false;
}

/// Notes an origin's idea of the date.
pub fn hear(date: Time) {
    CALENDAR.lock().hear(date, Time::now(), uptime());
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn day(count: u32) -> Time {
        EARLIEST.plus(HOUR * 24 * count)
    }

    #[test]
    fn an_unset_clock_gives_no_date_until_an_origin_does() {
        let (mut calendar, epoch) = (Calendar::new(), Time::from_millis(5000));
        calendar.reach(day(10), Duration::ZERO);
        assert_eq!(calendar.read(epoch, HOUR), Err(day(10).plus(HOUR)));
        calendar.hear(day(2), epoch, HOUR);
        assert!(calendar.read(epoch, HOUR).is_err());
        calendar.hear(day(30), epoch, HOUR);
        assert_eq!(calendar.read(epoch, HOUR * 25), Ok(day(31)));
    }

    #[test]
    fn a_jump_back_is_ignored_unless_an_origin_agrees() {
        let mut calendar = Calendar::new();
        assert_eq!(calendar.read(day(900), HOUR), Ok(day(900)));
        assert_eq!(calendar.read(day(5), HOUR * 25), Ok(day(901)));
        calendar.hear(day(5), day(5), HOUR * 25);
        assert_eq!(calendar.read(day(5), HOUR * 25), Ok(day(5)));
    }
}
