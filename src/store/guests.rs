//! Which URLs stand on whose blobs.
//!
//! One bin, the host, has the files. Each other URL is a guest: a bin with its own head, and so its
//! own freshness, access rules and purge, that finds in its host what it lacks. A host is no guest.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::bin::{Bin, Canonical};
use super::part::Part;
use super::state::{Discarded, State};
use crate::http::Version;
use crate::policy::{BinId, Layer};

/// A guest costs memory but no capacity, so a host has only so many. The oldest makes way.
const MAX_ALIASES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Likeness {
    /// The same bytes.
    Identical,
    /// The same video in another encoding. With `plays_alike`, the host's original plays wherever
    /// the guest's does.
    Equivalent { plays_alike: bool },
}

impl Likeness {
    pub(super) fn shares(self, part: Part) -> bool {
        self == Likeness::Identical || part.suits_any_encoding()
    }

    /// That of a guest to its host's host.
    pub(super) fn through(self, next: Likeness) -> Likeness {
        use Likeness::{Equivalent, Identical};
        match (self, next) {
            (Identical, other) | (other, Identical) => other,
            (Equivalent { plays_alike: one }, Equivalent { plays_alike: other }) => {
                Equivalent { plays_alike: one && other }
            }
        }
    }
}

/// A guest's tie to its host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Alias {
    pub host: BinId,
    /// Of the host.
    pub version: Version,
    pub likeness: Likeness,
    /// Of the guest's original.
    pub len: u64,
}

#[derive(Default)]
pub struct Aliases {
    by_guest: HashMap<BinId, Alias>,
    by_host: HashMap<BinId, Vec<BinId>>,
    /// The lengths of all guests' originals.
    pub bytes: u64,
}

/// The files of a host that was purged or replaced, until one of its guests takes them over.
pub struct OrphanedBlobs {
    pub files: Vec<Discarded>,
    pub guests: Vec<(BinId, Alias)>,
    pub ncc: f32,
}

impl Aliases {
    pub fn of(&self, guest: BinId) -> Option<Alias> {
        self.by_guest.get(&guest).copied()
    }

    pub fn guests(&self) -> impl ExactSizeIterator<Item = BinId> {
        self.by_guest.keys().copied()
    }

    pub fn guests_of(&self, host: BinId) -> &[BinId] {
        self.by_host.get(&host).map_or(&[], Vec::as_slice)
    }

    /// Whether its host has gone, and left an estate.
    pub fn is_bereft(&self, guest: BinId) -> bool {
        self.of(guest).is_some_and(|twin| !self.guests_of(twin.host).contains(&guest))
    }

    /// The guests to whom a part of `host` is of use.
    pub fn sharing(&self, host: BinId, part: Part) -> impl Iterator<Item = BinId> {
        let shares = move |guest: &BinId| self.of(*guest).is_some_and(|twin| twin.likeness.shares(part));
        self.guests_of(host).iter().copied().filter(shares)
    }
}

impl State {
    /// What a guest has from its host, as peers know it.
    pub fn shared_with(&self, guest: BinId) -> Vec<(BinId, Layer)> {
        let twin = self.twins.of(guest).filter(|_| !self.twins.is_bereft(guest));
        let parts = twin
            .into_iter()
            .flat_map(|twin| self.parts(twin.host).filter(move |&part| twin.likeness.shares(part)));
        parts.map(|part| (part.account(guest), part.layer())).collect()
    }

    fn tell_shared(&mut self, guest: BinId, present: bool) {
        let shared = self.shared_with(guest).into_iter().map(|(id, layer)| (id, layer, present));
        if let Some(journal) = &mut self.journal {
            journal.extend(shared);
        }
    }

    pub fn enter_twin(&mut self, guest: BinId, twin: Alias) {
        self.twins.by_guest.insert(guest, twin);
        self.twins.by_host.entry(twin.host).or_default().push(guest);
        self.twins.bytes += twin.len;
        self.ledger.merge(guest, twin.host);
        self.tell_shared(guest, true);
    }

    pub fn link(&mut self, guest: &Bin, host: &Arc<Bin>, likeness: Likeness) {
        self.unlink(guest.id);
        let twin = Alias { host: host.id, version: host.description.version, likeness, len: guest.len() };
        self.enter_twin(guest.id, twin);
        guest.set_host(Some(Canonical { bin: host.clone(), likeness }));
        self.unrecorded.insert(guest.id);
        self.changed.insert(host.id);
        if let Some(&[oldest, ..]) =
            Some(self.twins.guests_of(host.id)).filter(|guests| guests.len() > MAX_ALIASES)
        {
            self.turn_out(oldest);
        }
    }

    pub fn unlink(&mut self, guest: BinId) {
        self.tell_shared(guest, false);
        let Some(twin) = self.twins.by_guest.remove(&guest) else { return };
        self.twins.bytes -= twin.len;
        let others =
            self.twins.by_host.remove(&twin.host).into_iter().flatten().filter(|&other| other != guest);
        self.twins
            .by_host
            .extend(Some((twin.host, Vec::from_iter(others))).filter(|(_, others)| !others.is_empty()));
        self.ledger.unmerge(twin.host, guest);
        self.open.get(&guest).inspect(|bin| bin.set_host(None));
        self.unrecorded.insert(guest);
    }

    /// A guest with no file of its own goes altogether.
    pub fn turn_out(&mut self, guest: BinId) {
        self.unlink(guest);
        if !self.has_files(guest) {
            self.discard_bin(guest);
        }
    }

    /// Sets the files of a host that must go aside for its guests.
    pub fn leave_estate(&mut self, host: BinId) {
        let guests = self.twins.guests_of(host).to_vec();
        if guests.is_empty() {
            return;
        }
        let files: Vec<Discarded> = Part::ALL.into_iter().filter_map(|part| self.take(host, part)).collect();
        if files.is_empty() {
            return guests.into_iter().for_each(|guest| self.turn_out(guest));
        }
        self.twins.by_host.remove(&host);
        let guests = guests.into_iter().filter_map(|guest| Some((guest, self.twins.of(guest)?))).collect();
        self.estates.push(OrphanedBlobs { files, guests, ncc: self.ledger.ncc(host) });
    }
}
