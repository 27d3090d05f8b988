//! Nodes helping each other: who is there, what each holds, and borrowing it.
//!
//! Each node keeps one connection to every other, on which it tells its gossip, digest and
//! purges, and measures the round trip. Content travels on further connections. All are TLS,
//! keyed from `cluster.secret`.

mod directory;
mod discovery;
mod link;
mod loan;
mod membership;
mod offer;
mod peer;
mod placement;
mod publish;
mod secure;
mod wire;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};
use tokio::net::TcpListener;
use tokio::sync::{broadcast, mpsc};

pub use directory::{Front, Reach};
pub use loan::{Lender, Lending, Loan};
pub use offer::{FetchOrder, LoanRequest, Offer};
pub use peer::{Peer, PeerStatus};

use crate::config::Settings;
use crate::http::Version;
use crate::policy::coordinates::Position;
use crate::store::Store;
use crate::system::spawn;
use directory::Directory;
use link::Links;
use loan::Loans;
use placement::Placer;
use publish::Publisher;
use secure::ClusterKeys;

/// The services that the rest of a node uses.
pub struct Cluster {
    pub directory: Arc<Directory>,
    pub placer: Placer,
    pub loans: Arc<Loans>,
    pub publisher: Arc<Publisher>,
}

/// A cluster that has its port, but talks to nobody yet.
pub struct Joining {
    pub cluster: Arc<Cluster>,
    links: Arc<Links>,
    listener: TcpListener,
    events: mpsc::Receiver<membership::MembershipEvent>,
}

impl Cluster {
    /// `None` for a node that is in no cluster. Blocks.
    pub fn bind(settings: &Arc<Settings>, store: &Arc<Store>, front: Front) -> Result<Option<Joining>> {
        store.purger.set_clustered(settings.cluster_listen.is_some());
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
        let keys = Arc::new(ClusterKeys::derive(secret)?);
        let (listener, bound) = crate::http::listener::Listener::bind(listen)?.into_parts();
        let (gossip, events) = mpsc::channel(256);
        let run = Version::unique().0;
        let known = settings.cluster_advertise.or(Some(bound).filter(|bound| !bound.ip().is_unspecified()));
        let directory = Arc::new(Directory {
            bound,
            can_encode: AtomicBool::new(false),
            store: store.clone(),
            settings: ArcSwap::new(settings.clone()),
            front,
            run,
            address: known.map_or_else(OnceLock::new, OnceLock::from),
            peers: RwLock::default(),
            position: Mutex::new(Position::new(run)),
        });
        let filter = Mutex::new(publish::filter_of(store, settings));
        let publisher =
            Arc::new(Publisher { store: store.clone(), filter, news: broadcast::Sender::new(64) });
        let (false_hits, bytes_borrowed, bytes_lent) = Default::default();
        let loans = Arc::new(Loans {
            false_hits,
            bytes_borrowed,
            bytes_lent,
            store: store.clone(),
            keys: keys.clone(),
        });
        let links = Arc::new(Links {
            directory: directory.clone(),
            publisher: publisher.clone(),
            loans: loans.clone(),
            keys,
            gossip,
        });
        let placer = Placer { directory: directory.clone(), placed: Mutex::default() };
        let cluster = Arc::new(Cluster { directory, placer, loans, publisher });
        Ok(Some(Joining { cluster, links, listener, events }))
    }
}

impl Joining {
    /// Runs for as long as the process does.
    pub fn start(self, lender: impl Lender) {
        let Joining { links, listener, events, .. } = self;
        spawn(link::accept(links.clone(), listener, lender));
        spawn(membership::run(links.clone(), links.directory.run, links.gossip.clone(), events));
        spawn(publish::run(links.publisher.clone(), links.directory.clone()));
        spawn(discovery::run(links));
    }
}
