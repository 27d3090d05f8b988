//! Nodes helping each other: who is there, what each holds, and borrowing it.
//!
//! Each node keeps one connection to every other, on which it tells its gossip, digest and
//! purges, and measures the round trip. Content travels on further connections. All are TLS,
//! keyed from `cluster.secret`.

mod discovery;
mod link;
mod loan;
mod membership;
mod peer;
mod placement;
mod publish;
mod secure;
mod wire;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};
use prometheus_client::metrics::counter::Counter;
use tokio::net::TcpListener;
use tokio::sync::{broadcast, mpsc};

pub use loan::{FetchOrder, Lender, Lending, Loan, LoanRequest, Offer};
pub use peer::{Peer, PeerStatus};

use crate::config::Settings;
use crate::http::Version;
use crate::policy::coordinates::Position;
use crate::policy::digest::CountingFilter;
use crate::policy::ranking::{self, Collaboration, RankedPeer};
use crate::policy::{BinId, Layer};
use crate::store::Store;
use crate::system::clock::uptime;
use crate::system::spawn;

/// What the cluster needs to know of the node's side toward viewers.
pub struct Front {
    pub address: SocketAddr,
    pub connections: Box<dyn Fn() -> usize + Send + Sync>,
}

pub struct Cluster {
    pub bound: SocketAddr,
    pub false_hits: Counter,
    pub bytes_borrowed: Counter,
    pub bytes_lent: Counter,
    /// For peers to know: whether this node has room for another live encode.
    pub can_encode: AtomicBool,
    store: Arc<Store>,
    settings: ArcSwap<Settings>,
    front: Front,
    keys: secure::ClusterKeys,
    /// Tells this process from others, whatever addresses it is reached by.
    run: u64,
    /// By which peers know this node. Bound to every interface, it learns that from its first
    /// connection.
    address: OnceLock<SocketAddr>,
    peers: RwLock<BTreeMap<SocketAddr, Arc<Peer>>>,
    gossip: mpsc::Sender<membership::MembershipEvent>,
    filter: Mutex<CountingFilter>,
    news: broadcast::Sender<wire::WireFrame>,
    position: Mutex<Position>,
    placements: Mutex<placement::Placements>,
}

/// A cluster that has its port, but talks to nobody yet.
pub struct Joining {
    pub cluster: Arc<Cluster>,
    listener: TcpListener,
    events: mpsc::Receiver<membership::MembershipEvent>,
}

/// Which peers are worth asking.
#[derive(Clone, Copy, Debug)]
pub enum Reach {
    /// Those to ask before an origin that has this latency, and costs this much in all.
    Before(Option<(Duration, Duration)>),
    /// All, since the origin fails.
    LastResort,
}

impl Cluster {
    /// `None` for a node that is in no cluster. Blocks.
    pub fn bind(settings: &Arc<Settings>, store: &Arc<Store>, front: Front) -> Result<Option<Joining>> {
        store.set_clustered(settings.cluster_listen.is_some());
        let Some(listen) = settings.cluster_listen else {
            anyhow::ensure!(
                settings.cluster_peers.is_empty(),
                "peers need an address of this node's own: give --cluster ADDR"
            );
            return Ok(None);
        };
        let secret = settings.cluster_secret.as_ref().context(
            "a cluster needs `cluster.secret`: run `vedge config set cluster.secret SECRET`, with the same long secret on each node",
        )?;
        let keys = secure::ClusterKeys::derive(secret)?;
        let (listener, bound) = crate::http::listener::Listener::bind(listen)?.into_parts();
        let (gossip, events) = mpsc::channel(256);
        let run = Version::unique().0;
        let known = settings.cluster_advertise.or(Some(bound).filter(|bound| !bound.ip().is_unspecified()));
        let cluster = Arc::new(Cluster {
            bound,
            false_hits: Counter::default(),
            bytes_borrowed: Counter::default(),
            bytes_lent: Counter::default(),
            can_encode: AtomicBool::new(false),
            filter: Mutex::new(publish::filter_of(store, settings)),
            store: store.clone(),
            settings: ArcSwap::new(settings.clone()),
            front,
            keys,
            run,
            address: known.map_or_else(OnceLock::new, OnceLock::from),
            peers: RwLock::default(),
            gossip,
            news: broadcast::Sender::new(64),
            position: Mutex::new(Position::new(run)),
            placements: Mutex::default(),
        });
        Ok(Some(Joining { cluster, listener, events }))
    }

    pub fn reconfigure(&self, settings: Arc<Settings>) {
        self.settings.store(settings);
    }

    fn all_peers(&self) -> Vec<Arc<Peer>> {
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
                && (state.is_sound() || (state.is_member && matches!(reach, Reach::LastResort)));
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
}

impl Joining {
    /// Runs for as long as the process does.
    pub fn start(self, lender: impl Lender) {
        let Joining { cluster, listener, events } = self;
        spawn(link::accept(cluster.clone(), listener, lender));
        spawn(membership::run(cluster.clone(), events));
        spawn(publish::run(cluster.clone()));
        spawn(discovery::run(cluster));
    }
}
