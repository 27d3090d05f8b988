//! The standing connections between two nodes. Each calls the other, and tells its own news on
//! its own call.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, sleep_until, timeout};

use super::directory::Directory;
use super::loan::{Lender, Loans};
use super::membership::{GossipNetwork, Member, MembershipEvent};
use super::peer::Peer;
use super::publish::Publisher;
use super::secure::ClusterKeys;
use super::wire::{Hello, PeerMessage, Vitals, Wire, WireFrame, out_of_turn};
use crate::policy::digest::Update;
use crate::store::Purge;
use crate::system::clock::{Time, uptime};
use crate::system::spawn;

/// Between measurements of the round trip. The first few come sooner, to settle the coordinates.
const PING_EVERY: Duration = Duration::from_secs(5);
const EARLY_PINGS: (u32, Duration) = (10, Duration::from_millis(200));
/// A connection that is silent for this long is made anew.
const SILENCE: Duration = Duration::from_secs(15);
/// A peer that has gone is called each second for a minute, then less often, and after a week
/// no more.
const REDIAL: [(Duration, Duration); 2] = [
    (Duration::from_secs(60), Duration::from_secs(1)),
    (Duration::from_secs(7 * 86_400), Duration::from_secs(10)),
];
/// Handshakes at once with callers who have yet to prove anything.
const MAX_STRANGERS: usize = 64;

pub struct Links {
    pub directory: Arc<Directory>,
    pub publisher: Arc<Publisher>,
    pub loans: Arc<Loans>,
    pub keys: Arc<ClusterKeys>,
    pub gossip: mpsc::Sender<MembershipEvent>,
}

impl Links {
    /// The peer at `address`, with a link to it running.
    pub fn peer_at(self: &Arc<Self>, address: SocketAddr) -> Arc<Peer> {
        let mut peers = self.directory.peers.write();
        let start = || {
            let (outbox, queued) = mpsc::channel(64);
            let peer = Arc::new(Peer::new(address, outbox));
            spawn(self.clone().keep_calling(peer.clone(), queued));
            peer
        };
        peers.entry(address).or_insert_with(start).clone()
    }

    fn hello(&self, wire: &Wire, your_generation: u64) -> io::Result<PeerMessage> {
        let seen_as = SocketAddr::new(wire.local_address()?.ip().to_canonical(), self.directory.bound.port());
        Ok(PeerMessage::Hello(Hello {
            address: *self.directory.address.get_or_init(|| seen_as),
            run: self.directory.run,
            your_generation,
        }))
    }

    /// Calls `to`, and learns who is there.
    pub async fn greet(&self, to: SocketAddr) -> io::Result<(Wire, Hello)> {
        let mut wire = Wire::connect(&self.keys, to).await?;
        wire.say(self.hello(&wire, 0)?).await?;
        let WireFrame::Message(PeerMessage::Hello(hello)) = timeout(SILENCE, wire.receive()).await?? else {
            return Err(out_of_turn());
        };
        self.tell_gossip(MembershipEvent::KnownAs(hello.your_generation));
        Ok((wire, hello))
    }

    async fn keep_calling(self: Arc<Self>, peer: Arc<Peer>, mut queued: mpsc::Receiver<WireFrame>) {
        let mut reached_at = Instant::now();
        loop {
            match self.greet(peer.address).await {
                // It goes by another address now, or is this node under one.
                Ok((_, hello)) if hello.address != peer.address || hello.run == self.directory.run => break,
                Ok((wire, _)) => {
                    let Err(error) = self.call(&peer, wire, &mut queued).await;
                    tracing::debug!(%error, peer = %peer.address, "a link ended");
                    peer.spare.lock().clear();
                    peer.state().vitals = None;
                    reached_at = Instant::now();
                }
                Err(_) => {}
            }
            let Some((_, pause)) = REDIAL.iter().find(|(until, _)| reached_at.elapsed() < *until) else {
                break;
            };
            sleep(Duration::from_millis(50)).await;
            // A nudge cuts the pause short.
            let _ = timeout(*pause, peer.nudge.notified()).await;
        }
        self.directory.peers.write().remove(&peer.address);
    }

    /// Tells a peer all that it should know, until the connection fails.
    async fn call(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        mut wire: Wire,
        queued: &mut mpsc::Receiver<WireFrame>,
    ) -> io::Result<std::convert::Infallible> {
        // Gossip from before the call is too old to be of use.
        while queued.try_recv().is_ok() {}
        let mut news = self.publisher.news.subscribe();
        let (mut profile, mut hops) = (None, None);
        let (mut pings, mut ping_at, mut awaiting) = (0, Instant::now(), None::<Instant>);
        let mut pending = self.publisher.all_news();
        loop {
            for frame in pending.drain(..) {
                timeout(SILENCE, wire.send(&frame)).await??;
            }
            let due = awaiting.map_or(ping_at, |sent| sent + SILENCE);
            tokio::select! {
                Some(frame) = queued.recv() => pending.push(frame),
                frame = news.recv() => pending = frame.map_or_else(|_| self.publisher.all_news(), |frame| vec![frame]),
                () = peer.nudge.notified() => ping_at = Instant::now(),
                frame = wire.receive() => match frame? {
                    WireFrame::Message(PeerMessage::Pong(vitals)) => self.note_pong(peer, awaiting.take().ok_or_else(out_of_turn)?, vitals),
                    WireFrame::Message(PeerMessage::Resend) => pending.push(self.publisher.whole_digest()),
                    _ => {}
                },
                () = sleep_until(due.into()) => {
                    if awaiting.is_some() {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    let (now_profile, now_hops) = (self.directory.profile(), self.directory.settings.load().cluster_hops.map(|hops| hops.0));
                    if profile.replace(now_profile.clone()) != Some(now_profile.clone()) {
                        pending.push(WireFrame::Message(PeerMessage::Profile(now_profile)));
                    }
                    // Routes change, and a probe may be lost.
                    if hops.replace(now_hops) != Some(now_hops) || pings % 12 == 0 {
                        probe_hops(peer, now_hops);
                    }
                    if !peer.state().is_member {
                        self.tell_gossip(MembershipEvent::Met(peer.address));
                    }
                    self.loans.keep_spare(peer);
                    pings += 1;
                    ping_at = Instant::now() + if pings < EARLY_PINGS.0 { EARLY_PINGS.1 } else { PING_EVERY };
                    awaiting = Some(Instant::now());
                    pending.push(WireFrame::Message(PeerMessage::Ping));
                }
            }
        }
    }

    fn note_pong(&self, peer: &Peer, sent: Instant, vitals: Vitals) {
        let mut state = peer.state();
        state.gauge.note_latency(uptime(), sent.elapsed());
        (state.vitals, state.last_place) = (Some(vitals), Some(vitals.position.at));
        state.marked_down_at = state.marked_down_at.filter(|marked_down_at| *marked_down_at > sent);
        let typical = state.gauge.latency(uptime()).unwrap_or_default();
        self.directory.position.lock().observe(vitals.position, typical);
    }

    /// Hears a peer's news, until the connection fails.
    async fn listen(self: &Arc<Self>, mut wire: Wire, hello: Hello) -> io::Result<()> {
        let known = self.directory.peers.read().get(&hello.address).map_or(0, |peer| peer.state().generation);
        wire.say(self.hello(&wire, known)?).await?;
        if hello.run == self.directory.run {
            return Ok(());
        }
        let peer = self.peer_at(hello.address);
        if peer.state().vitals.is_none() {
            peer.nudge.notify_one();
        }
        let mut call = None;
        let heard = async {
            loop {
                let frame = timeout(SILENCE, wire.receive()).await??;
                peer.state().heard_at = Some(Instant::now());
                match frame {
                    WireFrame::Gossip(bytes) => self.tell_gossip(MembershipEvent::Heard(bytes)),
                    WireFrame::Digest(update) if !take_digest(&peer, &update, &mut call) => {
                        wire.say(PeerMessage::Resend).await?
                    }
                    WireFrame::Message(PeerMessage::Ping) => {
                        wire.say(PeerMessage::Pong(self.directory.vitals())).await?
                    }
                    WireFrame::Message(PeerMessage::Profile(profile)) => peer.state().profile = Some(profile),
                    WireFrame::Message(PeerMessage::Purge { id, selection, age, is_invalidation }) => {
                        self.publisher
                            .take_purge(Purge { id, selection, at: Time::now().minus(age), is_invalidation })
                            .await
                    }
                    _ => {}
                }
            }
        };
        let ended: io::Result<()> = heard.await;
        let mut state = peer.state();
        if call == Some(state.calls) {
            state.digest = None;
        }
        ended
    }

    /// Gossip bears the loss of any one event.
    pub fn tell_gossip(&self, event: MembershipEvent) {
        // It is dropped if the queue is full.
        let _ = self.gossip.try_send(event);
    }
}

/// Returns false on a gap. `call` is this connection's number, once it has brought a digest.
fn take_digest(peer: &Peer, update: &Update, call: &mut Option<u64>) -> bool {
    let mut state = peer.state();
    if matches!(update, Update::Full(_)) {
        state.calls += 1;
        *call = Some(state.calls);
    }
    *call == Some(state.calls) && state.digest.get_or_insert_default().apply(update).is_ok()
}

/// A peer is within `hops` if a connection reaches it whose packets may pass only that many links.
fn probe_hops(peer: &Arc<Peer>, hops: Option<u32>) {
    let Some(hops) = hops.filter(|hops| *hops > 0) else {
        peer.state().is_within_hops = hops.is_none();
        return;
    };
    let peer = peer.clone();
    spawn(async move {
        let probe = async {
            let socket = if peer.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            let options = SockRef::from(&socket);
            if peer.address.is_ipv4() {
                options.set_ttl_v4(hops)
            } else {
                options.set_unicast_hops_v6(hops)
            }?;
            socket.connect(peer.address).await
        };
        let reached = matches!(timeout(PING_EVERY, probe).await, Ok(Ok(_)));
        peer.state().is_within_hops = reached;
    });
}

pub async fn accept(links: Arc<Links>, listener: TcpListener, lender: impl Lender) {
    let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
    while let Ok(turn) = strangers.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((tcp, _)) => _ = spawn(answer(links.clone(), tcp, turn, lender.clone())),
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn answer(
    links: Arc<Links>,
    tcp: TcpStream,
    turn: tokio::sync::OwnedSemaphorePermit,
    lender: impl Lender,
) -> io::Result<()> {
    let mut wire = Wire::accept(&links.keys, tcp).await?;
    drop(turn);
    loop {
        match wire.receive().await? {
            WireFrame::Message(PeerMessage::Hello(hello)) => return links.listen(wire, hello).await,
            WireFrame::Message(PeerMessage::Request(request)) => {
                links.loans.lend(&mut wire, *request, &lender).await?
            }
            _ => return Err(out_of_turn()),
        }
    }
}

impl GossipNetwork for Arc<Links> {
    fn own_address(&self) -> Option<SocketAddr> {
        self.directory.address.get().copied()
    }

    fn send(&self, to: SocketAddr, packet: Bytes) {
        // Gossip bears the loss of a packet.
        let _ = self.peer_at(to).outbox.try_send(WireFrame::Gossip(packet));
    }

    fn set_member(&self, member: Member, alive: bool) {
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
