//! Evicting an original one segment at a time, the least watched first.

use serde::{Deserialize, Serialize};

use super::part::SLICE;
use crate::analysis::summary::Summary;

/// Segments begin at multiples of this. The kernel caches files in pieces of up to this size, and
/// a hole in part of a piece would zero bytes that a socket has yet to send.
const GRAIN: u64 = 2 * SLICE;
/// The share of earlier viewers that still counts when later ones are added.
pub const MEMORY: f32 = 0.8;

/// A segment's first slice, and how many have watched it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WatchedSegment(pub usize, pub f32);

/// A rendition that is one file is evicted in this many parts, if it has that many bytes.
const PARTS: u64 = 16;
pub const LEAST_IN_PARTS: u64 = 4 * GRAIN;

pub fn of(summary: &Summary) -> Vec<WatchedSegment> {
    beginning_at(summary.segments.iter().map(|segment| segment.bytes.start), summary.original_len)
}

/// For a file of `len` bytes that has no summary.
pub fn equal_parts(len: u64) -> Vec<WatchedSegment> {
    beginning_at((0..PARTS).map(|part| len / PARTS * part), len)
}

/// Segments that begin within one grain become one. The last is the file's last grain, which has
/// the blob's tail beside it and so goes only with the whole.
fn beginning_at(starts: impl Iterator<Item = u64>, len: u64) -> Vec<WatchedSegment> {
    let last = len.saturating_sub(1) / GRAIN;
    let starts = starts.map(|start| ((start + GRAIN / 2) / GRAIN).min(last));
    let grains = std::collections::BTreeSet::from_iter(starts.chain([0, last]));
    let segments = grains.into_iter().map(|grain| WatchedSegment((grain * GRAIN / SLICE) as usize, 0.0));
    if last > 0 { segments.collect() } else { Vec::new() }
}
