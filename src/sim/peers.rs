//! What nodes know of each other: digests, which are always a little behind.

use std::collections::VecDeque;
use std::time::Duration;

use super::cache::SimCache;
use super::site::{DigestSetup, Peering};
use crate::policy::digest::{CountingFilter, Digest, GATHER, Update};
use crate::policy::ranking::{self, RankedPeer};
use crate::policy::{BinId, Layer};

/// The default of `cluster.bias`.
const BIAS: Duration = Duration::from_millis(50);
/// Around each update: a frame's length and tag, and a TLS 1.3 record's header, type and seal.
const FRAMING: u64 = 4 + 1 + 22;
/// With this many peers that show the original, those farther away would hardly ever be asked.
const ENOUGH_ORIGINALS: usize = 5;

pub struct SimPeers<'a> {
    pub peering: &'a Peering,
    filters: Vec<CountingFilter>,
    /// Each node's, as all its peers have it.
    digests: Vec<Digest>,
    /// The peers that each node may ask, the nearest first.
    reach: Vec<Vec<(u16, Duration)>>,
    /// When each node with changes publishes them, soonest first.
    due: VecDeque<(Duration, u16)>,
    is_due: Vec<bool>,
    /// By all nodes, to all their peers.
    pub bytes_sent: u64,
}

impl<'a> SimPeers<'a> {
    pub fn new(peering: &'a Peering, nodes: u16) -> SimPeers<'a> {
        let filter = |_| match peering.filter {
            DigestSetup::Resizing => CountingFilter::new(peering.digest_bits, &[]),
            DigestSetup::Counting(room) | DigestSetup::Plain(room) => {
                CountingFilter::with_room(room, peering.digest_bits, &[])
            }
        };
        SimPeers {
            peering,
            filters: (0..nodes).map(filter).collect(),
            digests: vec![Digest::default(); nodes.into()],
            reach: (0..nodes).map(|node| peering.peers_of(node)).collect(),
            due: VecDeque::new(),
            is_due: vec![false; nodes.into()],
            bytes_sent: 0,
        }
    }

    /// The peers that `node` asks for the best of `layers`, before an origin of that cost.
    pub fn candidates(
        &self,
        node: u16,
        id: BinId,
        layers: &[Layer],
        origin: Option<Duration>,
    ) -> Vec<RankedPeer<u16>> {
        let (mut candidates, mut originals) = (Vec::new(), 0);
        for &(peer, cost) in &self.reach[usize::from(node)] {
            let digest = &self.digests[usize::from(peer)];
            let Some(&layer) = layers.iter().find(|&&layer| digest.may_have(id, layer)) else { continue };
            candidates.push(RankedPeer { peer, layer, cost });
            originals += usize::from(layer == Layer::Org);
            if originals == ENOUGH_ORIGINALS {
                break;
            }
        }
        ranking::before_origin(candidates, origin, self.peering.collaboration, BIAS)
    }

    pub fn note_changes(&mut self, node: u16, now: Duration) {
        if !std::mem::replace(&mut self.is_due[usize::from(node)], true) {
            self.due.push_back((now + GATHER, node));
        }
    }

    pub fn publish_until(&mut self, now: Duration, caches: &mut [SimCache]) {
        while let Some((_, node)) = self.due.pop_front_if(|(at, _)| *at <= now) {
            self.is_due[usize::from(node)] = false;
            self.publish(node.into(), &mut caches[usize::from(node)]);
        }
    }

    fn publish(&mut self, node: usize, cache: &mut SimCache) {
        let filter = &mut self.filters[node];
        for (id, layer, resident) in cache.journal.iter_mut().flat_map(|journal| journal.drain(..)) {
            if resident || !matches!(self.peering.filter, DigestSetup::Plain(_)) {
                filter.set(id, layer, resident);
            }
        }
        if self.peering.filter == DigestSetup::Resizing && filter.is_outgrown() {
            let entries: Vec<_> = cache.ledger.resident_layers().collect();
            *filter = CountingFilter::new(self.peering.digest_bits, &entries);
        }
        let Some(update) = filter.publish() else { return };
        // No update is lost here, so there is no gap.
        if self.digests[node].apply(&update).is_ok() {
            self.bytes_sent += (encoded_len(&update) + FRAMING) * u64::from(self.peering.cluster_size - 1);
        }
    }

    /// The mean over the nodes of their own filter and their peers' digests.
    pub fn memory_per_node(&self) -> u64 {
        let copies = u64::from(self.peering.cluster_size - 1);
        let own: u64 = self.filters.iter().map(|filter| filter.bytes() as u64).sum();
        let digests: u64 = self.digests.iter().map(|digest| digest.bytes() as u64).sum();
        (own + digests * copies) / self.filters.len() as u64
    }
}

fn encoded_len(update: &Update) -> u64 {
    postcard::to_stdvec(update).map_or(0, |bytes| bytes.len() as u64)
}
