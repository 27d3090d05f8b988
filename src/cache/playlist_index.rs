//! What the cache needs to know of playlists, which are read above it.

use crate::policy::BinId;
use crate::store::{Bin, Store};
use crate::system::clock::Time;

/// Where a media playlist names a segment.
#[derive(Clone, Copy)]
pub struct SegmentPosition {
    pub playlist: BinId,
    pub track: usize,
    pub index: usize,
}

/// What a playlist says of the identity of something that it names.
#[derive(Clone, Copy)]
pub struct Naming {
    /// A copy that was requested before this may be an earlier broadcast's or packaging's.
    pub since: Time,
    /// Whether it is near the edge of a live playlist.
    pub is_live: bool,
}

pub trait PlaylistIndex: Send + Sync {
    /// Whether a playlist that was served lately names `id`, as a segment or otherwise.
    fn names(&self, id: BinId) -> bool;

    /// It also knows, by their keys, the segments far behind a live edge.
    fn naming(&self, id: BinId, key: &str) -> Option<Naming>;

    fn position(&self, id: BinId) -> Option<SegmentPosition>;

    /// Whether a playlist names the bin, or was once recorded to.
    fn contains(&self, bin: &Bin) -> bool {
        let is_recorded = bin.notes().in_playlist;
        is_recorded || self.naming(bin.id, &bin.description.key).is_some()
    }

    /// Stores it with the bin if a playlist names it, so that this outlasts the playlist and a restart.
    fn record(&self, store: &Store, bin: &Bin) {
        let is_recorded = bin.notes().in_playlist;
        if !is_recorded && self.naming(bin.id, &bin.description.key).is_some() {
            store.bins.edit_notes(bin, |notes| notes.in_playlist = true);
        }
    }
}
