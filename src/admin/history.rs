//! The last half hour of a node's counters, for the status page's charts.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::Serialize;

pub const KEPT: usize = 900;

/// Lists are by source or by layer, in the order of `Source::ALL` and `Layer::BEST_FIRST`.
#[derive(Clone, Copy, Serialize)]
pub struct MetricsSample {
    /// Since the node started.
    pub seconds: f64,
    pub sent_bytes: u64,
    pub origin_bytes: u64,
    pub answers_by_source: [u64; 3],
    pub answers_by_layer: [u64; 3],
    pub stored_bytes: [u64; 3],
    pub queued: usize,
    pub fps: Option<f32>,
    pub celsius: Option<f32>,
    pub peers: usize,
}

#[derive(Default)]
pub struct MetricsHistory(pub Mutex<VecDeque<MetricsSample>>);

impl MetricsHistory {
    pub fn since(&self, seconds: f64) -> Vec<MetricsSample> {
        self.0.lock().iter().filter(|sample| sample.seconds > seconds).copied().collect()
    }
}
