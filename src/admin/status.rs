//! A node's state at one moment, for people and for scripts.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::node::{Addresses, Node};
use crate::adapt::LiveCounts;
use crate::cache::{BypassingHost, ServedFrom, UnsharedCause};
use crate::cluster::PeerStatus;
use crate::config::{ByteCount, Mode, Settings};
use crate::policy::{Layer, Policy};
use crate::store::Usage;
use crate::system::resources::Machine;
use crate::titles::{Title, TitleReader};
use crate::transcode::LayerCounts;
use crate::upstream::{Class, UplinkReport};

/// Lists are cut to this length.
const SHOWN: usize = 5;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub answers: u64,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    #[serde(flatten)]
    pub addresses: Addresses,
    /// By host and prefix; `/` is the default.
    pub origins: BTreeMap<String, Vec<String>>,
    pub policy: Policy,
    #[serde(flatten)]
    pub store: Usage,
    /// Why video passes through, though there may be room.
    pub not_storing: Option<String>,
    pub by_source: BTreeMap<ServedFrom, Traffic>,
    pub by_layer: BTreeMap<Layer, Traffic>,
    pub origin_requests: u64,
    pub origin_failures: u64,
    pub origin_bytes: u64,
    #[serde(default)]
    pub uplink: UplinkReport,
    /// For how many seconds each mirror that is offline has been so.
    #[serde(default)]
    pub offline: BTreeMap<String, u64>,
    /// Prefetch orders that have not ended.
    #[serde(default)]
    pub open_jobs: usize,
    /// Why bytes were fetched that a shared copy could have saved, the costliest first.
    #[serde(default)]
    pub unshared: Vec<UnsharedCause>,
    #[serde(default)]
    pub bypassing_hosts: Vec<BypassingHost>,
    /// Requests that came with CMCD, and those of them that told of a stall.
    #[serde(default)]
    pub player_reports: u64,
    #[serde(default)]
    pub player_stalls: u64,
    /// The most wanted of the titles that are in use.
    #[serde(default)]
    pub titles: Vec<Title>,
    pub layer_jobs: LayerCounts,
    pub live_encodes: LiveCounts,
    pub machine: Machine,
    pub peers: Vec<PeerStatus>,
    pub mode: Mode,
    /// While it is up.
    pub master: Option<SocketAddr>,
    pub digest_sequence: Option<u64>,
    /// Requests to peers for what their digest showed, but they lacked.
    pub false_hits: u64,
    pub borrowed_bytes: u64,
    pub lent_bytes: u64,
}

impl Status {
    /// Blocks.
    pub fn of(node: &Node) -> Status {
        let (edge, settings) = (&node.edge, node.edge.settings());
        let (mut by_source, mut by_layer) = (BTreeMap::<_, Traffic>::new(), BTreeMap::<_, Traffic>::new());
        for source in ServedFrom::ALL {
            for layer in Layer::BEST_FIRST {
                let served = edge.stats.served(source, layer);
                for traffic in [by_source.entry(source).or_default(), by_layer.entry(layer).or_default()] {
                    traffic.answers += served.answers.get();
                    traffic.bytes += served.bytes.get();
                }
            }
        }
        let origins = settings.routes.iter().map(|route| {
            (route.name(), route.mirrors.iter().map(|mirror| mirror.base().to_owned()).collect())
        });
        let cluster = edge.cluster.as_deref();
        let offline = settings.routes.iter().flat_map(|route| &route.mirrors).filter_map(|mirror| {
            Some((mirror.base().to_owned(), edge.upstream.health.offline_for(mirror)?.as_secs()))
        });
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: node.started.elapsed().as_secs(),
            addresses: node.addresses,
            origins: origins.collect(),
            policy: settings.policy,
            store: edge.store.bins.usage(),
            not_storing: edge.store.files.why_not_storing(),
            by_source,
            by_layer,
            origin_requests: edge.upstream.counters.requests.get(),
            origin_failures: edge.upstream.counters.failures.get(),
            origin_bytes: edge.upstream.counters.bytes.get(),
            uplink: edge.upstream.uplink.report(),
            offline: offline.collect(),
            open_jobs: edge.jobs.list().iter().filter(|job| !job.state.is_over()).count(),
            unshared: edge.cache.fetcher.unshared.causes(),
            bypassing_hosts: edge
                .cache
                .fetcher
                .unshared
                .bypassing_hosts()
                .into_iter()
                .filter(|named| !is_taken_in(&settings, &named.host))
                .collect(),
            player_reports: edge.stats.players.reports.get(),
            player_stalls: edge.stats.players.stalls.get(),
            titles: Vec::new(),
            layer_jobs: edge.queue.layer_counts(),
            live_encodes: edge.handler.fitter.capacity.live_counts(),
            machine: Machine::read(),
            peers: cluster.map(|cluster| cluster.directory.peers()).unwrap_or_default(),
            mode: settings.cluster_mode,
            digest_sequence: cluster.and_then(|cluster| cluster.publisher.digest_sequence()),
            master: cluster.and_then(|cluster| cluster.placer.living_master()),
            false_hits: cluster.map_or(0, |cluster| cluster.loans.false_hits.get()),
            borrowed_bytes: cluster.map_or(0, |cluster| cluster.loans.bytes_borrowed.get()),
            lent_bytes: cluster.map_or(0, |cluster| cluster.loans.bytes_lent.get()),
        }
    }
}

impl Status {
    /// Reads their playlists, so it is not for a page that asks every few seconds. Blocks.
    pub fn with_titles(self, node: &Node) -> Status {
        let (store, settings) = (&node.edge.store, &node.edge.settings());
        let top = store.bins.top_titles(SHOWN);
        Status {
            titles: top
                .iter()
                .filter_map(|(bin, _)| {
                    TitleReader { store, settings }.title(&bin.description.key, bin.kind())
                })
                .collect(),
            ..self
        }
    }
}

fn is_taken_in(settings: &Settings, host: &str) -> bool {
    format!("http://{host}").parse().is_ok_and(|url| settings.allows_host(&url))
}

impl Status {
    fn write_losses(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for UnsharedCause { reason, bytes, example, remedy } in self.unshared.iter().take(SHOWN) {
            writeln!(
                f,
                "unshared   {} ({reason}), such as {example}\n           {remedy}",
                ByteCount(*bytes)
            )?;
        }
        for BypassingHost { host, playlists } in self.bypassing_hosts.iter().take(SHOWN) {
            writeln!(f, "bypassed   {playlists} playlists sent viewers past the edge to {host}")?;
            writeln!(f, "           to take it in, add `{host}` to `origin.redirect_hosts`")?;
        }
        if self.player_reports > 0 {
            writeln!(f, "players    {} stalls in {} reports", self.player_stalls, self.player_reports)?;
        }
        Ok(())
    }

    fn write_uplink(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (uplink, bit_rate) = (&self.uplink, |bytes: u64| format!("{:.2} Mbit/s", bytes as f64 * 8e-6));
        let classes = |bytes: &BTreeMap<Class, u64>| {
            let parts = bytes.iter().map(|(class, bytes)| format!("{} {}", ByteCount(*bytes), class.name()));
            parts.collect::<Vec<_>>().join(", ")
        };
        let (total, requests, failures) =
            (ByteCount(uplink.bytes), self.origin_requests, self.origin_failures);
        writeln!(f, "uplink     {total} in {requests} requests, {failures} failed")?;
        for (name, route) in &uplink.by_route {
            let rate = route.bytes_per_second.map(|rate| format!("; {}", bit_rate(rate)));
            let round_trip =
                route.round_trip_seconds.map(|seconds| format!("; round trip {:.0} ms", seconds * 1e3));
            let link: String = rate.into_iter().chain(round_trip).collect();
            writeln!(f, "  route    {name} {}: {}{link}", ByteCount(route.bytes), classes(&route.by_class))?;
        }
        let sent: u64 = self.by_source.values().map(|traffic| traffic.bytes).sum();
        let relation = if sent < uplink.bytes { "less" } else { "more" };
        writeln!(
            f,
            "  net      viewers got {} {relation} than crossed the uplink",
            ByteCount(sent.abs_diff(uplink.bytes))
        )?;
        uplink
            .limit_bytes_per_second
            .iter()
            .try_for_each(|&rate| writeln!(f, "  limit    {} at this hour", bit_rate(rate)))?;
        uplink.quota.iter().try_for_each(|quota| writeln!(f, "  quota    {quota}"))?;
        for (mirror, &seconds) in &self.offline {
            writeln!(
                f,
                "  offline  {mirror}, for {}",
                humantime::format_duration(Duration::from_secs(seconds))
            )?;
        }
        if self.open_jobs > 0 {
            writeln!(f, "  jobs     {} under way: see `vedge jobs`", self.open_jobs)?;
        }
        Ok(())
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let uptime = humantime::format_duration(Duration::from_secs(self.uptime_seconds));
        writeln!(f, "vedge {}, pid {}, up {uptime}", self.version, self.pid)?;
        let tls = self.addresses.tls.map(|tls| format!(", TLS {tls}")).unwrap_or_default();
        writeln!(f, "listening  {}{tls}, admin {}", self.addresses.listen, self.addresses.admin)?;
        for (route, mirrors) in &self.origins {
            writeln!(f, "origin     {route} from {}", mirrors.join(", "))?;
        }
        let store = &self.store;
        writeln!(
            f,
            "stored     {} of {} in {} bins",
            ByteCount(store.used_bytes),
            ByteCount(store.capacity_bytes),
            store.bins
        )?;
        self.not_storing
            .iter()
            .try_for_each(|reason| writeln!(f, "           storing nothing more: {reason}"))?;
        for (layer, traffic) in self.by_layer.iter().rev() {
            let of = |counts: &BTreeMap<Layer, u64>| counts.get(layer).copied().unwrap_or(0);
            let (held, shed) = (ByteCount(of(&store.layer_bytes)), of(&store.layers_shed));
            writeln!(
                f,
                "  {layer:<8} {held} held, {shed} shed, {} sent in {} answers",
                ByteCount(traffic.bytes),
                traffic.answers
            )?;
        }
        writeln!(f, "  outlines {} of prefixes and summaries", ByteCount(store.outline_bytes))?;
        writeln!(
            f,
            "  merged   {} URLs on the files of others, {} saved",
            store.merged_urls,
            ByteCount(store.merged_bytes)
        )?;
        self.titles.iter().try_for_each(|title| writeln!(f, "title      {}", title.summary()))?;
        for (source, traffic) in &self.by_source {
            writeln!(
                f,
                "sent       {} from {} in {} answers",
                ByteCount(traffic.bytes),
                source.name(),
                traffic.answers
            )?;
        }
        self.write_uplink(f)?;
        self.write_losses(f)?;
        if let Some(address) = self.addresses.cluster {
            let master = self.master.map(|master| format!(", master {master}")).unwrap_or_default();
            let (borrowed, lent) = (ByteCount(self.borrowed_bytes), ByteCount(self.lent_bytes));
            writeln!(
                f,
                "cluster    {address}{master}: {borrowed} borrowed, {lent} lent, {} false hits",
                self.false_hits
            )?;
        }
        for peer in &self.peers {
            let facts = [
                Some(if peer.up { "up" } else { "down" }.to_owned()),
                peer.latency_seconds.map(|seconds| format!("{:.1} ms", seconds * 1000.0)),
                peer.bytes_per_second.map(|bytes| format!("{}/s", ByteCount(bytes as u64))),
                peer.digest_age_seconds
                    .map(|age| format!("digest of {} {age:.0} s old", ByteCount(peer.digest_bytes as u64))),
                (peer.up && !peer.within_hops).then(|| "too many hops away".to_owned()),
            ];
            writeln!(
                f,
                "  peer     {} {}",
                peer.address,
                facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
            )?;
        }
        let jobs = &self.layer_jobs;
        let held = jobs
            .held_back_by
            .map(|throttle| format!(", held back by {}", throttle.name()))
            .unwrap_or_default();
        writeln!(f, "layer jobs {} queued, {} done, {} failed{held}", jobs.queued, jobs.done, jobs.failed)?;
        let live = &self.live_encodes;
        let room = live
            .capacity
            .map(|streams| format!("; the box carries about {streams} at 360p"))
            .unwrap_or_default();
        writeln!(
            f,
            "live       {} encoding, {} started, {} refused{room}",
            live.running, live.started, live.refused
        )?;
        write!(f, "machine    {}", self.machine)
    }
}
