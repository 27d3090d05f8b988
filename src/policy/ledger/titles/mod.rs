//! The titles that have several bins. Under NCCS a title takes its bins' place in the order of eviction.

mod rendition;
mod title;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::slots::Handle;
use crate::policy::id::BinId;
pub use rendition::{BinState, RenditionAccount};
pub use title::TitleAccount;

/// Where a title names a bin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The number of the title's handle.
    pub title: u32,
    pub rendition: u32,
    /// Among the rendition's bins.
    pub index: u32,
}

#[derive(Default)]
pub struct TitleIndex {
    /// Each has an entry in the ledger's table, which holds no bytes.
    pub accounts: HashMap<Handle, TitleAccount>,
    /// Of every resident bin of a title, and of the absent bins of those that are `open`.
    pub places: BTreeSet<(BinId, Place)>,
    /// The titles that were described lately, the oldest first, each with the number of its bins.
    pub open: BTreeMap<u64, (Handle, usize)>,
    pub open_bins: usize,
    pub descriptions: u64,
    /// Playlists and keys, each with the title that last needed it.
    pub needed_by: HashMap<BinId, Handle>,
    /// Bins whose bytes are another's.
    pub aliases: HashSet<BinId>,
}

impl TitleIndex {
    pub fn places_of(&self, id: BinId) -> impl Iterator<Item = Place> {
        let first = Place { title: 0, rendition: 0, index: 0 };
        self.places.range((id, first)..).take_while(move |(other, _)| *other == id).map(|&(_, place)| place)
    }

    pub fn rendition(&self, place: Place) -> Option<&RenditionAccount> {
        self.accounts.get(&Handle(place.title))?.renditions.get(place.rendition as usize)
    }

    pub fn rendition_mut(&mut self, place: Place) -> Option<&mut RenditionAccount> {
        self.accounts.get_mut(&Handle(place.title))?.renditions.get_mut(place.rendition as usize)
    }

    /// Whether it is a playlist or key without which resident media would not play, and is no such media itself.
    pub fn is_needed(&self, id: BinId) -> bool {
        self.needed_by
            .get(&id)
            .and_then(|title| self.accounts.get(title))
            .is_some_and(|title| title.has_media)
            && self.places_of(id).next().is_none()
    }

    pub fn is_held(&self, id: BinId) -> bool {
        self.places_of(id).any(|place| self.rendition(place).is_some_and(|rendition| rendition.holds > 0))
    }
}
