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
    pub canonical: BinId,
    /// Of the host.
    pub version: Version,
    pub likeness: Likeness,
    /// Of the guest's original.
    pub len: u64,
}

#[derive(Default)]
pub struct Aliases {
    by_alias: HashMap<BinId, Alias>,
    by_canonical: HashMap<BinId, Vec<BinId>>,
    /// The lengths of all guests' originals.
    pub bytes: u64,
}

/// The files of a host that was purged or replaced, until one of its guests takes them over.
pub struct OrphanedBlobs {
    pub files: Vec<Discarded>,
    pub aliases: Vec<(BinId, Alias)>,
    pub ncc: f32,
}

impl Aliases {
    pub fn of(&self, alias: BinId) -> Option<Alias> {
        self.by_alias.get(&alias).copied()
    }

    pub fn aliases(&self) -> impl ExactSizeIterator<Item = BinId> {
        self.by_alias.keys().copied()
    }

    pub fn aliases_of(&self, canonical: BinId) -> &[BinId] {
        self.by_canonical.get(&canonical).map_or(&[], Vec::as_slice)
    }

    /// Whether its host has gone, and left an estate.
    pub fn is_orphaned(&self, alias: BinId) -> bool {
        self.of(alias).is_some_and(|link| !self.aliases_of(link.canonical).contains(&alias))
    }

    /// The guests to whom a part of `host` is of use.
    pub fn sharing(&self, canonical: BinId, part: Part) -> impl Iterator<Item = BinId> {
        let shares = move |alias: &BinId| self.of(*alias).is_some_and(|link| link.likeness.shares(part));
        self.aliases_of(canonical).iter().copied().filter(shares)
    }
}

impl State {
    /// What a guest has from its host, as peers know it.
    pub fn shared_with(&self, alias: BinId) -> Vec<(BinId, Layer)> {
        let link = self.aliases.of(alias).filter(|_| !self.aliases.is_orphaned(alias));
        let parts = link
            .into_iter()
            .flat_map(|link| self.parts(link.canonical).filter(move |&part| link.likeness.shares(part)));
        parts.map(|part| (part.account(alias), part.layer())).collect()
    }

    fn tell_shared(&mut self, alias: BinId, present: bool) {
        let shared = self.shared_with(alias).into_iter().map(|(id, layer)| (id, layer, present));
        if let Some(journal) = &mut self.journal {
            journal.extend(shared);
        }
    }

    pub fn enter_link(&mut self, alias: BinId, link: Alias) {
        self.aliases.by_alias.insert(alias, link);
        self.aliases.by_canonical.entry(link.canonical).or_default().push(alias);
        self.aliases.bytes += link.len;
        self.ledger.merge(alias, link.canonical);
        self.tell_shared(alias, true);
    }

    pub fn link(&mut self, alias: &Bin, canonical: &Arc<Bin>, likeness: Likeness) {
        self.unlink(alias.id);
        let link = Alias {
            canonical: canonical.id,
            version: canonical.description.version,
            likeness,
            len: alias.len(),
        };
        self.enter_link(alias.id, link);
        alias.set_canonical(Some(Canonical { bin: canonical.clone(), likeness }));
        self.unrecorded.insert(alias.id);
        self.changed.insert(canonical.id);
        if let Some(&[oldest, ..]) =
            Some(self.aliases.aliases_of(canonical.id)).filter(|aliases| aliases.len() > MAX_ALIASES)
        {
            self.turn_out(oldest);
        }
    }

    pub fn unlink(&mut self, alias: BinId) {
        self.tell_shared(alias, false);
        let Some(link) = self.aliases.by_alias.remove(&alias) else { return };
        self.aliases.bytes -= link.len;
        let others = self
            .aliases
            .by_canonical
            .remove(&link.canonical)
            .into_iter()
            .flatten()
            .filter(|&other| other != alias);
        self.aliases
            .by_canonical
            .extend(Some((link.canonical, Vec::from_iter(others))).filter(|(_, others)| !others.is_empty()));
        self.ledger.unmerge(link.canonical, alias);
        self.open.get(&alias).inspect(|bin| bin.set_canonical(None));
        self.unrecorded.insert(alias);
    }

    /// A guest with no file of its own goes altogether.
    pub fn turn_out(&mut self, alias: BinId) {
        self.unlink(alias);
        if !self.has_files(alias) {
            self.discard_bin(alias);
        }
    }

    /// Sets the files of a host that must go aside for its guests.
    pub fn leave_orphans(&mut self, canonical: BinId) {
        let aliases = self.aliases.aliases_of(canonical).to_vec();
        if aliases.is_empty() {
            return;
        }
        let files: Vec<Discarded> =
            Part::ALL.into_iter().filter_map(|part| self.take(canonical, part)).collect();
        if files.is_empty() {
            return aliases.into_iter().for_each(|alias| self.turn_out(alias));
        }
        self.aliases.by_canonical.remove(&canonical);
        let aliases =
            aliases.into_iter().filter_map(|alias| Some((alias, self.aliases.of(alias)?))).collect();
        self.orphans.push(OrphanedBlobs { files, aliases, ncc: self.ledger.ncc(canonical) });
    }
}
