//! Counting what happens in a run, and the figures that come of it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::workload::SimTier;
use crate::policy::{Layer, PerLayer};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlaySource {
    Local,
    Peer,
    Origin,
}

/// How one play was served.
pub struct PlayOutcome {
    /// The farthest that any of its bytes came from.
    pub source: PlaySource,
    pub layer: Layer,
    pub bytes: u64,
    /// Those of them that were local all the same.
    pub local_bytes: u64,
    /// To the first byte.
    pub latency: Duration,
}

#[derive(Default)]
pub struct Tally {
    /// By source.
    plays: [u64; 3],
    bytes: [u64; 3],
    by_layer: PerLayer<u64>,
    subscriber_plays: u64,
    subscriber_hits: u64,
    latency_seconds: f64,
    demanded_bytes: u64,
    pub origin_bytes: u64,
    pub false_hits: u64,
    /// The rest are sums over the sessions.
    pub sessions: u64,
    pub seconds: f64,
    pub stored_bytes: u64,
    pub bins: u64,
    pub digest_bytes_sent: u64,
    pub digest_memory: u64,
}

/// Ratios are of all plays, or of all bytes sent to viewers. Hits are local and remote together.
#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    pub requests: u64,
    pub hit_ratio: f64,
    pub local_hit_ratio: f64,
    pub remote_hit_ratio: f64,
    pub byte_hit_ratio: f64,
    pub local_byte_hit_ratio: f64,
    pub remote_byte_hit_ratio: f64,
    /// `None` where there are no subscribers.
    pub subscriber_hit_ratio: Option<f64>,
    /// With what is fetched in the background.
    pub origin_bytes: u64,
    /// What the origin would send with no cache.
    pub demanded_bytes: u64,
    pub mean_latency_seconds: f64,
    pub layer_shares: BTreeMap<Layer, f64>,
    /// The rest are means for one node. These two are as of a session's end.
    pub stored_bytes: u64,
    pub bins: u64,
    #[serde(flatten)]
    pub digests: Option<DigestFigures>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct DigestFigures {
    pub false_hits_per_request: f64,
    pub digest_bytes_per_second: f64,
    pub digest_memory_bytes: u64,
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

impl Tally {
    /// `demanded` is what the viewer would have taken of the original.
    pub fn note(&mut self, tier: SimTier, demanded: u64, served: PlayOutcome) {
        self.plays[served.source as usize] += 1;
        self.bytes[served.source as usize] += served.bytes - served.local_bytes;
        self.bytes[PlaySource::Local as usize] += served.local_bytes;
        self.by_layer[served.layer] += 1;
        if tier == SimTier::Subscriber {
            self.subscriber_plays += 1;
            self.subscriber_hits += u64::from(served.source != PlaySource::Origin);
        }
        self.latency_seconds += served.latency.as_secs_f64();
        self.demanded_bytes += demanded;
    }

    pub fn figures(&self, nodes: u16, is_clustered: bool) -> Figures {
        let (requests, sent) = (self.plays.iter().sum(), self.bytes.iter().sum());
        let ([local, remote, _], [local_bytes, remote_bytes, _]) = (self.plays, self.bytes);
        let sessions = self.sessions.max(1);
        Figures {
            requests,
            hit_ratio: ratio(local + remote, requests),
            local_hit_ratio: ratio(local, requests),
            remote_hit_ratio: ratio(remote, requests),
            byte_hit_ratio: ratio(local_bytes + remote_bytes, sent),
            local_byte_hit_ratio: ratio(local_bytes, sent),
            remote_byte_hit_ratio: ratio(remote_bytes, sent),
            subscriber_hit_ratio: (self.subscriber_plays > 0)
                .then(|| ratio(self.subscriber_hits, self.subscriber_plays)),
            origin_bytes: self.origin_bytes,
            demanded_bytes: self.demanded_bytes,
            mean_latency_seconds: self.latency_seconds / requests.max(1) as f64,
            layer_shares: Layer::BEST_FIRST
                .map(|layer| (layer, ratio(self.by_layer[layer], requests)))
                .into(),
            stored_bytes: self.stored_bytes / sessions / u64::from(nodes),
            bins: self.bins / sessions / u64::from(nodes),
            digests: is_clustered.then(|| DigestFigures {
                false_hits_per_request: ratio(self.false_hits, requests),
                digest_bytes_per_second: ratio(self.digest_bytes_sent, nodes.into()) / self.seconds.max(1.0),
                digest_memory_bytes: self.digest_memory / sessions,
            }),
        }
    }
}

impl Figures {
    /// Below zero where background fetches cost more than hits save.
    pub fn uplink_saved(&self) -> f64 {
        1.0 - ratio(self.origin_bytes, self.demanded_bytes)
    }
}
