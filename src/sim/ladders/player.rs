//! A player that adapts its bit rate by throughput, with the constants of hls.js.

use super::{LADDER, SEGMENT_SECONDS};

/// In bit/s: what the link is taken to carry before any segment has come.
const FIRST_ESTIMATE: f64 = 500e3;
/// In seconds of transfer.
const HALF_LIVES: [f64; 2] = [3.0, 9.0];
/// The share of the estimate that a rendition may need, to step up to it and to stay on it.
const UP: f64 = 0.7;
const STAY: f64 = 0.95;
const FULL_BUFFER: f64 = 30.0;

#[derive(Default)]
pub struct Player {
    /// The renditions in its manifest, the lowest first.
    pub listed: Vec<usize>,
    pub rendition: usize,
    pub next_segment: usize,
    /// In seconds.
    pub buffer: f64,
    /// For each half-life, the weighted sum of the rates that it has seen, and the sum of the weights.
    averages: [(f64, f64); 2],
}

impl Player {
    pub fn new(listed: Vec<usize>) -> Player {
        Player { listed, ..Player::default() }
    }

    pub fn is_hungry(&self) -> bool {
        self.buffer < FULL_BUFFER
    }

    fn estimate(&self) -> f64 {
        let averages = self.averages.iter().filter(|(_, weight)| *weight > 0.0);
        averages.map(|(sum, weight)| sum / weight).reduce(f64::min).unwrap_or(FIRST_ESTIMATE)
    }

    pub fn note_transfer(&mut self, bits: f64, seconds: f64) {
        for ((sum, weight), half_life) in self.averages.iter_mut().zip(HALF_LIVES) {
            let kept = (-seconds / half_life).exp2();
            (*sum, *weight) = (*sum * kept + bits / seconds * (1.0 - kept), *weight * kept + 1.0 - kept);
        }
    }

    /// Chooses the rendition of its next segment.
    pub fn choose(&mut self) -> usize {
        let fits = |&&other: &&usize| {
            LADDER[other] <= self.estimate() * if other > self.rendition { UP } else { STAY }
        };
        self.rendition = *self.listed.iter().rfind(fits).unwrap_or(&self.listed[0]);
        self.rendition
    }

    /// Whether to give up a transfer that would outlast the buffer, for the lowest rendition.
    pub fn abandons(&mut self, received: f64, left: f64, seconds: f64) -> bool {
        let rate = (received / seconds).max(1.0);
        let is_late = seconds > SEGMENT_SECONDS / 2.0 && left / rate > self.buffer;
        let gains =
            is_late && LADDER[self.listed[0]] * SEGMENT_SECONDS < left && self.rendition != self.listed[0];
        if gains {
            self.averages = [(rate, 1.0); 2];
        }
        gains
    }
}
