//! This node as its peers see it, and the peers that it knows.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};

use super::peer::{Peer, PeerStatus};
use super::wire::{Profile, Vitals};
use crate::config::Settings;
use crate::policy::coordinates::Position;
use crate::policy::ranking::{self, Collaboration, RankedPeer};
use crate::policy::{BinId, Layer};
use crate::store::Store;
use crate::system::clock::uptime;

/// What the cluster needs to know of the node's side toward viewers.
pub struct Front {
    pub address: SocketAddr,
    pub connections: Box<dyn Fn() -> usize + Send + Sync>,
}

/// Which peers are worth asking.
#[derive(Clone, Copy, Debug)]
pub enum Reach {
    /// Those to ask before an origin that has this latency, and costs this much in all.
    Before(Option<(Duration, Duration)>),
    /// All, since the origin fails.
    LastResort,
}

pub struct Directory {
    pub bound: SocketAddr,
    /// For peers to know: whether this node has room for another live encode.
    pub can_encode: AtomicBool,
    pub(super) store: Arc<Store>,
    pub(super) settings: ArcSwap<Settings>,
    pub(super) front: Front,
    /// Tells this process from others, whatever addresses it is reached by.
    pub(super) run: u64,
    /// Peers know this node by it. A node that is bound to every interface learns it from its first connection.
    pub(super) address: OnceLock<SocketAddr>,
    pub(super) peers: RwLock<BTreeMap<SocketAddr, Arc<Peer>>>,
    pub(super) position: Mutex<Position>,
}

impl Directory {
    pub fn reconfigure(&self, settings: Arc<Settings>) {
        self.settings.store(settings);
    }

    pub fn all_peers(&self) -> Vec<Arc<Peer>> {
        self.peers.read().values().cloned().collect()
    }

    /// The peers to ask for any of `layers` of a bin, in order.
    pub fn candidates(&self, id: BinId, layers: &[Layer], reach: Reach) -> Vec<RankedPeer<Arc<Peer>>> {
        let (settings, now) = (self.settings.load(), uptime());
        let (origin, collaboration) = match reach {
            Reach::Before(origin) => (origin, settings.collaboration),
            Reach::LastResort if settings.collaboration == Collaboration::None => return Vec::new(),
            Reach::LastResort => (None, Collaboration::Full),
        };
        let candidate = |peer: &Arc<Peer>| {
            let state = peer.state();
            let usable = state.is_within_hops
                && (state.is_healthy() || (state.is_member && matches!(reach, Reach::LastResort)));
            let layer = layers.iter().copied().filter(|&layer| usable && state.may_have(id, layer)).max()?;
            // A peer's first round trip is measured moments after its digest comes.
            let mut cost = state.gauge.cost(now, ranking::COMPARED_BYTES).unwrap_or_default();
            // Until it has lent anything, it is taken to send as fast as the origin.
            if let (None, Some((latency, in_all))) = (state.gauge.bytes_per_second(now), origin) {
                cost += in_all.saturating_sub(latency);
            }
            Some(RankedPeer { peer: peer.clone(), layer, cost })
        };
        let candidates = self.peers.read().values().filter_map(candidate).collect();
        ranking::before_origin(
            candidates,
            origin.map(|(_, in_all)| in_all),
            collaboration,
            settings.cluster_bias,
        )
    }

    /// The keys of the tokens that other nodes issue, so that a viewer keeps their tier on any.
    pub fn token_keys(&self) -> Vec<[u8; 32]> {
        self.peers.read().values().filter_map(|peer| peer.state().profile.as_ref()?.token_key).collect()
    }

    pub fn peers(&self) -> Vec<PeerStatus> {
        self.all_peers().iter().map(|peer| peer.status()).collect()
    }

    pub fn profile(&self) -> Profile {
        let settings = self.settings.load();
        let mut front = self.front.address;
        if let Some(own) = self.address.get().filter(|_| front.ip().is_unspecified()) {
            front.set_ip(own.ip());
        }
        Profile {
            url: settings
                .cluster_url
                .as_ref()
                .map_or_else(|| format!("http://{front}"), |url| url.base().to_owned()),
            networks: settings.cluster_networks.clone(),
            token_key: settings.token_key(),
        }
    }

    pub fn vitals(&self) -> Vitals {
        let usage = self.store.bins.usage();
        Vitals {
            position: *self.position.lock(),
            can_encode: self.can_encode.load(std::sync::atomic::Ordering::Relaxed),
            load: ((self.front.connections)() * 100 / self.settings.load().cluster_viewers.0 as usize) as u32,
            full: (usage.used_bytes.saturating_mul(100).checked_div(usage.capacity_bytes).unwrap_or(100))
                .min(100) as u32,
        }
    }
}
