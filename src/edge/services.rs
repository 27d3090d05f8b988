//! Building the services of a node, each from those that it uses.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;

use super::access_log::AccessLog;
use super::choose::Chooser;
use super::handler::RequestHandler;
use super::lend::PeerService;
use super::limiter::ConnectionLimiter;
use super::redirect::NodeRouter;
use super::respond::Responder;
use super::stats::Stats;
use super::upkeep::Upkeep;
use crate::adapt::{Fitter, LinkHistory, LiveCapacity};
use crate::browse::{Summaries, Views};
use crate::cache::{Cache, Peers, Playbacks, WholeHook};
use crate::cluster::Cluster;
use crate::config::{LiveSettings, Settings};
use crate::personalize::Programmes;
use crate::store::Store;
use crate::system::{Counts, DataDir};
use crate::titles::{PlaylistRegistry, PrefetchJobs, Prefetcher, Titles};
use crate::transcode::{Lanes, TranscodeQueue, Transcoder};
use crate::upstream::{Connections, Transport, Upstream, UsageLog};

/// Settings, with the files that they name opened. All that can fail in a change of settings
/// fails while making this, before anything has changed.
pub struct Setup {
    pub settings: Arc<Settings>,
    pub transport: Box<dyn Transport>,
    access_log: Option<Arc<AccessLog>>,
}

impl Setup {
    /// Blocks.
    pub fn new(settings: Settings) -> Result<Setup> {
        Ok(Setup {
            transport: Box::new(Connections::new(&settings)?),
            access_log: settings.access_log.as_deref().map(AccessLog::open).transpose()?.map(Arc::new),
            settings: Arc::new(settings),
        })
    }
}

/// What the rest of the program needs of a node's services: to start them, configure them and report on them.
pub struct Edge {
    settings: LiveSettings,
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub cluster: Option<Arc<Cluster>>,
    pub cache: Arc<Cache>,
    pub queue: Arc<TranscodeQueue>,
    pub lanes: Arc<Lanes>,
    pub stats: Arc<Stats>,
    pub handler: Arc<RequestHandler>,
    pub peer_service: PeerService,
    pub jobs: Arc<PrefetchJobs>,
    pub upkeep: Arc<Upkeep>,
}

impl Edge {
    /// Blocks.
    pub fn new(
        data: &DataDir,
        store: Arc<Store>,
        cluster: Option<Arc<Cluster>>,
        setup: Setup,
    ) -> Result<Arc<Edge>> {
        let settings = LiveSettings::new(setup.settings.clone());
        let upstream = Arc::new(Upstream::new(setup.transport));
        let mut usage = UsageLog::open(data)?;
        usage.apply(&upstream.uplink, &setup.settings);
        let (stats, lanes) = (Arc::<Stats>::default(), Arc::<Lanes>::default());
        stats.access_log.store(setup.access_log);

        let registry = Arc::<PlaylistRegistry>::default();
        let peers = Arc::new(Peers::new(cluster.clone(), store.clone(), upstream.clone(), registry.clone()));
        let playbacks = Arc::new(Playbacks::restore(store.clone(), peers.clone()));
        let queue = Arc::new(TranscodeQueue::new(
            store.clone(),
            settings.clone(),
            registry.clone(),
            peers.clone(),
            lanes.clone(),
        ));
        let told = queue.clone();
        let on_whole: WholeHook = Box::new(move |bin| told.consider_layers(bin));
        let cache = Arc::new(Cache::new(&store, &upstream, registry.clone(), &peers, &playbacks, on_whole));

        let transcoder = Arc::new(Transcoder {
            queue: queue.clone(),
            fetcher: cache.fetcher.clone(),
            playlists: registry.clone(),
            encodes: Counts::default(),
        });

        let titles = Arc::new(Titles::new(&store, &upstream, &registry, &cache, &peers, &playbacks, &queue));
        let summaries = Arc::new(Summaries::new(
            store.clone(),
            upstream.clone(),
            cache.clone(),
            peers.clone(),
            transcoder.clone(),
        ));
        let live = Arc::new(LiveCapacity::new(settings.clone(), lanes.clone(), transcoder.clone()));
        let links = Arc::new(LinkHistory::restore(&store));
        let programmes = Arc::new(Programmes::new(
            settings.clone(),
            &store,
            upstream.clone(),
            cluster.clone(),
            cache.clone(),
            stats.refusals.clone(),
        ));

        let chooser = Arc::new(Chooser {
            cache: cache.clone(),
            playlists: registry.clone(),
            peers: peers.clone(),
            playbacks: playbacks.clone(),
            transcoder: transcoder.clone(),
            lookahead: titles.lookahead.clone(),
            upstream: upstream.clone(),
        });
        let handler = RequestHandler {
            settings: settings.clone(),
            limiter: ConnectionLimiter::default(),
            stats: stats.clone(),
            router: NodeRouter {
                store: store.clone(),
                playlists: registry.clone(),
                peers: peers.clone(),
                playbacks: playbacks.clone(),
                lookahead: titles.lookahead.clone(),
            },
            cache: cache.clone(),
            chooser: chooser.clone(),
            responder: Responder { cache: cache.clone(), chooser: chooser.clone(), transcoder },
            titles: titles.clone(),
            views: Views { cache: cache.clone(), playbacks: playbacks.clone(), summaries },
            fitter: Fitter {
                store: store.clone(),
                peers: peers.clone(),
                cache: cache.clone(),
                playlists: registry.clone(),
                playbacks: playbacks.clone(),
                capacity: live.clone(),
                links: links.clone(),
            },
            programmes: programmes.clone(),
            store: store.clone(),
            upstream: upstream.clone(),
            peers,
        };
        let prefetcher = Prefetcher {
            settings: settings.clone(),
            store: store.clone(),
            cache: cache.clone(),
            queue: queue.clone(),
            loader: titles.loader.clone(),
            lookahead: titles.lookahead.clone(),
        };
        Ok(Arc::new(Edge {
            handler: Arc::new(handler),
            peer_service: PeerService {
                settings: settings.clone(),
                store: store.clone(),
                cache: cache.clone(),
                playbacks: playbacks.clone(),
                playlists: registry,
                chooser,
            },
            jobs: Arc::new(PrefetchJobs::open(data, prefetcher, upstream.clone())?),
            upkeep: Arc::new(Upkeep {
                settings: settings.clone(),
                store: store.clone(),
                cluster: cluster.clone(),
                cache: cache.clone(),
                playbacks,
                queue: queue.clone(),
                lanes: lanes.clone(),
                live,
                links,
                programmes,
                viewings: titles.viewings.clone(),
                stats: stats.clone(),
                upstream: upstream.clone(),
                usage: Mutex::new(usage),
            }),
            settings,
            store,
            upstream,
            cluster,
            cache,
            queue,
            lanes,
            stats,
        }))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.get()
    }

    /// Requests under way keep the settings with which they began. Blocks.
    pub fn reconfigure(&self, setup: Setup) {
        self.store.bins.configure(&setup.settings);

        self.upstream.reconnect(setup.transport);
        self.cluster.iter().for_each(|cluster| cluster.directory.reconfigure(setup.settings.clone()));
        self.stats.access_log.store(setup.access_log);
        self.settings.set(setup.settings.clone());
        self.upkeep.apply_budgets();
        self.store.evictor.trim();
        self.lanes.read_sensors(&setup.settings);
    }
}
