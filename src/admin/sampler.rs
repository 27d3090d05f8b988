//! Taking the samples of a node's metrics that the status page charts.

use std::sync::Arc;
use std::time::Duration;

use super::history::{KEPT, MetricsSample};
use super::node::Node;
use crate::cache::ServedFrom;
use crate::policy::Layer;

const EVERY: Duration = Duration::from_secs(2);

pub fn sample(node: &Node) -> MetricsSample {
    let (edge, usage, jobs) = (&node.edge, node.edge.store.bins.usage(), node.edge.queue.layer_counts());
    let answers = |source, layer| edge.stats.served(source, layer).answers.get();
    let sent = ServedFrom::ALL
        .map(|source| Layer::BEST_FIRST.map(|layer| edge.stats.served(source, layer).bytes.get()));
    MetricsSample {
        seconds: node.started.elapsed().as_millis() as f64 / 1000.0,
        sent_bytes: sent.as_flattened().iter().sum(),
        origin_bytes: edge.upstream.counters.bytes.get(),
        answers_by_source: ServedFrom::ALL
            .map(|source| Layer::BEST_FIRST.map(|layer| answers(source, layer)).iter().sum()),
        answers_by_layer: Layer::BEST_FIRST
            .map(|layer| ServedFrom::ALL.map(|source| answers(source, layer)).iter().sum()),
        stored_bytes: Layer::BEST_FIRST.map(|layer| usage.layer_bytes.get(&layer).copied().unwrap_or(0)),
        queued: jobs.queued,
        fps: jobs.fps,
        celsius: *edge.lanes.celsius.lock(),
        peers: edge
            .cluster
            .iter()
            .flat_map(|cluster| cluster.directory.peers())
            .filter(|peer| peer.up)
            .count(),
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
