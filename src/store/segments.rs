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

/// Segments that begin within one grain become one. The last is the file's last grain, which has
/// the blob's tail beside it and so goes only with the whole.
pub fn of(summary: &Summary) -> Vec<WatchedSegment> {
    let last = summary.original_len.saturating_sub(1) / GRAIN;
    let starts = summary.segments.iter().map(|segment| ((segment.bytes.start + GRAIN / 2) / GRAIN).min(last));
    let grains = std::collections::BTreeSet::from_iter(starts.chain([0, last]));
    let segments = grains.into_iter().map(|grain| WatchedSegment((grain * GRAIN / SLICE) as usize, 0.0));
    if last > 0 { segments.collect() } else { Vec::new() }
}
