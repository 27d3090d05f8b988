//! Finding a first peer: at the configured addresses, or by mDNS. Gossip finds the rest.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join_all;
use mdns_sd::{ServiceDaemon, ServiceEvent, ServiceInfo};

use super::directory::Directory;
use super::link::Links;

const SERVICE: &str = "_vedge._tcp.local.";
/// Between tries at an address that has not answered. The first few come sooner, for nodes that
/// start together.
const RETRY: Duration = Duration::from_secs(2);
const EARLY_TRIES: (u32, Duration) = (10, Duration::from_millis(200));
/// Anyone on the LAN can announce, so only this many are kept.
const MAX_ANNOUNCED: usize = 256;

#[derive(Default)]
struct Seed {
    /// The address by which the node there goes.
    found: Option<SocketAddr>,
    complained: bool,
}

pub async fn run(links: Arc<Links>) {
    let mut seeds = HashMap::<String, Seed>::default();
    let mut announced = HashMap::<String, Vec<String>>::default();
    let wants_mdns = links.directory.settings.load().cluster_mdns;
    let mdns = wants_mdns
        .then(|| {
            announce(&links.directory).inspect_err(|error| tracing::warn!(%error, "cannot use mDNS")).ok()
        })
        .flatten();
    for round in 0u32.. {
        for event in mdns.iter().flat_map(|(_, events)| events.try_iter()) {
            match event {
                ServiceEvent::ServiceResolved(service) if announced.len() < MAX_ANNOUNCED => {
                    let addresses = service.get_addresses_v4().into_iter().filter(|ip| !ip.is_loopback());
                    announced.insert(
                        service.fullname.clone(),
                        addresses.map(|ip| format!("{ip}:{}", service.port)).collect(),
                    );
                }
                ServiceEvent::ServiceRemoved(_, name) => _ = announced.remove(&name),
                _ => {}
            }
        }
        let settings = links.directory.settings.load_full();
        let named = settings.cluster_peers.iter().map(|peer| &peer.0).chain(announced.values().flatten());
        seeds = named.map(|name| (name.clone(), seeds.remove(name).unwrap_or_default())).collect();
        join_all(seeds.iter_mut().map(|(name, seed)| try_seed(&links, name, seed, round >= EARLY_TRIES.0)))
            .await;
        tokio::time::sleep(if round < EARLY_TRIES.0 { EARLY_TRIES.1 } else { RETRY }).await;
    }
}

fn announce(
    directory: &Directory,
) -> Result<(ServiceDaemon, mdns_sd::Receiver<ServiceEvent>), mdns_sd::Error> {
    let (daemon, name) = (ServiceDaemon::new()?, format!("vedge-{:016x}", directory.run));
    let own: Vec<IpAddr> = directory.address.get().map(SocketAddr::ip).into_iter().collect();
    let service = ServiceInfo::new(
        SERVICE,
        &name,
        &format!("{name}.local."),
        own.as_slice(),
        directory.bound.port(),
        None,
    )?;
    daemon.register(if own.is_empty() { service.enable_addr_auto() } else { service })?;
    let events = daemon.browse(SERVICE)?;
    Ok((daemon, events))
}

async fn try_seed(links: &Arc<Links>, name: &str, seed: &mut Seed, overdue: bool) {
    let is_linked = |address| {
        links.directory.peers.read().get(&address).is_some_and(|peer| peer.state().vitals.is_some())
    };
    if seed.found.is_some_and(|address| is_linked(address) || links.directory.address.get() == Some(&address))
    {
        return;
    }
    let greeting = async {
        let mut outcome = Err(std::io::ErrorKind::NotFound.into());
        for address in tokio::net::lookup_host(name).await? {
            outcome = links.greet(address).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    };
    match greeting.await {
        Ok((_, hello)) => {
            *seed = Seed { found: Some(hello.address), complained: false };
            if hello.run != links.directory.run {
                links.peer_at(hello.address);
            }
        }
        Err(error) if seed.complained => drop(error),
        Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            seed.complained = true;
            tracing::warn!(peer = name, %error, "a peer has another `cluster.secret`, or is no vedge");
        }
        Err(error) if overdue => {
            seed.complained = true;
            tracing::warn!(peer = name, %error, "cannot reach a peer; still trying");
        }
        Err(_) => {}
    }
}
