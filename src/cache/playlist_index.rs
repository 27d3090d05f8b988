//! What the cache needs to know of playlists, which are read above it.

use crate::policy::BinId;
use crate::store::{Bin, Store};

/// Where a media playlist names a segment.
#[derive(Clone, Copy)]
pub struct SegmentPosition {
    pub playlist: BinId,
    pub track: usize,
    pub index: usize,
}

pub trait PlaylistIndex: Send + Sync {
    /// Whether a playlist that was served lately names `id`, as a segment or otherwise.
    fn names(&self, id: BinId) -> bool;

    fn position(&self, id: BinId) -> Option<SegmentPosition>;

    /// Whether a playlist names the bin, or was once recorded to.
    fn contains(&self, bin: &Bin) -> bool {
        let is_recorded = bin.notes().in_playlist;
        is_recorded || self.names(bin.id)
    }

    /// Stores it with the bin if a playlist names it, so that this outlasts the playlist and a restart.
    fn record(&self, store: &Store, bin: &Bin) {
        let is_recorded = bin.notes().in_playlist;
        if !is_recorded && self.names(bin.id) {
            store.bins.edit_notes(bin, |notes| notes.in_playlist = true);
        }
    }
}
