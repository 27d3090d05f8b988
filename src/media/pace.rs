//! Spending a layer's bytes over its length, in one pass.
//!
//! Constant quality gives the best picture for its bytes, but of unknown size; a constant rate gives
//! a known size, but starves the busy scenes. So video is encoded in stretches, each at one
//! quality chosen from what the earlier ones took. A rate cap only catches the surprises.

use super::encoder::Rate;

/// Each stretch begins with a key frame, so this is also how far a seek may have to decode.
const STRETCH_SECONDS: f64 = 5.0;
/// This many steps of CRF halve the bytes.
const STEPS_TO_HALVE: f64 = 6.0;
const WORST_QUALITY: f64 = 48.0;
/// The weight that the past keeps with each new stretch: about a minute is remembered.
const MEMORY: f64 = 0.9;
/// The first guess counts as this much evidence, so that a busy opening does not set the quality.
const GUESS_SECONDS: f64 = 20.0;
/// A stretch may take this many times its even share, though never more than half of the others'.
const BORROWING: f64 = 2.5;
/// The quality aims this far below the share, to keep the cap from binding.
const HEADROOM: f64 = 0.95;
/// The cap's burst, as a part of its stretch. x264 spends about half of it.
const BURST: f64 = 0.6;
/// In bit/s and in bits. More is no constraint at these sizes, and would break the stated level.
const CEILING: f64 = 14e6;

/// What one layer's video may spend.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub bytes: f64,
    pub seconds: f64,
    /// The quality to stop at when bytes are plentiful, on x264's CRF scale.
    pub best_quality: u32,
    /// A guess at the bytes a second that the best quality takes.
    pub appetite: f64,
}

pub struct Stretch {
    pub rate: Rate,
    start: f64,
    /// The second from which a frame belongs to the next stretch.
    pub end: f64,
}

pub struct Pacer {
    allowance: Allowance,
    /// Fading sums of the seconds encoded, and of the bytes they would have taken at the best quality.
    seconds_seen: f64,
    bytes_wanted: f64,
}

impl Pacer {
    pub fn new(allowance: Allowance) -> Self {
        let seconds_seen = (allowance.seconds / 2.0).clamp(1.0, GUESS_SECONDS);
        Pacer { allowance, seconds_seen, bytes_wanted: allowance.appetite * seconds_seen }
    }

    /// Plans the stretch that begins at the second `now`.
    pub fn next(&self, now: f64) -> Stretch {
        let Allowance { bytes, seconds, best_quality, .. } = self.allowance;
        if now >= seconds {
            // The length was misstated. The caller finds that out, and a good pass may still fit.
            let rate = Rate { quality: best_quality, mean: CEILING as u32, max: CEILING as u32, burst: 1000 };
            return Stretch { rate, start: now, end: now + STRETCH_SECONDS };
        }
        let (bytes, left) = (bytes.max(1.0), seconds - now);
        // A short last stretch would be mostly key frame.
        let length = if left < STRETCH_SECONDS * 1.5 { left } else { STRETCH_SECONDS };
        let share = bytes * length / left;
        let appetite = self.bytes_wanted / self.seconds_seen;
        let steps = STEPS_TO_HALVE * (appetite * length / (share * HEADROOM)).max(1.0).log2();

        let most = (share * BORROWING).min(share + (bytes - share) / 2.0);
        let max = (most * 8.0 / (length * (1.0 + BURST / 2.0))).clamp(1000.0, CEILING);
        let rate = Rate {
            quality: (f64::from(best_quality) + steps).min(WORST_QUALITY).round() as u32,
            mean: (share * HEADROOM * 8.0 / length).min(CEILING) as u32,
            max: max as u32,
            burst: ((length * BURST).clamp(0.1, CEILING / max) * 1000.0) as u32,
        };
        // A stated length is often a little short.
        Stretch { rate, start: now, end: now + length + if length == left { 1.0 } else { 0.0 } }
    }

    /// Notes that `stretch` ended at the second `now` and took `bytes`.
    pub fn record(&mut self, stretch: &Stretch, now: f64, bytes: u64) {
        let steps = f64::from(stretch.rate.quality) - f64::from(self.allowance.best_quality);
        self.allowance.bytes -= bytes as f64;
        self.seconds_seen = self.seconds_seen * MEMORY + now - stretch.start;
        self.bytes_wanted = self.bytes_wanted * MEMORY + bytes as f64 * (steps / STEPS_TO_HALVE).exp2();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Encodes two minutes with a model encoder, and returns the bytes and each stretch's quality.
    fn spend(allowed: f64, appetite_at: impl Fn(f64) -> f64) -> (f64, Vec<u32>) {
        let mut pacer =
            Pacer::new(Allowance { bytes: allowed, seconds: 120.0, best_quality: 27, appetite: 5e4 });
        let (mut now, mut total, mut qualities) = (0.0, 0.0, Vec::new());
        while now < 120.0 {
            let stretch = pacer.next(now);
            let (Rate { quality, max, burst, .. }, end) = (stretch.rate, stretch.end.min(120.0));
            let wanted = appetite_at(now) * (end - now) / ((f64::from(quality) - 27.0) / 6.0).exp2();
            let bytes = wanted.min(f64::from(max) / 8.0 * (end - now + f64::from(burst) / 2000.0));
            pacer.record(&stretch, end, bytes as u64);
            (now, total) = (end, total + bytes);
            qualities.push(quality);
        }
        (total, qualities)
    }

    #[test]
    fn a_tight_allowance_is_nearly_used_up_at_a_steady_quality() {
        let (total, qualities) = spend(6e6, |_| 1e5);
        assert!((5.4e6..=6e6).contains(&total), "{total}");
        assert!(qualities[5..].iter().all(|quality| (32..=35).contains(quality)), "{qualities:?}");
    }

    #[test]
    fn a_busy_ending_does_not_break_the_allowance() {
        assert!(spend(6e6, |now| if now < 90.0 { 2e4 } else { 2e6 }).0 <= 6e6 + 100.0);
    }

    #[test]
    fn plenty_of_bytes_buy_no_more_than_the_best_quality() {
        assert_eq!(spend(6e7, |_| 1e5), (12e6, vec![27; 24]));
    }
}
