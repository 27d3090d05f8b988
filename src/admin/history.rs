//! The last half hour of a node's counters, for the status page's charts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::node::Node;
use crate::cache::ServedFrom;
use crate::policy::Layer;

const EVERY: Duration = Duration::from_secs(2);
const KEPT: usize = 900;

/// Lists are by source or by layer, in the order of `Source::ALL` and `Layer::BEST_FIRST`.
#[derive(Clone, Copy, Serialize)]
pub struct MetricsSample {
    /// Since the node started.
    seconds: f64,
    sent_bytes: u64,
    origin_bytes: u64,
    answers_by_source: [u64; 3],
    answers_by_layer: [u64; 3],
    stored_bytes: [u64; 3],
    queued: usize,
    fps: Option<f32>,
    celsius: Option<f32>,
    peers: usize,
}

#[derive(Default)]
pub struct MetricsHistory(Mutex<VecDeque<MetricsSample>>);

impl MetricsHistory {
    pub fn since(&self, seconds: f64) -> Vec<MetricsSample> {
        self.0.lock().iter().filter(|sample| sample.seconds > seconds).copied().collect()
    }
}

fn sample(node: &Node) -> MetricsSample {
    let (edge, usage, jobs) = (&node.edge, node.edge.store.usage(), node.edge.queue.layer_counts());
    let answers = |source, layer| edge.stats.served(source, layer).answers.get();
    let sent = ServedFrom::ALL
        .map(|source| Layer::BEST_FIRST.map(|layer| edge.stats.served(source, layer).bytes.get()));
    MetricsSample {
        seconds: node.started.elapsed().as_millis() as f64 / 1000.0,
        sent_bytes: sent.as_flattened().iter().sum(),
        origin_bytes: edge.upstream.bytes.get(),
        answers_by_source: ServedFrom::ALL
            .map(|source| Layer::BEST_FIRST.map(|layer| answers(source, layer)).iter().sum()),
        answers_by_layer: Layer::BEST_FIRST
            .map(|layer| ServedFrom::ALL.map(|source| answers(source, layer)).iter().sum()),
        stored_bytes: Layer::BEST_FIRST.map(|layer| usage.layer_bytes.get(&layer).copied().unwrap_or(0)),
        queued: jobs.queued,
        fps: jobs.fps,
        celsius: *edge.lanes.celsius.lock(),
        peers: edge.cluster.iter().flat_map(|cluster| cluster.peers()).filter(|peer| peer.up).count(),
    }
}

/// Runs until it is dropped.
pub async fn keep(node: Arc<Node>) {
    loop {
        let sample = sample(&node);
        {
            let mut samples = node.history.0.lock();
            if samples.len() == KEPT {
                samples.pop_front();
            }
            samples.push_back(sample);
        }
        tokio::time::sleep(EVERY).await;
    }
}
