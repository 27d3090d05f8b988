//! Learning a link's rate and round trip from the transfers that cross it.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// Until there are samples, a link is taken to be long, and to carry this much in each round trip.
const ASSUMED: (Duration, f64) = (Duration::from_millis(400), 50_000.0);
const RATE_SAMPLES: usize = 8;
/// This many low samples in a row replace all others, if heads are held up too. Else it is the sender that is slow.
const FADE: usize = 3;
const LATENCY_SAMPLES: usize = 16;
/// A shorter sample would show bursts, and not the link.
const LEAST_SPAN: Duration = Duration::from_millis(250);
const LEAST_BYTES: f64 = 24_000.0;
const LONG_LINK: Duration = Duration::from_millis(20);
const FEW_PACKETS: u64 = 6000;
const AT_ONCE: Duration = Duration::from_micros(300);

#[derive(Default)]
pub struct LinkEstimate {
    /// In bytes a second, the latest first.
    rates: VecDeque<f64>,
    latencies: VecDeque<Duration>,
    /// The sample under way: its bytes, and the time for which some body was waiting for them.
    sample: (f64, Duration),
    last_timed: Option<Instant>,
    last_bytes: Option<Instant>,
    is_after_pause: bool,
    is_queueing: bool,
    peak_rate: f64,
    /// Whether the rate has fallen far below its peak, and is not yet most of the way back.
    pub has_faded: bool,
}

impl LinkEstimate {
    /// Slow starts give low samples and a burst may give one high one, so the second highest counts.
    pub fn measured_rate(&self) -> Option<f64> {
        if self.rates.len() < RATE_SAMPLES / 2 {
            return self.rates.front().copied();
        }
        let mut rates = Vec::from(self.rates.clone());
        rates.sort_by(|a, b| b.total_cmp(a));
        Some(rates[1])
    }

    /// What can be promised to viewers: the median, once there are enough samples that slow start cannot have set it.
    pub fn settled_rate(&self) -> Option<f64> {
        let mut rates = Vec::from(self.rates.clone());
        rates.sort_by(f64::total_cmp);
        rates.get(rates.len() / 2).copied().filter(|_| rates.len() >= RATE_SAMPLES / 2 || self.has_faded)
    }

    /// From a request to its response's head. The kernel's own figure ends at a satellite link's
    /// accelerator. It is the lower quartile, since some responses wait at the origin.
    pub fn measured_round_trip(&self) -> Option<Duration> {
        let mut latencies = Vec::from(self.latencies.clone());
        latencies.sort();
        latencies.get(latencies.len() / 4).copied()
    }

    pub fn rate(&self) -> f64 {
        self.measured_rate().unwrap_or_else(|| ASSUMED.1 / self.round_trip().as_secs_f64().max(1e-3))
    }

    pub fn round_trip(&self) -> Duration {
        self.measured_round_trip().unwrap_or(ASSUMED.0)
    }

    /// A head that came close behind other bytes may have queued behind them, and can only lower the estimate.
    pub fn note_latency(&mut self, now: Instant, latency: Duration) {
        let was_idle = self.last_bytes.is_none_or(|at| now - at >= latency / 4);
        self.is_queueing = !was_idle && latency > 2 * self.round_trip();
        if was_idle || self.measured_round_trip().is_none_or(|known| latency < known) {
            self.latencies.push_front(latency);
            self.latencies.truncate(LATENCY_SAMPLES);
        }
    }

    /// `awaited_since` is given for bytes that nothing but the link has held back since then.
    pub fn note_bytes(&mut self, now: Instant, bytes: u64, awaited_since: Option<Instant>) {
        self.last_bytes = Some(now);
        let Some(since) = awaited_since else { return };
        let gap = now - self.last_timed.replace(now).map_or(since, |last| last.max(since));
        // Bytes that a lost packet held back come all at once, and belong with the wait before them.
        if gap >= AT_ONCE || !self.is_long() {
            self.end_sample_if_due();
        }
        // One pause that ends with a packet or two is the sender's, who waits for acknowledgements as in slow start.
        let is_pause = self.is_long() && gap >= self.round_trip() / 3;
        if !std::mem::replace(&mut self.is_after_pause, is_pause) && is_pause && bytes <= FEW_PACKETS {
            return;
        }
        self.sample = (self.sample.0 + bytes as f64, self.sample.1 + gap);
    }

    fn is_long(&self) -> bool {
        self.round_trip() >= LONG_LINK
    }

    fn end_sample_if_due(&mut self) {
        let (span, (bytes, time)) = (LEAST_SPAN.max(2 * self.round_trip()), self.sample);
        // A sample ends early once it is sure to raise the estimate.
        let enough = self.measured_rate().map_or(0.0, |rate| rate * span.as_secs_f64()).max(LEAST_BYTES);
        if (time >= span || bytes >= enough) && !time.is_zero() {
            let before = self.rate();
            self.rates.push_front(bytes / time.as_secs_f64());
            // Ranges that were sized for a link that has faded would hold viewers up for long.
            if self.is_queueing
                && self.rates.len() > FADE
                && self.rates.iter().take(FADE).all(|&rate| rate < before / 3.0)
            {
                self.rates.truncate(FADE);
            }
            if self.rates.len() >= RATE_SAMPLES / 2 {
                self.peak_rate = self.peak_rate.max(self.rate());
                self.has_faded = self.rate() < self.peak_rate * if self.has_faded { 0.55 } else { 0.3 };
            }
            self.rates.truncate(RATE_SAMPLES);
            self.sample = Default::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packets of 1,500 bytes for `seconds`, which take turns among `bodies`.
    fn receive(link: &mut LinkEstimate, now: &mut Instant, rate: f64, seconds: f64, bodies: usize) {
        let mut last = vec![*now; bodies];
        for packet in 0..(rate * seconds / 1500.0) as usize {
            *now += Duration::from_secs_f64(1500.0 / rate);
            link.note_bytes(*now, 1500, Some(std::mem::replace(&mut last[packet % bodies], *now)));
        }
    }

    #[test]
    fn the_rate_is_that_of_all_bodies_together_and_follows_the_link_both_ways() {
        let (mut link, mut now) = (LinkEstimate::default(), Instant::now());
        for (rate, bodies) in [(250_000.0, 1), (2_500_000.0, 3), (60_000.0, 2)] {
            receive(&mut link, &mut now, rate, 10.0, bodies);
            assert!((link.rate() / rate - 1.0).abs() < 0.02, "{} for {rate}", link.rate());
            now += Duration::from_secs(60);
        }
    }

    #[test]
    fn slow_start_does_not_hide_the_rate() {
        let (mut link, mut now) = (LinkEstimate::default(), Instant::now());
        link.note_latency(now, Duration::from_millis(1200));
        for flight in [0.06, 0.12, 0.24] {
            receive(&mut link, &mut now, 250_000.0, flight, 1);
            link.note_bytes(now + Duration::from_secs(1), 1500, Some(now));
            now += Duration::from_secs(1);
        }
        assert!((link.rate() / 250_000.0 - 1.0).abs() < 0.02, "{}", link.rate());
    }

    #[test]
    fn one_burst_does_not_raise_the_rate() {
        let (mut link, mut now) = (LinkEstimate::default(), Instant::now());
        receive(&mut link, &mut now, 125_000.0, 10.0, 1);
        now += Duration::from_millis(1);
        link.note_bytes(now, 200_000, Some(now));
        receive(&mut link, &mut now, 125_000.0, 0.1, 1);
        assert!(link.rate() < 130_000.0);
    }

    #[test]
    fn queues_and_slow_responses_do_not_lengthen_the_round_trip() {
        let (mut link, mut now) = (LinkEstimate::default(), Instant::now());
        for millis in [600, 4000, 610, 2500, 620, 605] {
            link.note_latency(now, Duration::from_millis(millis));
        }
        for _ in 0..50 {
            now += Duration::from_secs(1);
            link.note_bytes(now, 1500, None);
            link.note_latency(now, Duration::from_secs(2));
        }
        assert_eq!(link.round_trip(), Duration::from_millis(605));
    }
}
