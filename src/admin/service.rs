//! Keeping systemd told: the status line, and the watchdog.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::node::Node;
use crate::cache::ServedFrom;
use crate::config::{ByteCount, Settings};
use crate::edge::Edge;
use crate::policy::Layer;
use crate::system::systemd::{NotifyState, notify, watchdog_enabled};

const STATUS_EVERY: Duration = Duration::from_secs(2);

/// Runs until it is dropped.
pub async fn keep_told(node: Arc<Node>) {
    notify(&[NotifyState::Ready]);
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    warn_of_unused_listen(&node);
    let watchdog = watchdog_enabled();
    let round = watchdog.map_or(STATUS_EVERY, |limit| STATUS_EVERY.min(limit / 4));
    loop {
        notify(&[NotifyState::Status(&status_line(&node.edge))]);
        if let Some(limit) = watchdog {
            match tokio::time::timeout(limit / 2, ask_self(node.addresses.listen))
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok(()) => notify(&[NotifyState::Watchdog]),
                Err(error) => {
                    tracing::warn!(%error, "the viewers' port does not answer, so the watchdog goes unfed")
                }
            }
        }
        tokio::time::sleep(round).await;
    }
}

/// Takes a viewer's way in: a new connection, the HTTP server, and the store's lock.
async fn ask_self(listen: SocketAddr) -> io::Result<()> {
    let (mut stream, mut answer) = (TcpStream::connect(ways_in(listen).as_slice()).await?, Vec::new());
    stream.write_all(b"OPTIONS * HTTP/1.1\r\nHost: vedge\r\nConnection: close\r\n\r\n").await?;
    stream.read_to_end(&mut answer).await?;
    if answer.starts_with(b"HTTP/1.1 204") { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
}

/// The addresses at which this machine reaches its own listener.
fn ways_in(listen: SocketAddr) -> Vec<SocketAddr> {
    let (v4, v6) = ((Ipv4Addr::LOCALHOST, listen.port()).into(), (Ipv6Addr::LOCALHOST, listen.port()).into());
    match listen {
        _ if !listen.ip().is_unspecified() => vec![listen],
        SocketAddr::V4(_) => vec![v4],
        // With IPv6 turned off by sysctl, `[::]` still takes IPv4, but there is no `::1`.
        SocketAddr::V6(_) => vec![v6, v4],
    }
}

/// An operator who sets `listen` should learn why nothing moves.
fn warn_of_unused_listen(node: &Node) {
    let (set, used) = (node.edge.settings().listen, node.addresses.listen);
    let is_default = Settings::default_of("listen").is_ok_and(|default| default == set.to_string());
    if !is_default && set.port() != 0 && set != used {
        tracing::warn!(
            "`listen` is {set}, but systemd holds {used}: move it with `systemctl edit vedge.socket`"
        );
    }
}

fn status_line(edge: &Edge) -> String {
    let answers = |source| {
        Layer::BEST_FIRST.iter().map(|&layer| edge.stats.served(source, layer).answers.get()).sum::<u64>()
    };
    let (usage, jobs, all) = (
        edge.store.bins.usage(),
        edge.queue.layer_counts(),
        ServedFrom::ALL.map(answers).iter().sum::<u64>(),
    );
    let local = (answers(ServedFrom::Local) * 100).checked_div(all).unwrap_or(0);
    let held =
        jobs.held_back_by.map(|throttle| format!(", held back by {}", throttle.name())).unwrap_or_default();
    let unstored = Some(edge.cache.fetcher.unstored.get()).filter(|slices| *slices > 0);
    let halted = unstored.map(|slices| format!("; {slices} slices passed on unstored")).unwrap_or_default();
    let (used, capacity) = (ByteCount(usage.used_bytes), ByteCount(usage.capacity_bytes));
    format!(
        "{} bins, {used} of {capacity}; {all} requests, {local}% local; {} layer jobs{held}{halted}",
        usage.bins, jobs.queued
    )
}
