//! Who is alive, by the SWIM protocol as `foca` has it. Its packets ride on the links.

use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foca::{
    AccumulatingRuntime, Config, Foca, Identity, OwnedNotification, PeriodicParams, PostcardCodec, Timer,
};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Cluster;
use super::wire::WireFrame;
use crate::system::clock::Time;
use crate::system::spawn;

/// A node that was declared down comes back as a later generation of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    address: SocketAddr,
    generation: u64,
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
/// No viewer waits for it: a request that fails benches its peer at once.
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

impl Cluster {
    /// Gossip bears the loss of any one event.
    pub(super) fn tell_gossip(&self, event: MembershipEvent) {
        let _dropped_if_full = self.gossip.try_send(event);
    }

    fn set_member(self: &Arc<Self>, member: Member, alive: bool) {
        let peer = self.peer_at(member.address);
        let mut state = peer.state();
        if member.generation >= state.generation {
            state.generation = member.generation;
            if std::mem::replace(&mut state.is_member, alive) != alive {
                tracing::info!(peer = %member.address, "a peer is {}", if alive { "up" } else { "down" });
            }
        }
    }
}

pub async fn run(cluster: Arc<Cluster>, mut events: mpsc::Receiver<MembershipEvent>) {
    let (mut foca, mut runtime) = (None, AccumulatingRuntime::new());
    while let Some(event) = events.recv().await {
        // Every event follows a greeting, by which the address is known.
        let Some(&address) = cluster.address.get() else { continue };
        let foca = foca.get_or_insert_with(|| {
            let me = Member { address, generation: Time::now().millis() };
            Foca::new(me, config(), SmallRng::seed_from_u64(cluster.run), PostcardCodec)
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
            let _dropped_if_full = cluster.peer_at(to.address).outbox.try_send(WireFrame::Gossip(bytes));
        }
        while let Some((after, timer)) = runtime.to_schedule() {
            let events = cluster.gossip.clone();
            spawn(async move {
                tokio::time::sleep(after).await;
                events.send(MembershipEvent::Due(timer)).await.is_ok()
            });
        }
        while let Some(notification) = runtime.to_notify() {
            match notification {
                OwnedNotification::MemberUp(member) => cluster.set_member(member, true),
                OwnedNotification::MemberDown(member) => cluster.set_member(member, false),
                OwnedNotification::Rename(_, member) => {
                    cluster.set_member(member, foca.iter_members().any(|alive| *alive.id() == member));
                }
                _ => {}
            }
        }
    }
}
