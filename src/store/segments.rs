//! Shedding an original one segment at a time, the least watched first.

use serde::{Deserialize, Serialize};

use super::Store;
use super::bin::Bin;
use super::blob::SLICE;
use super::part::Part;
use crate::analysis::summary::Summary;

/// Segments begin at multiples of this. The kernel caches files in pieces of up to this size, and
/// a hole in part of a piece would zero bytes that a socket has yet to send.
const GRAIN: u64 = 2 * SLICE;
/// The share of earlier viewers that still counts when later ones are added.
const MEMORY: f32 = 0.8;

/// A segment's first slice, and how many have watched it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WatchedSegment(usize, f32);

/// Segments that begin within one grain become one. The last is the file's last grain, which has
/// the blob's tail beside it and so goes only with the whole.
pub fn of(summary: &Summary) -> Vec<WatchedSegment> {
    let last = summary.original_len.saturating_sub(1) / GRAIN;
    let starts = summary.segments.iter().map(|segment| ((segment.bytes.start + GRAIN / 2) / GRAIN).min(last));
    let grains = std::collections::BTreeSet::from_iter(starts.chain([0, last]));
    let segments = grains.into_iter().map(|grain| WatchedSegment((grain * GRAIN / SLICE) as usize, 0.0));
    if last > 0 { segments.collect() } else { Vec::new() }
}

impl Bin {
    /// Adds those who have read the original lately to its segments' counts. Returns whether there
    /// were any.
    pub(super) fn count_watchers(&self) -> bool {
        let (Some(blob), mut notes) = (self.own(Part::Org), self.notes()) else { return false };
        let reads: Vec<u32> =
            notes.segments.iter().map(|WatchedSegment(first, _)| blob.take_reads(*first)).collect();
        if reads.iter().all(|&reads| reads == 0) {
            return false;
        }
        for (WatchedSegment(_, watched), reads) in notes.segments.iter_mut().zip(reads) {
            *watched = *watched * MEMORY + reads as f32;
        }
        true
    }
}

impl Store {
    /// Returns false if the original can only go whole. Of segments that are watched alike, the
    /// later goes first, as more viewers leave than arrive. Blocks.
    pub(super) fn evict_segment(&self, bin: &Bin) -> bool {
        let Some(blob) = bin.own(Part::Org) else { return false };
        if bin.count_watchers() {
            self.edit_notes(bin, |_| ());
        }
        let segments = bin.notes().segments.clone();
        let spans = segments.windows(2).map(|pair| (pair[0].1, pair[0].0..pair[1].0));
        let resident: Vec<_> =
            spans.filter(|(_, slices)| slices.clone().any(|slice| blob.has(slice))).collect();
        // With the only one that is left goes the rest.
        let least = resident.iter().rev().min_by(|a, b| a.0.total_cmp(&b.0)).filter(|_| resident.len() > 1);
        least.is_some_and(|(_, slices)| slices.end < blob.slice_count() && blob.give_up(slices.clone()))
            && self.book(bin, &blob)
    }
}
