//! Latency-biased collaboration (LBCC): peers and origins ranked by what they have been measured
//! to cost.

use std::time::Duration;

use super::layer::Layer;

/// Samples kept of each measure.
const KEPT: usize = 5;
/// A sample older than this no longer counts, so a source that was once slow is tried again.
const MEMORY: Duration = Duration::from_secs(300);
/// Sources are compared on at most this much, since what a viewer feels is the start.
pub const COMPARED_BYTES: u64 = 512 * 1024;
/// What an origin is taken to cost until it has been measured.
const UNMEASURED_ORIGIN: Duration = Duration::from_millis(100);
/// What a viewer counts for where a near peer could serve them too. Without it, every node keeps
/// the same few titles, and together they hold little more than one.
pub const SHARE_OF_A_SPARE_COPY: f32 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Collaboration {
    /// A peer is asked only if it is no slower than the origin.
    Lbcc,
    /// Any peer is asked before the origin.
    Full,
    None,
}

/// Recent samples, each with its time on the caller's clock.
#[derive(Clone, Copy, Debug, Default)]
struct Samples([Option<(Duration, f64)>; KEPT]);

impl Samples {
    fn add(&mut self, now: Duration, value: f64) {
        self.0.rotate_right(1);
        self.0[0] = Some((now, value));
    }

    /// The median, so that one hiccup changes nothing. Of two, the lower.
    fn typical(&self, now: Duration) -> Option<f64> {
        let mut values = self.0.map(|sample| {
            sample
                .filter(|(at, _)| now.saturating_sub(*at) < MEMORY)
                .map_or(f64::INFINITY, |(_, value)| value)
        });
        values.sort_by(f64::total_cmp);
        Some(values[values.iter().filter(|value| value.is_finite()).count().checked_sub(1)? / 2])
    }
}

/// What is known of one source.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkGauge {
    seconds_to_answer: Samples,
    seconds_per_byte: Samples,
}

impl LinkGauge {
    pub fn note_latency(&mut self, now: Duration, latency: Duration) {
        self.seconds_to_answer.add(now, latency.as_secs_f64());
    }

    pub fn note_transfer(&mut self, now: Duration, bytes: u64, time: Duration) {
        self.seconds_per_byte.add(now, time.as_secs_f64() / bytes.max(1) as f64);
    }

    pub fn latency(&self, now: Duration) -> Option<Duration> {
        self.seconds_to_answer.typical(now).map(Duration::from_secs_f64)
    }

    pub fn bytes_per_second(&self, now: Duration) -> Option<f64> {
        self.seconds_per_byte.typical(now).filter(|seconds| *seconds > 0.0).map(f64::recip)
    }

    /// The time to get the start of `bytes`. An unknown throughput counts as no cost, which gets
    /// the source tried and so measured.
    pub fn cost(&self, now: Duration, bytes: u64) -> Option<Duration> {
        let transfer = self.seconds_per_byte.typical(now).unwrap_or(0.0) * bytes.min(COMPARED_BYTES) as f64;
        Some(self.latency(now)? + Duration::from_secs_f64(transfer))
    }
}

/// A peer whose digest shows `layer`.
#[derive(Clone, Debug, PartialEq)]
pub struct RankedPeer<P> {
    pub peer: P,
    pub layer: Layer,
    pub cost: Duration,
}

/// The peers to ask before the origin: the best layer first, then the nearest. `bias` is how much
/// slower than the origin a peer may be and still count as near, since it spares the uplink.
pub fn before_origin<P>(
    mut candidates: Vec<RankedPeer<P>>,
    origin: Option<Duration>,
    collaboration: Collaboration,
    bias: Duration,
) -> Vec<RankedPeer<P>> {
    candidates.retain(|candidate| match collaboration {
        Collaboration::Lbcc => candidate.cost <= origin.unwrap_or(UNMEASURED_ORIGIN) + bias,
        Collaboration::Full => true,
        Collaboration::None => false,
    });
    candidates.sort_by_key(|candidate| (std::cmp::Reverse(candidate.layer), candidate.cost));
    candidates
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn cost_is_typical_latency_plus_transfer_and_is_forgotten_in_time() {
        let mut gauge = LinkGauge::default();
        [10, 900, 10].into_iter().for_each(|latency| gauge.note_latency(ms(0), ms(latency)));
        gauge.note_transfer(ms(0), 1 << 20, ms(1000));
        assert_eq!(gauge.cost(ms(1), 1 << 18), Some(ms(260)));
        assert_eq!(gauge.cost(MEMORY, 1), None);
    }

    #[test]
    fn only_lbcc_skips_a_peer_that_is_slower_than_the_origin() {
        let peers = [("near", Layer::Base, 5), ("middling", Layer::Mid, 55), ("far", Layer::Org, 90)];
        let asked = |collaboration| -> Vec<_> {
            let candidates =
                peers.map(|(peer, layer, cost)| RankedPeer { peer, layer, cost: ms(cost) }).into();
            before_origin(candidates, Some(ms(50)), collaboration, ms(10))
                .into_iter()
                .map(|candidate| candidate.peer)
                .collect()
        };
        assert_eq!(asked(Collaboration::Lbcc), ["middling", "near"]);
        assert_eq!(asked(Collaboration::Full), ["far", "middling", "near"]);
        assert!(asked(Collaboration::None).is_empty());
    }
}
