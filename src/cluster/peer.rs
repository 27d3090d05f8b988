//! What this node knows of another.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, mpsc};

use super::wire::{Profile, Vitals, Wire, WireFrame};
use crate::policy::coordinates::Coordinates;
use crate::policy::digest::Digest;
use crate::policy::ranking::LinkGauge;
use crate::policy::{BinId, Layer};
use crate::system::clock::uptime;

pub struct Peer {
    pub address: SocketAddr,
    state: Mutex<PeerState>,
    pub(super) outbox: mpsc::Sender<WireFrame>,
    /// Has its link connect, or measure, without waiting for its turn.
    pub(super) nudge: Notify,
    /// Connections for content, ready so that asking costs one round trip.
    pub(super) spare: Mutex<Vec<Wire>>,
}

#[derive(Default)]
pub(super) struct PeerState {
    /// Alive, by the word of the gossip protocol.
    pub is_member: bool,
    pub generation: u64,
    pub is_within_hops: bool,
    /// It failed a request, and has not answered a ping sent since.
    pub marked_down_at: Option<Instant>,
    /// Counts its connections to us, so that the end of an old one leaves a new one alone.
    pub calls: u64,
    /// Kept only while it is connected, since its changes would be missed.
    pub digest: Option<Digest>,
    pub heard_at: Option<Instant>,
    pub gauge: LinkGauge,
    pub profile: Option<Profile>,
    /// Known only while our call to it stands.
    pub vitals: Option<Vitals>,
    /// Outlasts it, since its viewers are still there.
    pub last_place: Option<Coordinates>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub address: SocketAddr,
    /// Whether it would be asked for what it holds.
    pub up: bool,
    pub within_hops: bool,
    pub latency_seconds: Option<f64>,
    pub bytes_per_second: Option<f64>,
    pub digest_bytes: usize,
    pub digest_sequence: Option<u64>,
    /// Since it last showed that our copy of its digest is current.
    pub digest_age_seconds: Option<f64>,
    pub load_percent: Option<u32>,
}

impl PeerState {
    pub fn is_healthy(&self) -> bool {
        self.is_member && self.digest.is_some() && self.marked_down_at.is_none()
    }

    pub fn may_have(&self, id: BinId, layer: Layer) -> bool {
        self.digest.as_ref().is_some_and(|digest| digest.may_have(id, layer))
    }
}

impl Peer {
    pub(super) fn new(address: SocketAddr, outbox: mpsc::Sender<WireFrame>) -> Peer {
        Peer { address, state: Mutex::default(), outbox, nudge: Notify::new(), spare: Mutex::default() }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, PeerState> {
        self.state.lock()
    }

    pub fn may_have(&self, id: BinId, layer: Layer) -> bool {
        self.state().may_have(id, layer)
    }

    /// Where viewers reach it.
    pub fn url(&self) -> Option<String> {
        self.state().profile.as_ref().map(|profile| profile.url.clone())
    }

    /// Passes it over until it shows that it is alive.
    pub fn mark_down(&self) {
        self.state().marked_down_at = Some(Instant::now());
        self.spare.lock().clear();
        self.nudge.notify_one();
    }

    /// How long it may be silent before another source is tried.
    pub(super) fn timeout(&self) -> Duration {
        crate::upstream::timeout(self.state().gauge.latency(uptime()))
    }

    pub(super) fn status(&self) -> PeerStatus {
        let (state, now) = (self.state(), uptime());
        PeerStatus {
            address: self.address,
            up: state.is_healthy() && state.vitals.is_some(),
            within_hops: state.is_within_hops,
            latency_seconds: state.gauge.latency(now).map(|latency| latency.as_secs_f64()),
            bytes_per_second: state.gauge.bytes_per_second(now).map(f64::round),
            digest_bytes: state.digest.as_ref().map_or(0, Digest::bytes),
            digest_sequence: state.digest.as_ref().map(Digest::sequence),
            digest_age_seconds: state.heard_at.map(|at| at.elapsed().as_secs_f64()),
            load_percent: state.vitals.map(|vitals| vitals.load),
        }
    }
}
