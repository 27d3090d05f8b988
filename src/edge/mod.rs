//! A request's way: tier, representation, local, peer or origin, fill, answer. Start at [`way`].

mod access_log;
mod ask;
mod auto;
mod background;
mod choose;
mod consent;
mod cors;
mod crowd;
mod explain;
mod fill;
mod find;
mod grants;
mod intake;
mod layering;
mod merging;
mod pass;
mod peers;
mod plans;
mod playbacks;
mod prefetch;
mod refresh;
mod resource;
mod restraint;
mod send;
mod streams;
mod summaries;
mod tally;
pub mod token;
mod trail;
mod upkeep;
mod viewer;
mod way;
mod wish;

use std::sync::Arc;

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};

pub use auto::LiveCounts;
pub use explain::{Explanation, Question};
pub use layering::LayerCounts;
pub use prefetch::{PrefetchEvent, PrefetchOrder};
pub use resource::Resource;
pub use restraint::ThrottleReason;
pub use trail::ServedFrom;

use crate::cluster::Cluster;
use crate::config::Settings;
use crate::store::{Selection, Store};
use crate::system::random_hex;
use crate::upstream::{Connections, RateLimiter, Upstream};
use access_log::AccessLog;
use tally::Stats;

pub struct Edge {
    pub store: Arc<Store>,
    pub upstream: Upstream,
    pub cluster: Option<Arc<Cluster>>,
    pub stats: Stats,
    pub plans: plans::Programmes,
    /// As last read.
    pub celsius: parking_lot::Mutex<Option<f32>>,
    settings: ArcSwap<Settings>,
    /// Marks this run's requests to origins, so that one that comes back is known for a loop.
    name: String,
    /// The limit on all background fetching.
    uplink: Arc<RateLimiter>,
    access_log: ArcSwapOption<AccessLog>,
    grants: grants::Grants,
    capacity: auto::LiveCapacity,
    background: background::BackgroundTasks,
    links: auto::LinkHistory,
    limiter: crowd::ConnectionLimiter,
    fetches: fill::Fetches,
    layering: layering::TranscodeQueue,
    playbacks: playbacks::Playbacks,
    refreshes: refresh::CacheLock,
    streams: streams::PlaylistRegistry,
    summaries: summaries::Summaries,
}

/// Settings, with the files that they name opened. All that can fail in a change of settings
/// fails while making this, before anything has changed.
pub struct Setup {
    pub settings: Arc<Settings>,
    connections: Connections,
    access_log: Option<Arc<AccessLog>>,
}

impl Setup {
    /// Blocks.
    pub fn new(settings: Settings) -> Result<Setup> {
        Ok(Setup {
            connections: Connections::new(&settings)?,
            access_log: settings.access_log.as_deref().map(AccessLog::open).transpose()?.map(Arc::new),
            settings: Arc::new(settings),
        })
    }
}

impl Edge {
    /// Blocks.
    pub fn new(store: Arc<Store>, cluster: Option<Arc<Cluster>>, setup: Setup) -> Result<Arc<Edge>> {
        let uplink = Arc::new(RateLimiter::default());
        uplink.set_rate(setup.settings.uplink_rate);
        Ok(Arc::new(Edge {
            upstream: Upstream::new(setup.connections),
            cluster,
            stats: Stats::default(),
            plans: Default::default(),
            celsius: Default::default(),
            settings: ArcSwap::new(setup.settings),
            name: format!("vedge-{}", random_hex::<6>()?),
            uplink,
            access_log: setup.access_log.into(),
            grants: Default::default(),
            capacity: Default::default(),
            background: Default::default(),
            links: auto::LinkHistory::restore(&store),
            limiter: Default::default(),
            fetches: Default::default(),
            layering: Default::default(),
            playbacks: playbacks::Playbacks::restore(store.playbacks()),
            refreshes: Default::default(),
            streams: Default::default(),
            summaries: Default::default(),
            store,
        }))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// Purges here and on every other node. Returns how many bins were removed here. Blocks.
    pub fn purge(&self, selection: Selection) -> usize {
        // Logged first, so that nothing purged can be borrowed back meanwhile.
        if let Some((purge, cluster)) = self.store.log_purge(selection.clone()).zip(self.cluster.as_ref()) {
            cluster.spread(purge);
        }
        self.store.purge(&selection)
    }

    /// Requests under way keep the settings with which they began. Blocks.
    pub fn reconfigure(&self, setup: Setup) {
        self.store.configure(&setup.settings);
        self.uplink.set_rate(setup.settings.uplink_rate);
        self.upstream.reconnect(setup.connections);
        self.cluster.iter().for_each(|cluster| cluster.reconfigure(setup.settings.clone()));
        self.access_log.store(setup.access_log);
        self.settings.store(setup.settings);
        self.store.trim();
        self.read_sensors();
    }
}
