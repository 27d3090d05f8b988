//! Network coordinates (Vivaldi): each node has a place, such that the distance between two
//! predicts their round trip, though whoever asks has never measured it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How far one sample moves a node, and its estimate of its own error.
const GAIN: f32 = 0.25;
/// Heights grow at this share of the plane's pace. Otherwise they take up distances that belong
/// in the plane, and nodes settle in the wrong places.
const HEIGHT_GROWTH: f32 = 0.5;
/// Keeps the height from reaching zero, from where it could not grow again.
const MIN_HEIGHT: f32 = 1e-5;

/// In seconds: a point in a plane, and a height for the node's own access link.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coordinates(f32, f32, f32);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub at: Coordinates,
    /// How wrong its predictions have lately been, from 0 to 1.
    error: f32,
}

impl Coordinates {
    pub fn distance(self, other: Coordinates) -> f32 {
        (self.0 - other.0).hypot(self.1 - other.1) + self.2 + other.2
    }
}

impl Position {
    /// `seed` sets nodes a little apart, so that they have a direction in which to part.
    pub fn new(seed: u64) -> Position {
        let (sin, cos) = ((seed % 6283) as f32 / 1000.0).sin_cos();
        Position { at: Coordinates(cos * 1e-4, sin * 1e-4, MIN_HEIGHT), error: 1.0 }
    }

    /// Moves toward or away from `other`, the more so the surer that is of its own place.
    pub fn observe(&mut self, other: Position, round_trip: Duration) {
        let (measured, predicted) = (round_trip.as_secs_f32().max(MIN_HEIGHT), self.at.distance(other.at));
        let trust = self.error / (self.error + other.error);
        let push = GAIN * trust * (measured - predicted) / predicted;
        if !push.is_finite() {
            return;
        }
        let miss = ((predicted - measured).abs() / measured).clamp(0.01, 1.0);
        self.error += GAIN * trust * (miss - self.error);
        let (Coordinates(x, y, height), Coordinates(other_x, other_y, other_height)) = (self.at, other.at);
        self.at = Coordinates(
            x + push * (x - other_x),
            y + push * (y - other_y),
            (height + push.min(push * HEIGHT_GROWTH) * (height + other_height)).max(MIN_HEIGHT),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_come_to_predict_round_trips() {
        let milliseconds: [(f32, f32); 5] =
            [(0.0, 0.0), (10.0, 0.0), (80.0, 10.0), (90.0, 40.0), (20.0, 70.0)];
        let truth = |a: usize, b: usize| {
            (milliseconds[a].0 - milliseconds[b].0).hypot(milliseconds[a].1 - milliseconds[b].1) / 1000.0
                + 0.002
        };
        let mut nodes: Vec<Position> = (0..5).map(|n| Position::new(n * 1234)).collect();
        let pairs = || (0..5).flat_map(|a| (0..5).map(move |b| (a, b))).filter(|(a, b)| a != b);
        for (a, b) in (0..200).flat_map(|_| pairs()) {
            let other = nodes[b];
            nodes[a].observe(other, Duration::from_secs_f32(truth(a, b)));
        }
        for (a, b) in pairs() {
            let predicted = nodes[a].at.distance(nodes[b].at);
            assert!((predicted - truth(a, b)).abs() < 0.01, "{a} to {b}: {predicted} for {}", truth(a, b));
        }
    }
}
