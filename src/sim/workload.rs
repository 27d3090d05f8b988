//! What viewers do, whatever the caches do.

use std::time::Duration;

use foldhash::HashMap;

use crate::policy::{BinId, Layer, Role};

/// A URL, by its number in the workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Title(pub u32);

impl Title {
    /// As well spread as the daemon's ids, which digests rely on, and cheaper to make.
    pub fn id(self) -> BinId {
        self.id_of(Role::Body)
    }

    pub fn id_of(self, role: Role) -> BinId {
        let number = u64::from(self.0) | (role as u64) << 32;
        BinId(xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()).to_le_bytes())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum SimTier {
    #[default]
    Free,
    Subscriber,
}

impl SimTier {
    pub fn need(self) -> Layer {
        match self {
            SimTier::Free => Layer::Base,
            SimTier::Subscriber => Layer::Org,
        }
    }

    /// The daemon's defaults, which are the papers'.
    pub fn weight(self) -> f32 {
        match self {
            SimTier::Free => 1.0,
            SimTier::Subscriber => 10.0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Act {
    /// A viewer's plan names the title.
    Announce,
    /// They come for it.
    PlayAsPlanned,
    Play,
    /// The origin puts another video at the URL.
    Replace,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    /// From the start of its session.
    pub seconds: f64,
    pub act: Act,
    pub title: Title,
    /// Of the original.
    pub bytes: u64,
    /// The share of it that the viewer takes, from its start.
    pub watched: f64,
    pub tier: SimTier,
    pub node: u16,
}

impl Event {
    /// All of a title, by a free viewer at the first node.
    pub fn play(seconds: f64, title: Title, bytes: u64) -> Event {
        Event { seconds, act: Act::Play, title, bytes, watched: 1.0, tier: SimTier::Free, node: 0 }
    }

    pub fn is_play(&self) -> bool {
        matches!(self.act, Act::Play | Act::PlayAsPlanned)
    }

    pub fn time(&self) -> Duration {
        Duration::from_nanos((self.seconds * 1e9) as u64)
    }

    /// What the viewer takes of a layer of `bytes`.
    pub fn taken_of(&self, bytes: u64) -> u64 {
        if self.watched < 1.0 { (bytes as f64 * self.watched).ceil() as u64 } else { bytes }
    }
}

#[derive(Default)]
pub struct Workload {
    /// All the originals together, of which a capacity can be a share.
    pub catalogue_bytes: u64,
    /// Each is in order of time, and starts with empty caches.
    pub sessions: Vec<Vec<Event>>,
    /// For each title that is a copy, the first title of that video.
    pub copies: HashMap<Title, Title>,
}

impl Workload {
    pub fn new(sizes: &[u64], sessions: Vec<Vec<Event>>) -> Workload {
        Workload { catalogue_bytes: sizes.iter().sum(), sessions, copies: HashMap::default() }
    }

    pub fn events(&self) -> u64 {
        self.sessions.iter().map(|session| session.len() as u64).sum()
    }
}
