//! A running node: its start, its changes of settings, and its end.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustls::sign::CertifiedKey;

use super::history::MetricsHistory;
use crate::config::{ConfigDb, Pairs, Settings};
use crate::edge::{Edge, Setup};
use crate::http::tls::{self, ServerCertificate};
use crate::system::{DataDir, log, run_blocking};

/// How often the certificate's files are looked at.
const CERTIFICATE_ROUND: Duration = Duration::from_secs(1);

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
    pub data: DataDir,
    /// From the command line. They hide stored settings for this run.
    pub overrides: Pairs,
    pub identity: Arc<ServerCertificate>,
    /// Makes changes take effect in the order in which they are stored.
    pub changing: Mutex<()>,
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

pub fn read_identity(settings: &Settings) -> Result<Option<CertifiedKey>> {
    settings
        .tls_cert
        .as_deref()
        .zip(settings.tls_key.as_deref())
        .map(|(cert, key)| ServerCertificate::read(cert, key))
        .transpose()
}

pub fn merged(mut stored: Pairs, overrides: &Pairs) -> Result<Settings> {
    stored.extend(overrides.clone());
    Ok(Settings::new(&stored)?)
}

impl Node {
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

    pub async fn watch_certificate(self: Arc<Self>) {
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
