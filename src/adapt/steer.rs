//! Steering a live encode's bit rate by what TCP shows of the link.
//!
//! The link is kept busy, with little queued, so that what is acknowledged is what it can carry.
//! The stream takes less than that until the viewer is some seconds ahead, which is what lets it
//! ride out a sudden drop.

use std::collections::VecDeque;

use super::baseline::Baseline;
use crate::config::Estimator;
use crate::http::line::TcpReading;

/// Seconds of video that are encoded at one bit rate. All times here are in seconds.
pub const STEP: f64 = 0.2;
/// Between samples of the link.
const WINDOW: f64 = 0.1;
/// iProxy's weight of the past in the average.
const PAST: f64 = 0.9;
/// What a baseline is worth in it.
const BASELINE_SAMPLES: u32 = 2;
/// The average lags a drop by seconds, so the estimate is also held near these last few samples.
const RECENT: usize = 6;
/// What may wait in the socket beyond two round trips' worth.
const QUEUE: f64 = 0.15;
const SMALLEST_QUEUE_BYTES: f64 = 6000.0;
/// How far ahead of playback the viewer should be, and may be.
const LEAD: (f64, f64) = (6.0, 30.0);
/// The share of the link that the stream takes with no lead, and at most.
const SHARE: (f64, f64) = (0.6, 1.3);
/// In bit/s. Below this the picture is of no use.
const FLOOR: f64 = 80_000.0;

pub struct Steering {
    estimator: Estimator,
    ceiling: f64,
    /// One segment of a stream has no lead of its own to go by.
    fixed_lead: Option<f64>,
    /// In bit/s.
    average: f64,
    samples: u32,
    recent: VecDeque<f64>,
    /// The window's start, and whether the encoder has waited for the link since.
    window: Option<(f64, TcpReading, bool)>,
    last: Option<(f64, TcpReading)>,
    handed: u64,
    /// Bytes handed over, each with the time in the video that they complete.
    marks: VecDeque<(u64, f64)>,
    delivered: f64,
    played: f64,
    /// Of the estimates: their count, sum and least.
    seen: (u32, f64, f64),
}

impl Steering {
    pub fn new(estimator: Estimator, baseline: f64, ceiling: f64, is_segment: bool) -> Steering {
        let mut steering = Steering {
            estimator,
            ceiling,
            fixed_lead: is_segment.then_some(LEAD.0 / 2.0),
            average: 0.0,
            samples: 0,
            recent: VecDeque::new(),
            window: None,
            last: None,
            handed: 0,
            marks: VecDeque::new(),
            delivered: 0.0,
            played: 0.0,
            seen: (0, 0.0, 0.0),
        };
        steering.start_from(baseline);
        steering
    }

    /// Forgets the link, as for a viewer who has moved to another cell.
    pub fn start_from(&mut self, baseline: f64) {
        (self.average, self.samples, self.seen) = (baseline, BASELINE_SAMPLES, (0, 0.0, f64::MAX));
        self.recent.clear();
    }

    /// What the link carries, in bit/s.
    pub fn estimate(&self) -> f64 {
        match self.recent.len() {
            RECENT => self.average.min(1.25 * self.recent.iter().sum::<f64>() / RECENT as f64),
            _ => self.average,
        }
    }

    /// What it has shown of its cell, once that is enough to tell.
    pub fn lesson(&self) -> Option<Baseline> {
        let (count, sum, least) = self.seen;
        (count > 0).then(|| Baseline { typical: (sum / f64::from(count)).max(FLOOR), low: least.max(FLOOR) })
    }

    /// Notes that `bytes` more are on their way, and complete the video up to `until`.
    pub fn hand_over(&mut self, bytes: usize, until: f64) {
        self.handed += bytes as u64;
        self.marks.push_back((self.handed, until));
    }

    /// The bit rate for the next step, unless it is too early for one.
    pub fn next(&mut self, now: f64, reading: TcpReading) -> Option<f64> {
        self.follow_playback(now, reading);
        self.follow_link(now, reading);
        let lead = self.fixed_lead.unwrap_or(self.delivered - self.played);
        if self.estimator == Estimator::Cwnd {
            return (lead < LEAD.1).then(|| self.average.min(self.ceiling).max(FLOOR));
        }
        let room =
            (self.estimate() / 8.0 * (2.0 * reading.least_round_trip + QUEUE)).max(SMALLEST_QUEUE_BYTES);
        // Until the link weighs as much as the baseline, less is staked on that.
        let room = if self.samples < 2 * BASELINE_SAMPLES { room / 2.0 } else { room };
        if reading.backlog() as f64 > room {
            self.window.iter_mut().for_each(|(_, _, waited)| *waited = true);
            return None;
        }
        let share = (SHARE.0 + (1.0 - SHARE.0) * lead / LEAD.0).min(SHARE.1);
        (lead < LEAD.1).then(|| (self.estimate() * share).min(self.ceiling).max(FLOOR))
    }

    /// The viewer is taken to play whenever they have anything, but not while they take no bytes.
    fn follow_playback(&mut self, now: f64, reading: TcpReading) {
        if let Some((then, before)) = self.last.replace((now, reading)) {
            let is_paused =
                reading.window_limited > before.window_limited && reading.acknowledged == before.acknowledged;
            let least_lead = if is_paused { (self.delivered - self.played).min(LEAD.0) } else { 0.0 };
            self.played = (self.played + now - then).min(self.delivered - least_lead);
        }
        let arrived = self.handed.saturating_sub(reading.backlog());
        while let Some((_, until)) = self.marks.pop_front_if(|(bytes, _)| *bytes <= arrived) {
            self.delivered = until;
        }
    }

    fn follow_link(&mut self, now: f64, reading: TcpReading) {
        let (then, before, waited) = *self.window.get_or_insert((now, reading, false));
        if now - then < WINDOW {
            return;
        }
        self.window = Some((now, reading, false));
        let carried = reading.acknowledged.saturating_sub(before.acknowledged) as f64 * 8.0 / (now - then);
        let is_the_links = waited && reading.window_limited == before.window_limited;
        let sample = match self.estimator {
            Estimator::Cwnd => reading.congestion_window as f64 * 8.0 / reading.round_trip.max(1e-4),
            Estimator::Delivery if is_the_links => carried,
            // The encoder or the player set the pace, so the link can only be better than this shows.
            // A shaper's burst can make the kernel's delivery rate far too high.
            Estimator::Delivery => {
                carried.max(reading.delivery_rate.unwrap_or(0.0).min(1.5 * self.average)).max(self.average)
            }
        };
        if self.estimator == Estimator::Delivery && is_the_links {
            self.recent.push_front(sample);
            self.recent.truncate(RECENT);
        } else if reading.backlog() == 0 {
            self.recent.clear();
        }
        let past = PAST.min(f64::from(self.samples) / f64::from(self.samples + 1));
        (self.average, self.samples) =
            (past * self.average + (1.0 - past) * sample, self.samples.saturating_add(1));
        if self.samples as usize > RECENT {
            let (count, sum, least) = self.seen;
            self.seen = (count + 1, sum + self.average, least.min(self.average));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays over a link that has each rate for 20 s. Returns the seconds stalled after the start,
    /// the share of the link's bits that were played, and the longest queue in seconds.
    fn play(rates: &[f64], baseline: f64) -> (f64, f64, f64) {
        const TICK: f64 = 0.01;
        let mut steering = Steering::new(Estimator::Delivery, baseline, 5e6, false);
        let (mut sent, mut acknowledged, mut steps) = (0.0, 0.0f64, Vec::new());
        let (mut played, mut stalled, mut queue) = (0.0, 0.0, 0.0f64);
        for (tick, rate) in rates.iter().flat_map(|&rate| std::iter::repeat_n(rate, 2000)).enumerate() {
            acknowledged = (acknowledged + rate / 8.0 * TICK).min(sent);
            let reading = TcpReading {
                acknowledged: acknowledged as u64,
                unsent: (sent - acknowledged) as u64,
                least_round_trip: 0.04,
                ..TcpReading::default()
            };
            if let Some(bit_rate) = steering.next(tick as f64 * TICK, reading) {
                let bytes = (bit_rate / 8.0 * STEP).floor();
                sent += bytes;
                steps.push(sent);
                steering.hand_over(bytes as usize, steps.len() as f64 * STEP);
            }
            let arrived = steps.partition_point(|&end| end <= acknowledged) as f64 * STEP;
            match played + TICK <= arrived {
                true => played += TICK,
                false => stalled += if played > 0.0 { TICK } else { 0.0 },
            }
            queue = queue.max((sent - acknowledged) * 8.0 / rate);
        }
        (stalled, steps[(played / STEP) as usize] * 8.0 / (rates.iter().sum::<f64>() * 20.0), queue)
    }

    #[test]
    fn it_fills_a_falling_or_rising_link_and_never_stalls() {
        for (rates, baseline) in [(&[1e6, 5e5, 3e5][..], 1e6), (&[2e6, 4e5], 1e6), (&[4e5, 2e6, 2e6], 4e5)] {
            let (stalled, used, _) = play(rates, baseline);
            assert!(stalled < 0.1 && used > 0.8, "{rates:?}: stalled {stalled}, used {used}");
        }
    }

    #[test]
    fn an_unproven_link_is_given_less_to_queue() {
        let mut steering = Steering::new(Estimator::Delivery, 1e6, 5e6, false);
        let mut has_room = |now: f64| {
            let acknowledged = (now * 125_000.0) as u64;
            let reading =
                TcpReading { acknowledged, unsent: 20_000, least_round_trip: 0.04, ..TcpReading::default() };
            steering.next(now, reading).is_some()
        };
        assert_eq!([0.0, 0.125, 0.25].map(&mut has_room), [false, false, true]);
    }

    #[test]
    fn little_is_queued_on_a_steady_link_and_a_wrong_baseline_costs_only_the_start() {
        assert!(play(&[8e5], 8e5).2 < 0.6);
        assert!(play(&[3e5], 1e6).0 < 1.5);
    }
}
