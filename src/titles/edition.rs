//! Telling one broadcast or packaging of a playlist from the next, which may use the same names for other bytes.
//!
//! A mistake in one direction plays the wrong video, and in the other costs one revalidation for each stored
//! segment. So whatever cannot be shown to go on from what was seen before counts as new.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::cache::Naming;
use crate::http::playlist::Progress;
use crate::policy::BinId;
use crate::system::clock::Time;

/// A live playlist that was unwatched for this many of its reload periods may have been restarted unseen.
const UNWATCHED: u32 = 6;
const LEAST_PERIOD: Duration = Duration::from_secs(1);

pub struct Edition {
    /// Of the playlist's validators and of all that it says of its segments.
    hash: u64,
    /// When this broadcast or packaging was first seen.
    began: Time,
    live: Option<Broadcast>,
}

pub struct Broadcast {
    stamp: u64,
    progress: Progress,
    /// The oldest segment at its edge. If the last version lacks that, the encoder may have begun a new list.
    oldest: Option<BinId>,
    period: Duration,
    seen: Mutex<Time>,
    /// What the playlist says of each thing that it names, and since when it has.
    names: HashMap<BinId, (u64, Time)>,
}

impl Broadcast {
    pub fn new(
        stamp: u64,
        progress: Progress,
        oldest: Option<BinId>,
        period: Duration,
        seen: Time,
        names: impl Iterator<Item = (BinId, u64)>,
    ) -> Broadcast {
        let names = names.map(|(id, facts)| (id, (facts, seen))).collect();
        Broadcast { stamp, progress, oldest, period, seen: Mutex::new(seen), names }
    }

    fn was_watched_until(&self, time: Time) -> bool {
        self.seen.lock().apart(time) <= UNWATCHED * self.period.max(LEAST_PERIOD)
    }
}

impl Edition {
    pub fn new(hash: u64, began: Time, live: Option<Broadcast>) -> Edition {
        Edition { hash, began, live }
    }

    /// Takes over the dates of `earlier`, if this goes on from it.
    pub fn follow(&mut self, earlier: &Edition) {
        match (&mut self.live, &earlier.live) {
            (None, None) if self.hash == earlier.hash => self.began = self.began.min(earlier.began),
            (Some(now), Some(then)) => {
                let overlaps = now.oldest.is_some_and(|id| then.names.contains_key(&id));
                let has_advanced = self.hash == earlier.hash || (overlaps && now.progress > then.progress);
                if has_advanced && now.stamp == then.stamp && then.was_watched_until(*now.seen.get_mut()) {
                    self.began = earlier.began;
                    for (id, name) in &mut now.names {
                        *name =
                            then.names.get(id).copied().filter(|known| known.0 == name.0).unwrap_or(*name);
                    }
                }
            }
            _ => {}
        }
    }

    /// The same text has come again at `time`. Returns false if that is too late to show that nothing has changed.
    pub fn confirm(&self, time: Time) -> bool {
        let Some(live) = &self.live else { return true };
        let was_watched = live.was_watched_until(time);
        if was_watched {
            *live.seen.lock() = time;
        }
        was_watched
    }

    pub fn naming(&self, id: BinId) -> Naming {
        let at_edge = self.live.as_ref().and_then(|live| live.names.get(&id));
        Naming { since: at_edge.map_or(self.began, |(_, since)| *since), is_live: at_edge.is_some() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A playlist of two-second segments, which reuses its names every `wrap`.
    fn seen(at: u64, numbers: std::ops::Range<u64>, wrap: u64, earlier: Option<&Edition>) -> Edition {
        let (time, names) = (Time::from_millis(at * 1000), numbers.clone().map(|n| (id(n % wrap), n)));
        let live = Broadcast::new(
            0,
            [numbers.end, 0],
            Some(id(numbers.start % wrap)),
            Duration::from_secs(1),
            time,
            names,
        );
        let mut edition = Edition::new(at, time, Some(live));
        earlier.inspect(|earlier| edition.follow(earlier));
        edition
    }

    fn id(name: u64) -> BinId {
        BinId::of(&name.to_string())
    }

    #[test]
    fn a_name_keeps_its_date_only_while_the_broadcast_is_seen_to_go_on() {
        let dates = |at, numbers, wrap| {
            let edition = seen(at, numbers, wrap, Some(&seen(10, 0..3, wrap, None)));
            [0, 1].map(|name| edition.naming(id(name)).since.seconds())
        };
        assert_eq!(dates(12, 0..4, 99), [10, 10]);
        assert_eq!(dates(12, 1..4, 3), [12, 10], "a name came round again");
        assert_eq!(dates(12, 0..2, 99), [12, 12], "it went back");
        assert_eq!(dates(12, 0..3, 99), [12, 12], "it was written again, and got no further");
        assert_eq!(dates(12, 3..4, 99), [12, 12], "it shares no segment with the last");
        assert_eq!(dates(60, 0..4, 99), [60, 60], "nobody saw it for a while");
    }
}
