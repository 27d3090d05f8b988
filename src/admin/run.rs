//! Starting a node with all its listeners and tasks, and stopping it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinSet};

use super::history::MetricsHistory;
use super::node::{Addresses, Node, merged, read_identity};
use super::{control, sampler, service, web};
use crate::cluster::{Cluster, Front};
use crate::config::{ConfigDb, Pairs, Settings};
use crate::edge::{Edge, Setup};
use crate::http::listener::{Drain, Listener};
use crate::http::tls::ServerCertificate;
use crate::store::Store;
use crate::system::systemd::{self, NotifyState, Sockets};
use crate::system::{DataDir, DataLock, LockError, log};

/// A command may hold the data folder for a moment, and so may a daemon that was just killed.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Running {
    pub node: Arc<Node>,
    viewers: Drain,
    _admin: Drain,
    _tasks: JoinSet<()>,
    service: AbortHandle,
}

fn lock_patiently(data: &DataDir) -> Result<DataLock, LockError> {
    let began = Instant::now();
    loop {
        match data.lock() {
            Err(LockError::Taken(_)) if began.elapsed() < LOCK_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(50))
            }
            outcome => return outcome,
        }
    }
}

impl Running {
    /// Stops accepting, lets answers finish until `http.drain` is up or `impatient` ends, and
    /// saves what is only in memory.
    pub async fn stop(self, impatient: impl Future<Output = ()>) {
        tracing::info!("draining");
        self.service.abort();
        systemd::notify(&[NotifyState::Stopping, NotifyState::Status("letting viewers finish")]);
        tokio::select! {
            drained = self.viewers.finish(self.node.edge.settings().drain) => {
                if !drained {
                    tracing::warn!("cutting off viewers who are still reading");
                }
            }
            () = impatient => {}
        }
        self.node.edge.upkeep.close().await;
        // If this fails, the next start removes it.
        let _ = self.node.data.with_control_socket(|path| std::fs::remove_file(path));
    }
}

/// Blocks the runtime, which has nothing else to do yet.
pub fn start_node(data: DataDir, overrides: Pairs) -> Result<Running> {
    Settings::new(&overrides)?;
    data.create()?;
    let lock = lock_patiently(&data)?;
    let settings = merged(ConfigDb::open(&data)?.pairs()?, &overrides)?;
    log::set_level(settings.log_level);
    let identity = Arc::new(ServerCertificate::default());
    let sockets = Sockets::take()?;
    if settings.tls_listen.is_some() || !sockets.https.is_empty() {
        let Some(read) = read_identity(&settings)? else {
            bail!("a TLS port needs `tls.cert` and `tls.key`")
        };
        identity.replace(read);
    }
    let setup = Setup::new(settings)?;
    let settings = setup.settings.clone();
    let store = Store::open(data.clone(), lock, &settings)?;

    // Whoever finds a port open finds the control socket open too.
    let control = control::bind(&data)
        .inspect_err(|error| tracing::warn!("commands cannot reach this node: {error:#}"));
    let plain = Listener::adopt_or_bind(sockets.http, Some(settings.listen))?;
    let admin = Listener::adopt_or_bind(sockets.admin, Some(settings.admin))?;
    let secure = Listener::adopt_or_bind(sockets.https, settings.tls_listen)?;
    let viewers = Drain::new();
    let joining = Cluster::bind(
        &settings,
        &store,
        Front { address: plain[0].address, connections: Box::new(viewers.counter()) },
    )?;
    let edge = Edge::new(&data, store, joining.as_ref().map(|joining| joining.cluster.clone()), setup)?;
    let addresses = Addresses {
        cluster: edge.cluster.as_ref().map(|cluster| cluster.directory.bound),
        listen: plain[0].address,
        admin: admin[0].address,
        tls: secure.first().map(|secure| secure.address),
    };
    let node = Arc::new(Node {
        edge,
        addresses,
        started: Instant::now(),
        history: MetricsHistory::default(),
        data,
        overrides,
        identity,
        changing: Mutex::new(()),
    });

    node.edge.jobs.start(addresses.ports());
    let (admin_drain, mut tasks) = (Drain::new(), JoinSet::new());
    joining.into_iter().for_each(|joining| joining.start(node.edge.peer_service.clone()));
    plain.into_iter().for_each(|plain| plain.spawn(node.edge.handler.clone(), None, &viewers));
    admin.into_iter().for_each(|admin| admin.spawn(web::Web(node.clone()), None, &admin_drain));
    if !secure.is_empty() {
        let acceptor = node.identity.acceptor()?;
        secure
            .into_iter()
            .for_each(|secure| secure.spawn(node.edge.handler.clone(), Some(acceptor.clone()), &viewers));
        tasks.spawn(node.clone().watch_certificate().boxed());
    }
    let service = tasks.spawn(service::keep_told(node.clone()).boxed());
    control.into_iter().for_each(|control| _ = tasks.spawn(control::serve(control, node.clone()).boxed()));
    tasks.spawn(sampler::keep(node.clone()).boxed());
    tasks.spawn(node.edge.upkeep.clone().keep_up().boxed());
    tasks.spawn(node.edge.upkeep.clone().scrub_forever().boxed());
    let [tls, cluster] =
        [addresses.tls, addresses.cluster].map(|address| address.map(tracing::field::display));
    tracing::info!(listen = %addresses.listen, admin = %addresses.admin, tls, cluster, data = %node.data.path().display(), "serving");
    if settings.routes.iter().next().is_none() {
        tracing::warn!("no origin is set: give --origin URL, or run `vedge config set origin URL`");
    }
    settings.notices().iter().for_each(|notice| tracing::warn!("{notice}"));
    Ok(Running { node, viewers, _admin: admin_drain, _tasks: tasks, service })
}
