//! How much of the link a class may use, given what the classes above it are doing.

use std::time::Duration;

use super::priority::Class;

/// Classes that use this share of the link could probably use all of it.
pub const BUSY: f64 = 0.4;

/// What the more urgent classes are doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Competition {
    /// One of them is itself waiting for its turn.
    pub is_queued: bool,
    /// Unless they are idle: for how long they have been at work without being [`BUSY`].
    pub active_for: Option<Duration>,
    pub since_request: Duration,
    /// The share of the link's rate that they have lately used.
    pub utilization: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Spare {
    Nothing,
    /// They leave most of the link unused, but make request after request. Each is delayed by the range
    /// ahead of it, so ranges are very short.
    Trickle,
    /// They come only as fast as their origin makes them, as a live stream does. One range at a time fits beside them.
    OneRange,
    All,
}

impl Spare {
    pub fn of(class: Class, competition: Competition, round_trip: Duration) -> Spare {
        // By then TCP's slow start is over, and what they use is all that they can.
        let settling = Duration::from_secs(3).max(10 * round_trip);
        match competition.active_for {
            _ if competition.is_queued => Spare::Nothing,
            None => Spare::All,
            Some(time) if time < settling || competition.utilization >= BUSY => Spare::Nothing,
            Some(_) if competition.since_request >= settling => Spare::OneRange,
            // A segment that trickles in comes too late.
            Some(_) if competition.utilization >= BUSY / 2.0 || class == Class::Lookahead => Spare::Nothing,
            Some(_) => Spare::Trickle,
        }
    }

    /// Of a full-sized range.
    pub fn share(self) -> f64 {
        match self {
            Spare::Nothing => 0.0,
            Spare::Trickle => 0.125,
            Spare::OneRange | Spare::All => 1.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_shown_to_be_unused_is_spare() {
        for (is_queued, active_for, since_request, utilization, expected) in [
            (false, None, 0, 0.9, Spare::All),
            (true, None, 60, 0.0, Spare::Nothing),
            (false, Some(5), 5, 0.1, Spare::Nothing),
            (false, Some(60), 60, 0.6, Spare::Nothing),
            (false, Some(60), 1, 0.3, Spare::Nothing),
            (false, Some(60), 1, 0.1, Spare::Trickle),
            (false, Some(60), 60, 0.1, Spare::OneRange),
        ] {
            let (active_for, since_request) =
                (active_for.map(Duration::from_secs), Duration::from_secs(since_request));
            let competition = Competition { is_queued, active_for, since_request, utilization };
            assert_eq!(
                Spare::of(Class::Operator, competition, Duration::from_millis(600)),
                expected,
                "{competition:?}"
            );
        }
    }
}
