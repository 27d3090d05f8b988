//! What is simulated: nodes, the links between them, and their viewers.

use std::sync::Arc;
use std::time::Duration;

use super::workload::{Title, Workload};
use crate::policy::Policy;
use crate::policy::ranking::Collaboration;

/// A trace or a scenario, with the sweep that suits it.
pub struct Experiment {
    pub cases: Vec<Case>,
    /// In percent of the catalogue, for each node.
    pub capacities: Vec<f64>,
    pub policies: Vec<Policy>,
    /// With layers, without, or both.
    pub layers: Vec<bool>,
}

/// One site under one workload.
pub struct Case {
    pub name: String,
    pub site: Site,
    pub workload: Arc<Workload>,
    /// Figures that the scenario knows without a run, to report beside the others.
    pub facts: Vec<(&'static str, f64)>,
}

impl Case {
    pub fn new(name: impl Into<String>, site: Site, workload: &Arc<Workload>) -> Case {
        Case { name: name.into(), site, workload: workload.clone(), facts: Vec::new() }
    }
}

#[derive(Clone)]
pub struct Site {
    pub nodes: u16,
    /// From a viewer's request to the first byte of a local hit. A peer's or an origin's
    /// latency comes on top.
    pub local: Duration,
    pub origins: Origins,
    pub peering: Option<Peering>,
    /// Whether copies of one video share a bin.
    pub merges_copies: bool,
}

impl Site {
    /// Nodes that do not know each other, behind a slow uplink.
    pub fn of(nodes: u16) -> Site {
        Site {
            nodes,
            local: Duration::from_millis(10),
            origins: Origins::one(Duration::from_millis(300)),
            peering: None,
            merges_copies: false,
        }
    }

    pub fn with(self, peering: Peering) -> Site {
        Site { peering: Some(peering), ..self }
    }
}

/// Each has an equal part of the titles, and is nearest to an equal part of the nodes.
#[derive(Clone)]
pub struct Origins {
    pub count: u32,
    /// The share of the titles that all of them have, in percent.
    pub replicated: u32,
    pub nearest: Duration,
    pub others: Duration,
}

impl Origins {
    pub fn one(latency: Duration) -> Origins {
        Origins { count: 1, replicated: 0, nearest: latency, others: latency }
    }

    pub fn nearest_has(&self, node: u16, title: Title) -> bool {
        title.0 % self.count == u32::from(node) % self.count
            || (title.0 / self.count + 1) * self.replicated % 100 < self.replicated
    }
}

/// Nodes form clusters, and each cluster a ring.
#[derive(Clone)]
pub struct Peering {
    pub cluster_size: u16,
    /// The latency of a peer at one hop, at two, and so on. Those beyond are not asked.
    pub by_hops: Vec<Duration>,
    pub collaboration: Collaboration,
    pub filter: DigestSetup,
    pub digest_bits: u32,
    /// Whether a false hit leads to the next peer, as in the daemon, or to the origin, as published.
    pub asks_on: bool,
}

impl Peering {
    /// With the daemon's defaults.
    pub fn ring(cluster_size: u16, milliseconds_by_hops: impl IntoIterator<Item = u64>) -> Peering {
        Peering {
            cluster_size,
            by_hops: milliseconds_by_hops.into_iter().map(Duration::from_millis).collect(),
            collaboration: Collaboration::Lbcc,
            filter: DigestSetup::Resizing,
            digest_bits: 16,
            asks_on: true,
        }
    }

    /// Those that `node` may ask, each with its latency, the nearest first.
    pub fn peers_of(&self, node: u16) -> Vec<(u16, Duration)> {
        let (size, own) = (self.cluster_size, node % self.cluster_size);
        let peer = |other| {
            let hops = own.abs_diff(other).min(size - own.abs_diff(other));
            Some((node - own + other, *self.by_hops.get(usize::from(hops).checked_sub(1)?)?))
        };
        let mut peers: Vec<_> = (0..size).filter_map(peer).collect();
        peers.sort_by_key(|&(_, latency)| latency);
        peers
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum DigestSetup {
    /// The daemon's: it counts, and is rebuilt to fit its entries.
    Resizing,
    /// Sized once, for this many entries.
    Counting(usize),
    /// The same, but no entry ever leaves.
    Plain(usize),
}
