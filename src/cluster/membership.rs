//! Who is alive, by the SWIM protocol as `foca` has it. Its packets ride on the links.

use std::net::SocketAddr;
use std::num::NonZero;
use std::time::Duration;

use bytes::Bytes;
use foca::{
    AccumulatingRuntime, Config, Foca, Identity, OwnedNotification, PeriodicParams, PostcardCodec, Timer,
};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::system::clock::Time;
use crate::system::spawn;

/// A node that was declared down comes back as a later generation of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub address: SocketAddr,
    pub generation: u64,
}

impl Identity for Member {
    type Addr = SocketAddr;

    fn renew(&self) -> Option<Member> {
        Some(Member { generation: self.generation.saturating_add(1), ..*self })
    }

    fn addr(&self) -> SocketAddr {
        self.address
    }

    fn win_addr_conflict(&self, other: &Member) -> bool {
        self.generation > other.generation
    }
}

pub enum MembershipEvent {
    Heard(Bytes),
    /// A node answers at this address, but is no member.
    Met(SocketAddr),
    /// A peer knows this generation of us. After a restart with the clock set back, it is ahead.
    KnownAs(u64),
    Due(Timer<Member>),
}

/// Slow enough for an idle cluster to be nearly silent, and for links with a long round trip.
/// No viewer waits for it: a request that fails marks its peer down at once.
fn config() -> Config {
    let every = |seconds| {
        Some(PeriodicParams { frequency: Duration::from_secs(seconds), num_members: NonZero::<usize>::MIN })
    };
    Config {
        probe_period: Duration::from_secs(3),
        probe_rtt: Duration::from_millis(1500),
        suspect_to_down_after: Duration::from_secs(6),
        notify_down_members: true,
        periodic_announce: every(60),
        // Sends only while there is news.
        periodic_gossip: every(1),
        ..Config::simple()
    }
}

/// What carries a node's gossip, and learns its outcome.
pub trait GossipNetwork {
    /// `None` until the first connection has shown it.
    fn own_address(&self) -> Option<SocketAddr>;
    fn send(&self, to: SocketAddr, packet: Bytes);
    fn set_member(&self, member: Member, alive: bool);
}

/// `timers` leads to `events`.
pub async fn run(
    network: impl GossipNetwork,
    seed: u64,
    timers: mpsc::Sender<MembershipEvent>,
    mut events: mpsc::Receiver<MembershipEvent>,
) {
    let (mut foca, mut runtime) = (None, AccumulatingRuntime::new());
    while let Some(event) = events.recv().await {
        // Every event follows a greeting, by which the address is known.
        let Some(address) = network.own_address() else { continue };
        let foca = foca.get_or_insert_with(|| {
            let me = Member { address, generation: Time::now().millis() };
            Foca::new(me, config(), SmallRng::seed_from_u64(seed), PostcardCodec)
        });
        let outcome = match event {
            MembershipEvent::Heard(bytes) => foca.handle_data(&bytes, &mut runtime),
            MembershipEvent::Met(address) => foca.announce(Member { address, generation: 0 }, &mut runtime),
            MembershipEvent::KnownAs(known) if known > foca.identity().generation => {
                foca.change_identity(Member { address, generation: known.saturating_add(1) }, &mut runtime)
            }
            MembershipEvent::KnownAs(_) => Ok(()),
            MembershipEvent::Due(timer) => foca.handle_timer(timer, &mut runtime),
        };
        if let Err(error) = outcome {
            tracing::debug!(%error, "gossip was refused");
        }
        while let Some((to, bytes)) = runtime.to_send() {
            network.send(to.address, bytes);
        }
        while let Some((after, timer)) = runtime.to_schedule() {
            let events = timers.clone();
            spawn(async move {
                tokio::time::sleep(after).await;
                events.send(MembershipEvent::Due(timer)).await.is_ok()
            });
        }
        while let Some(notification) = runtime.to_notify() {
            match notification {
                OwnedNotification::MemberUp(member) => network.set_member(member, true),
                OwnedNotification::MemberDown(member) => network.set_member(member, false),
                OwnedNotification::Rename(_, member) => {
                    network.set_member(member, foca.iter_members().any(|alive| *alive.id() == member));
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use parking_lot::Mutex;
    use rand::RngExt;
    use tokio::time::sleep;

    use super::*;

    const NODES: u16 = 5;

    /// It delays each packet by up to 300 ms. Nodes are named by their ports.
    struct Network {
        random: SmallRng,
        inboxes: Vec<mpsc::Sender<MembershipEvent>>,
        cut_off: Option<u16>,
        /// What each node last heard of each other: its generation, and whether it is alive.
        views: BTreeMap<(u16, u16), (u64, bool)>,
    }

    struct Port(u16, Arc<Mutex<Network>>);

    fn address(port: u16) -> SocketAddr {
        ([10, 0, 0, 1], port).into()
    }

    impl GossipNetwork for Port {
        fn own_address(&self) -> Option<SocketAddr> {
            Some(address(self.0))
        }

        fn send(&self, to: SocketAddr, packet: Bytes) {
            let mut network = self.1.lock();
            let (inbox, delay) =
                (network.inboxes[usize::from(to.port())].clone(), network.random.random_range(0..300));
            if network.cut_off.is_none_or(|node| node != self.0 && node != to.port()) {
                spawn(async move {
                    sleep(Duration::from_millis(delay)).await;
                    inbox.send(MembershipEvent::Heard(packet)).await.is_ok()
                });
            }
        }

        fn set_member(&self, member: Member, alive: bool) {
            let mut network = self.1.lock();
            let view = network.views.entry((self.0, member.address.port())).or_default();
            if member.generation >= view.0 {
                *view = (member.generation, alive);
            }
        }
    }

    /// Lets a minute pass, in which each node calls the first for as long as that is no member, as links do.
    async fn pass_a_minute(network: &Mutex<Network>) {
        for _ in 0..12 {
            for node in (1..NODES).filter(|&node| !sees(network, node).contains(&0)) {
                let inbox = network.lock().inboxes[usize::from(node)].clone();
                inbox.send(MembershipEvent::Met(address(0))).await.unwrap();
            }
            sleep(Duration::from_secs(5)).await;
        }
    }

    fn sees(network: &Mutex<Network>, node: u16) -> Vec<u16> {
        let views = &network.lock().views;
        (0..NODES)
            .filter(|&other| other == node || views.get(&(node, other)).is_some_and(|view| view.1))
            .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn nodes_find_each_other_by_one_seed_and_notice_one_that_leaves_and_returns() {
        for seed in 0..8 {
            let (inboxes, events): (Vec<_>, Vec<_>) = (0..NODES).map(|_| mpsc::channel(256)).unzip();
            let random = SmallRng::seed_from_u64(seed);
            let network = Arc::new(Mutex::new(Network {
                random,
                inboxes: inboxes.clone(),
                cut_off: None,
                views: BTreeMap::new(),
            }));
            let mut nodes = tokio::task::JoinSet::new();
            for (port, (inbox, events)) in (0..).zip(inboxes.into_iter().zip(events)) {
                nodes.spawn(run(Port(port, network.clone()), seed * 10 + u64::from(port), inbox, events));
            }
            for (cut_off, alive) in [(None, NODES), (Some(NODES - 1), NODES - 1), (None, NODES)] {
                network.lock().cut_off = cut_off;
                pass_a_minute(&network).await;
                pass_a_minute(&network).await;
                for node in 0..alive {
                    assert_eq!(
                        sees(&network, node),
                        Vec::from_iter(0..alive),
                        "seed {seed}, node {node}, {cut_off:?}"
                    );
                }
            }
        }
    }
}
