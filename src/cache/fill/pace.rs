//! Whether a response comes as fast as it is made, judged by when its bytes arrive.
//!
//! A link can delay live media, but cannot bring it sooner than it is made. So the furthest that media time
//! gets ahead of the wall clock stays the same from one period to the next. For a file it drifts.

use std::collections::VecDeque;
use std::time::Duration;

/// No live stream comes at more bytes a second than this.
pub const FASTEST: f64 = 8e6;
/// Only the last so many seconds count.
const HORIZON: f64 = 60.0;
/// Arrivals within this many seconds make one sample.
const GRAIN: f64 = 0.05;
/// The share of the time observed by which media time may drift. It comes to 7% of the clock's pace.
const DRIFT: f64 = 0.035;
/// However long the time observed, it may drift no more seconds than this.
const MOST_DRIFT: f64 = 1.0;

struct Sample {
    at: f64,
    /// How far media time was ahead of the wall clock, at most.
    lead: Option<f64>,
    bytes: f64,
}

/// All times count from the response's start.
#[derive(Default)]
pub struct Pace {
    samples: VecDeque<Sample>,
    since: f64,
    now: f64,
}

impl Pace {
    /// Forgets all that came before `now`.
    pub fn restart(&mut self, now: Duration) {
        *self = Pace { samples: VecDeque::new(), since: now.as_secs_f64(), now: now.as_secs_f64() };
    }

    pub fn note(&mut self, now: Duration, bytes: usize, media_time: Option<f64>) {
        self.now = now.as_secs_f64();
        let mut sample =
            Sample { at: self.now, lead: media_time.map(|time| time - self.now), bytes: bytes as f64 };
        if let Some(last) = self.samples.pop_back_if(|last| self.now - last.at < GRAIN) {
            let lead = if last.lead > sample.lead { last.lead } else { sample.lead };
            sample = Sample { at: last.at, lead, bytes: last.bytes + sample.bytes };
        }
        self.samples.push_back(sample);
        while self.samples.pop_front_if(|first| self.now - first.at > HORIZON).is_some() {}
    }

    pub fn observed(&self) -> Duration {
        Duration::from_secs_f64((self.now - self.since).clamp(0.0, HORIZON))
    }

    /// Whether media time advances at the wall clock's pace.
    pub fn keeps_time(&self) -> bool {
        let (least, most) = self.extremes(|sample| sample.lead, f64::max).unwrap_or((0.0, f64::MAX));
        most - least <= (self.observed().as_secs_f64() * DRIFT).min(MOST_DRIFT)
    }

    /// Whether bytes come at a steady rate that a live stream could have.
    pub fn trickles(&self) -> bool {
        let limit = FASTEST * self.observed().as_secs_f64() / 4.0;
        let extremes = self.extremes(|sample| Some(sample.bytes), |sum, bytes| sum + bytes);
        extremes.is_some_and(|(least, most)| most <= 2.0 * least && most <= limit)
    }

    /// The least and the most of a measure, over the last three quarters of the time observed. The first
    /// is left out, because servers open with a burst. `None` if a quarter has no measure.
    fn extremes(&self, measure: fn(&Sample) -> Option<f64>, join: fn(f64, f64) -> f64) -> Option<(f64, f64)> {
        let quarter = self.observed().as_secs_f64() / 4.0;
        let index = |back: f64| self.samples.partition_point(|sample| sample.at <= self.now - back * quarter);
        let of =
            |back: f64| self.samples.range(index(back + 1.0)..index(back)).filter_map(measure).reduce(join);
        let [a, b, c] = [of(0.0)?, of(1.0)?, of(2.0)?];
        Some((a.min(b).min(c), a.max(b).max(c)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a stream is first found to keep time, if chunks come every `step` seconds with this media time.
    fn found_live(step: f64, media_time: impl Fn(f64) -> f64) -> Option<f64> {
        let mut pace = Pace::default();
        (0..(300.0 / step) as u32).map(|number| f64::from(number) * step).find(|&now| {
            pace.note(Duration::from_secs_f64(now), 1000, Some(media_time(now)));
            now >= 4.0 && pace.keeps_time()
        })
    }

    #[test]
    fn live_media_keeps_time_through_bursts_and_delays() {
        assert_eq!(found_live(0.125, |now| now), Some(4.0));
        assert_eq!(found_live(0.125, |now| now + (now * 40.0).min(20.0)), Some(4.0));
        assert_eq!(found_live(0.125, |now| now - now * 7.0 % 1.0 * 0.4), Some(4.0));
        assert_eq!(found_live(2.0, |now| now), Some(6.0));
        // The link takes ten seconds to bring the opening burst.
        assert!(found_live(0.125, |now| now + now.min(10.0)).is_some_and(|at| at < 20.0));
    }

    #[test]
    fn a_file_on_a_link_faster_or_slower_than_its_bit_rate_does_not() {
        for speed in [0.0, 0.5, 0.9, 1.1, 2.0, 50.0] {
            assert_eq!(found_live(0.1, |now| now * speed), None, "{speed}");
        }
    }

    #[test]
    fn a_trickle_is_steady_and_no_faster_than_a_live_stream() {
        let trickles = |bytes_at: fn(u64) -> usize| {
            let mut pace = Pace::default();
            (0..50).for_each(|tenth| pace.note(Duration::from_millis(tenth * 100), bytes_at(tenth), None));
            assert!(!pace.keeps_time());
            pace.trickles()
        };
        assert!(trickles(|tenth| if tenth == 0 { 1 << 20 } else { 2000 }));
        assert!(!trickles(|tenth| if tenth < 30 { 50_000 } else { 100 }));
        assert!(!trickles(|_| 5 << 20));
    }
}
