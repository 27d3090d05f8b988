//! A running node: its start, its changes of settings, and its end.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use futures_util::FutureExt;
use parking_lot::Mutex;
use rustls::sign::CertifiedKey;
use tokio::task::{AbortHandle, JoinSet};

use super::history::{self, MetricsHistory};
use super::{control, service, web};
use crate::cluster::{Cluster, Front};
use crate::config::{ConfigDb, Pairs, Settings};
use crate::edge::{Edge, Setup};
use crate::http::listener::{Drain, Listener};
use crate::http::tls::{self, ServerCertificate};
use crate::store::Store;
use crate::system::systemd::{self, NotifyState, Sockets};
use crate::system::{DataDir, DataLock, LockError, log, run_blocking};

/// How often the certificate's files are looked at.
const CERTIFICATE_ROUND: Duration = Duration::from_secs(1);
/// A command may hold the data folder for a moment, and so may a daemon that was just killed.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// New values by name. `None` restores the default.
pub type Edits = BTreeMap<String, Option<String>>;

#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Addresses {
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub tls: Option<SocketAddr>,
    pub cluster: Option<SocketAddr>,
}

impl Addresses {
    /// Those on which viewers connect.
    pub fn ports(&self) -> Vec<u16> {
        self.tls.iter().chain([&self.listen]).map(SocketAddr::port).collect()
    }
}

pub struct Node {
    pub edge: Arc<Edge>,
    pub addresses: Addresses,
    pub started: Instant,
    pub(super) history: MetricsHistory,
    data: DataDir,
    /// From the command line. They hide stored settings for this run.
    overrides: Pairs,
    identity: Arc<ServerCertificate>,
    /// Makes changes take effect in the order in which they are stored.
    changing: Mutex<()>,
}

pub struct Running {
    pub node: Arc<Node>,
    viewers: Drain,
    _admin: Drain,
    _tasks: JoinSet<()>,
    service: AbortHandle,
}

/// Applies `edits`, and checks that the settings that result could start a node.
pub fn apply_edits(pairs: &mut Pairs, edits: &Edits) -> Result<Settings> {
    for (key, value) in edits {
        match value {
            Some(value) => _ = pairs.insert(key.clone(), value.trim().to_owned()),
            None if pairs.remove(key).is_some() => {}
            None => _ = Settings::default_of(key)?,
        }
    }
    let settings = Settings::new(pairs)?;
    if edits.contains_key("origin.ca") {
        tls::client_config(settings.origin_ca.as_deref()).context("bad value for `origin.ca`")?;
    }
    if edits.contains_key("tls.cert") || edits.contains_key("tls.key") {
        read_identity(&settings)
            .context("bad values for `tls.cert` and `tls.key`, which can be set in one command")?;
    }
    Ok(settings)
}

fn read_identity(settings: &Settings) -> Result<Option<CertifiedKey>> {
    settings
        .tls_cert
        .as_deref()
        .zip(settings.tls_key.as_deref())
        .map(|(cert, key)| ServerCertificate::read(cert, key))
        .transpose()
}

fn merged(mut stored: Pairs, overrides: &Pairs) -> Result<Settings> {
    stored.extend(overrides.clone());
    Ok(Settings::new(&stored)?)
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

impl Node {
    /// Blocks the runtime, which has nothing else to do yet.
    pub fn start(data: DataDir, overrides: Pairs) -> Result<Running> {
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
        let edge = Edge::new(store, joining.as_ref().map(|joining| joining.cluster.clone()), setup);
        let addresses = Addresses {
            cluster: edge.cluster.as_ref().map(|cluster| cluster.bound),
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
        control
            .into_iter()
            .for_each(|control| _ = tasks.spawn(control::serve(control, node.clone()).boxed()));
        tasks.spawn(history::keep(node.clone()).boxed());
        tasks.spawn(node.edge.upkeep.clone().keep_up().boxed());
        tasks.spawn(node.edge.upkeep.clone().keep_sound().boxed());
        let [tls, cluster] =
            [addresses.tls, addresses.cluster].map(|address| address.map(tracing::field::display));
        tracing::info!(listen = %addresses.listen, admin = %addresses.admin, tls, cluster, data = %node.data.path().display(), "serving");
        if settings.routes.iter().next().is_none() {
            tracing::warn!("no origin is set: give --origin URL, or run `vedge config set origin URL`");
        }
        settings.notices().iter().for_each(|notice| tracing::warn!("{notice}"));
        Ok(Running { node, viewers, _admin: admin_drain, _tasks: tasks, service })
    }

    /// The settings in force, as typed. Blocks.
    pub fn pairs(&self) -> Result<Pairs> {
        Ok(ConfigDb::open(&self.data)?.pairs()?.into_iter().chain(self.overrides.clone()).collect())
    }

    /// Stores and applies `edits`, or does neither. Returns what the operator should know. With
    /// no edits, it reads the files that the settings name again. Blocks.
    pub fn change(&self, edits: &Edits) -> Result<Vec<String>> {
        let _changing = self.changing.lock();
        let mut db = ConfigDb::open(&self.data)?;
        let setup = db.update(|pairs| {
            apply_edits(pairs, edits)?;
            ConfigDb::complete(pairs)?;
            Setup::new(merged(pairs.clone(), &self.overrides)?)
        })?;
        log::set_level(setup.settings.log_level);
        let notices = setup.settings.notices();
        self.edge.reconfigure(setup);
        let notice = |key: &String| match key {
            _ if self.overrides.contains_key(key) => {
                Some(format!("`{key}` is stored, but a flag overrides it for this run"))
            }
            _ if Settings::NEED_RESTART.contains(&key.as_str()) => {
                Some(format!("`{key}` takes effect at the next start"))
            }
            _ => None,
        };
        Ok(edits.keys().filter_map(notice).chain(notices).collect())
    }

    async fn watch_certificate(self: Arc<Self>) {
        let mut complained = false;
        loop {
            tokio::time::sleep(CERTIFICATE_ROUND).await;
            let settings = self.edge.settings();
            let read = run_blocking(move || read_identity(&settings)).await;
            match &read {
                // The two files may be half way through their replacement.
                Err(error) if !complained => tracing::warn!("keeping the certificate in use: {error:#}"),
                Ok(Some(read)) if self.identity.replace(read.clone()) => {
                    tracing::info!("loaded a new certificate")
                }
                _ => {}
            }
            complained = read.is_err();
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
        let _gone_at_next_start = self.node.data.with_control_socket(|path| std::fs::remove_file(path));
    }
}
