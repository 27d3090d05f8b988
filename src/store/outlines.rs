//! A video's summary, and the bytes that let it start at once anywhere after its original has gone.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::bin::Bin;
use super::blob::slice_of;
use super::checker::BlobChecker;
use super::error::StoreError;
use super::evictor::{Evictor, Reservation};
use super::files::BlobFiles;
use super::format::BlobLabel;
use super::part::Part;
use super::segments;
use super::table::BinTable;
use super::writer::BlobWriter;
use crate::analysis::summary::Summary;

/// Besides the index, prefixes take at most one part in this many of the original.
const SHARE: u64 = 10;
/// A prefix plays for this many of the origin's round trips: one to ask, and one for TCP to speed up.
const ROUND_TRIPS: f64 = 2.0;
/// Enough for a player to begin reading, however near the origin is.
const SHORTEST: u64 = 32 * 1024;
/// An index larger than one part in this many is no index, but a container that has none.
const INDEX_SHARE: u64 = 4;

/// The spans of the original to keep, in order and apart.
fn choose(summary: &Summary, latency: Duration) -> Vec<Range<u64>> {
    let len = summary.original_len;
    let to_play =
        (len as f64 / summary.duration.max(0.1) * latency.as_secs_f64() * ROUND_TRIPS).round() as u64;
    let scenes = summary.segments.iter().map(|segment| segment.bytes.start..segment.bytes.start);
    let starts = scenes.chain(summary.key_frames.iter().map(|key| key.bytes.clone()));
    let mut wanted: Vec<_> = starts
        .map(|to_show| to_show.start..to_show.end.saturating_add(to_play.max(SHORTEST)).min(len))
        .collect();
    wanted.sort_by_key(|span| (span.start, std::cmp::Reverse(span.end)));
    wanted.dedup_by_key(|span| span.start);
    // The longest are cut first, to whatever length lets them all fit.
    let mut lengths: Vec<u64> = wanted.iter().map(|span| span.end - span.start).collect();
    lengths.sort_unstable();
    let (mut left, mut longest) = (len / SHARE, u64::MAX);
    for (place, &length) in lengths.iter().enumerate() {
        let even_share = left / (lengths.len() - place) as u64;
        if length > even_share {
            longest = even_share;
            break;
        }
        left -= length;
    }
    wanted.iter_mut().for_each(|span| span.end = span.end.min(span.start.saturating_add(longest)));
    let index = joined(summary.index.clone());
    let is_index =
        index.iter().map(|span| span.end - span.start).sum::<u64>() <= (len / INDEX_SHARE).max(SHORTEST);
    wanted.extend(index.into_iter().filter(|_| is_index));
    joined(wanted)
}

fn joined(mut spans: Vec<Range<u64>>) -> Vec<Range<u64>> {
    spans.retain(|span| !span.is_empty());
    spans.sort_by_key(|span| span.start);
    spans.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        last.end = if touches { last.end.max(next.end) } else { last.end };
        touches
    });
    spans
}

pub struct OutlineWriter {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) checker: Arc<BlobChecker>,
    pub(super) evictor: Arc<Evictor>,
    pub(super) writer: Arc<BlobWriter>,
}

impl OutlineWriter {
    /// Makes the file at `path` a bin's summary. Blocks.
    pub fn adopt_summary(&self, bin: &Bin, path: &Path, summary: &Summary) -> Result<(), StoreError> {
        self.writer.adopt_part(bin, path, |_| BlobLabel::new(bin.record(), Part::Summary))?;
        if summary.original_len == bin.len() && bin.notes().segments.is_empty() {
            self.bins.edit_notes(bin, |notes| notes.segments = segments::of(summary));
        }
        Ok(())
    }

    /// Copies the prefixes out of a whole original, for an origin that is `latency` away. Blocks.
    pub fn keep_prefixes(&self, bin: &Bin, summary: &Summary, latency: Duration) -> Result<(), StoreError> {
        let original =
            bin.part(Part::Org).filter(|blob| blob.len == summary.original_len).ok_or(StoreError::Gone)?;
        let spans = choose(summary, latency);
        let mut room = Reservation::new(&self.evictor, bin.id);
        room.grow(spans.iter().map(|span| span.end - span.start).sum())?;
        let folder = self.files.scratch()?;
        let path = folder.path().join("prefixes");
        let (mut file, mut read) = (File::create(&path)?, None);
        for span in &spans {
            for slice in slice_of(span.start)..=slice_of(span.end - 1) {
                let bytes = match read.take().filter(|(last, _)| *last == slice) {
                    Some((_, bytes)) => bytes,
                    None => self.checker.check(bin, &original, slice).ok_or(StoreError::Gone)?,
                };
                let within = original.span_of(slice);
                let [start, end] = [span.start, span.end]
                    .map(|at| (at.clamp(within.start, within.end) - within.start) as usize);
                file.write_all(&bytes[start..end])?;
                read = Some((slice, bytes));
            }
        }
        drop(room);
        self.writer
            .adopt_part(bin, &path, |_| BlobLabel { spans, ..BlobLabel::new(bin.record(), Part::Prefixes) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::summary::SummarySegment;

    /// 1 MB a second in segments of `seconds`, with the index at the end.
    fn film(seconds: u64) -> Summary {
        let segment = |at: u64| SummarySegment {
            start: at as f64,
            end: (at + seconds) as f64,
            bytes: at * 1_000_000..(at + seconds) * 1_000_000,
        };
        Summary {
            original_len: 60_100_000,
            duration: 60.1,
            segments: (0..60).step_by(seconds as usize).map(segment).collect(),
            index: vec![0..40, 60_000_000..60_100_000],
            ..Summary::default()
        }
    }

    #[test]
    fn a_prefix_lasts_two_round_trips_and_the_index_is_kept_wherever_it_lies() {
        let spans = choose(&film(30), Duration::from_millis(250));
        assert_eq!(spans, [0..500_000, 30_000_000..30_500_000, 60_000_000..60_100_000]);
    }

    #[test]
    fn many_scenes_share_a_tenth_of_the_original() {
        let spans = choose(&film(2), Duration::from_secs(5));
        assert_eq!(spans.len(), 31);
        assert!(spans[..30].iter().all(|span| span.end - span.start == 6_010_000 / 30));
    }
}
