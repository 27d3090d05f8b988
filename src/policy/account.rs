//! What the ledger knows of one bin.

use super::demand::Demand;
use super::history::History;
use super::layer::{Layer, PerLayer};

/// What a layer has on disk.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holding {
    pub bytes: u64,
    /// What it would take if whole. Only an original can be partial, and its size is remembered after it is evicted.
    pub whole_bytes: u64,
}

impl Holding {
    pub fn whole(bytes: u64) -> Holding {
        Holding { bytes, whole_bytes: bytes }
    }

    pub fn is_resident(self) -> bool {
        self.bytes > 0
    }

    pub fn is_whole(self) -> bool {
        self.is_resident() && self.bytes >= self.whole_bytes
    }
}

/// Which part of a video a bin holds. The numbers are stored in the index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Body = 0,
    /// The start of a segment, which hides the wait for its body.
    Prefix = 1,
    KeyFrames = 2,
}

impl Role {
    pub const ALL: [Role; 3] = [Role::Body, Role::Prefix, Role::KeyFrames];
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Account {
    pub held: PerLayer<Holding>,
    pub demand: Demand,
    pub history: History,
    pub role: Role,
    /// The operator wants it kept.
    pub pinned: bool,
    /// It has lost its original since the ledger began.
    pub degraded: bool,
}

impl Account {
    /// The best layer with any bytes, which is the next that this bin evicts.
    pub fn top(&self) -> Option<Layer> {
        Layer::BEST_FIRST.into_iter().find(|&layer| self.held[layer].is_resident())
    }
}
