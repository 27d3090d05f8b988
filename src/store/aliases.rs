//! Which URLs are served from which other URL's blobs.
//!
//! The canonical bin has the files. Each other URL is an alias: a bin with its own head, and so its own
//! freshness, access rules and purge, which finds in the canonical bin what it lacks. A canonical bin is
//! never an alias.

use foldhash::HashMap;

use super::part::Part;
use super::record::Likeness;
use crate::http::Version;
use crate::policy::BinId;

/// The link from an alias to its canonical bin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Alias {
    pub canonical: BinId,
    /// Of the canonical bin.
    pub version: Version,
    pub likeness: Likeness,
    /// Of the alias's original.
    pub len: u64,
}

#[derive(Default)]
pub struct Aliases {
    pub by_alias: HashMap<BinId, Alias>,
    pub by_canonical: HashMap<BinId, Vec<BinId>>,
    /// The lengths of all aliases' originals.
    pub bytes: u64,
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

    /// Whether its canonical bin has gone, and no alias has yet taken over the blobs.
    pub fn is_orphaned(&self, alias: BinId) -> bool {
        self.of(alias).is_some_and(|link| !self.aliases_of(link.canonical).contains(&alias))
    }

    /// The aliases to whom a part of `canonical` is of use.
    pub fn sharing(&self, canonical: BinId, part: Part) -> impl Iterator<Item = BinId> {
        let shares = move |alias: &BinId| self.of(*alias).is_some_and(|link| link.likeness.shares(part));
        self.aliases_of(canonical).iter().copied().filter(shares)
    }
}
