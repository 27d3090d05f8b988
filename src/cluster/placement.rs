//! Which node should hold a bin, and which should serve a viewer.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;
use parking_lot::Mutex;

use super::directory::Directory;
use super::peer::Peer;
use super::wire::Vitals;
use crate::config::Mode;
use crate::policy::{BinId, Layer};

/// A placement is remembered for this many more, by when the holder's digest tells of it.
const REMEMBERED: usize = 1024;
/// A peer's vitals are seconds old, so each of this many latest placements counts as 5% of load.
const RECENT: usize = 20;
/// What a fully loaded node is taken to add to a viewer's round trip, in seconds. It grows with
/// the square of the load, so that a light one moves nobody.
const LOAD_SECONDS: f32 = 0.2;

pub struct Placer {
    pub(super) directory: Arc<Directory>,
    /// The latest first.
    pub(super) placed: Mutex<VecDeque<(BinId, SocketAddr)>>,
}

impl Placer {
    /// `cluster.master`, or else the lowest address. A master that has died is not replaced.
    fn master_address(&self) -> Option<SocketAddr> {
        let settings = self.directory.settings.load();
        let lowest = || self.directory.peers.read().keys().chain(self.directory.address.get()).min().copied();
        (settings.cluster_mode != Mode::Distributed)
            .then(|| settings.cluster_master.or_else(lowest))
            .flatten()
    }

    pub fn is_master(&self) -> bool {
        self.master_address().is_some_and(|master| self.directory.address.get() == Some(&master))
    }

    /// The master, if it is this node or is up.
    pub fn living_master(&self) -> Option<SocketAddr> {
        let is_up = |master: &SocketAddr| {
            self.directory.peers.read().get(master).is_some_and(|peer| peer.state().is_healthy())
        };
        self.master_address().filter(|master| self.is_master() || is_up(master))
    }

    fn healthy_peers(&self) -> Vec<(Arc<Peer>, Vitals)> {
        let vitals = |peer: &Peer| {
            Some(peer.state()).filter(|state| state.is_healthy()).and_then(|state| state.vitals)
        };
        self.directory
            .all_peers()
            .into_iter()
            .filter_map(|peer| vitals(&peer).map(|vitals| (peer, vitals)))
            .collect()
    }

    /// As master: the peer that holds a bin, or is to. Bins of one `group` go to the same, and a
    /// new group to the peer that is least loaded and least full.
    pub fn holder(&self, id: BinId, group: BinId) -> Option<Arc<Peer>> {
        if !self.is_master() {
            return None;
        }
        let peers = self.healthy_peers();
        let holding = Layer::BEST_FIRST
            .into_iter()
            .find_map(|layer| peers.iter().find(|(peer, _)| peer.may_have(id, layer)));
        let mut placed = self.placed.lock();
        let earlier = placed.iter().find(|(placed, _)| *placed == group);
        let earlier =
            earlier.and_then(|(_, address)| peers.iter().find(|(peer, _)| peer.address == *address));
        if let Some((peer, _)) = holding.or(earlier) {
            return Some(peer.clone());
        }
        let lately =
            |peer: &Peer| placed.iter().take(RECENT).filter(|(_, address)| *address == peer.address).count();
        let burden = |(peer, vitals): &&(Arc<Peer>, Vitals)| {
            vitals.load as usize + vitals.full as usize + lately(peer) * 100 / RECENT
        };
        let (peer, _) = peers.iter().min_by_key(burden)?;
        placed.push_front((group, peer.address));
        placed.truncate(REMEMBERED);
        Some(peer.clone())
    }

    /// The nearest peer that has room for a live encode.
    pub fn spare_encoder(&self) -> Option<Arc<Peer>> {
        let here = self.directory.position.lock().at;
        let spare = self.healthy_peers().into_iter().filter(|(_, vitals)| vitals.can_encode);
        spare
            .min_by(|a, b| here.distance(a.1.position.at).total_cmp(&here.distance(b.1.position.at)))
            .map(|(peer, _)| peer)
    }

    /// As entry point: the node that should serve a viewer, if that is not this one.
    ///
    /// The viewer is taken to be at the node whose `cluster.networks` hold their address, or else
    /// here. The best node is the nearest to that place, once load is counted.
    pub fn best_for(&self, viewer: IpAddr) -> Option<Arc<Peer>> {
        if let Some(master) = self.living_master() {
            return self.directory.peers.read().get(&master).cloned();
        }
        let fit = |networks: &[IpNet]| {
            networks.iter().filter(|net| net.contains(&viewer)).map(IpNet::prefix_len).max()
        };
        let own = self.directory.vitals();
        let homes = self.directory.all_peers().into_iter().filter_map(|peer| {
            let state = peer.state();
            Some((fit(&state.profile.as_ref()?.networks)?, peer.address, state.last_place?))
        });
        let own_fit = fit(&self.directory.settings.load().cluster_networks);
        let home = homes.max_by_key(|(fit, ..)| *fit).filter(|(fit, ..)| Some(*fit) > own_fit);
        let (home, place) =
            home.map_or((None, own.position.at), |(_, address, place)| (Some(address), place));
        let cost = |address: Option<SocketAddr>, vitals: &Vitals| {
            let distance = if address == home { 0.0 } else { place.distance(vitals.position.at) };
            distance + LOAD_SECONDS * (vitals.load as f32 / 100.0).powi(2)
        };
        let costs =
            self.healthy_peers().into_iter().map(|(peer, vitals)| (cost(Some(peer.address), &vitals), peer));
        costs
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|(least, _)| *least < cost(None, &own))
            .map(|(_, peer)| peer)
    }
}
