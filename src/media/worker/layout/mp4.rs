//! The layout of an MP4 or QuickTime file, from its sample tables and fragments.

use std::ops::Range;

use super::timeline::{Layout, Packet};
use crate::media::worker::bmff::boxes::{BoxReader, BoxType, after_times, atoms, find, track_id, track_of};
use crate::media::worker::bmff::fragment::{self, Allowance, Fragment};
use crate::media::worker::channel::progress;
use crate::media::worker::input::{Input, OpenExtent};
use crate::media::worker::track::{NANOS, rescale};

/// The most that is read at once: an index of many hours, or a fragment.
pub const LARGEST: u64 = 64 << 20;
/// A day of video. A few bytes of table can claim billions.
const MOST_SAMPLES: usize = 3 << 20;

/// A box at the top of the file.
pub struct Outer {
    pub kind: BoxType,
    pub whole: Range<u64>,
    pub body: u64,
}

pub fn read(file: &OpenExtent) -> Option<Layout> {
    let boxes: Vec<_> = outer_boxes(file).collect();
    let moov = boxes.iter().find(|outer| outer.kind == *b"moov")?;
    let moov = file.read(moov.body..moov.whole.end, LARGEST)?;
    let mut tracks = [b"vide", b"soun"].map(|handler| Mp4Track::new(&moov, track_of(&moov, handler)?));
    for pair in boxes.windows(2).filter(|pair| pair[0].kind == *b"moof") {
        let bytes = file.read(pair[0].whole.start..pair[1].whole.end, LARGEST)?;
        // A file that is cut short ends in a fragment that cannot be read.
        let Some(fragment) =
            Fragment::parse(atoms(&bytes).next()?, &bytes, &moov, &mut Allowance::of(&bytes))
        else {
            break;
        };
        tracks.iter_mut().flatten().for_each(|track| track.extend(&fragment, &bytes, pair[0].whole.start));
    }
    let mut packets = tracks.map(|track| track.map(|track| track.packets).unwrap_or_default());
    let media_end = boxes.iter().rfind(|outer| outer.kind == *b"mdat")?.whole.end;
    close_open_chunks(&mut packets, media_end);
    let index = boxes
        .iter()
        .map(|outer| outer.whole.start..if outer.kind == *b"mdat" { outer.body } else { outer.whole.end });
    Some(Layout::new(index.collect(), packets, file.len))
}

pub fn outer_boxes(file: &dyn Input) -> impl Iterator<Item = Outer> {
    let outer = move |start: u64| {
        progress();
        let header = file.read(start..file.size().min(start + 16), LARGEST)?;
        let mut r = BoxReader(&header);
        let (len, kind): (_, BoxType) = (r.u32()?, r.array()?);
        let len = match len {
            0 => file.size() - start,
            1 => r.u64()?,
            len => len.into(),
        };
        let (body, end) =
            (start + (header.len() - r.0.len()) as u64, start.saturating_add(len).min(file.size()));
        (body <= end && kind.iter().all(|byte| *byte >= b' ')).then_some(Outer {
            kind,
            whole: start..end,
            body,
        })
    };
    std::iter::successors(outer(0), move |before| outer(before.whole.end)).take(MOST_SAMPLES)
}

/// QuickTime does not put the size of uncompressed sound in its tables. A chunk of it is taken to
/// reach whatever comes next.
fn close_open_chunks(tracks: &mut [Vec<Packet>; 2], media_end: u64) {
    let mut starts: Vec<_> = tracks.iter().flatten().map(|packet| packet.bytes.start).collect();
    starts.sort_unstable();
    for Packet { bytes, .. } in tracks[1].iter_mut().filter(|packet| packet.bytes.is_empty()) {
        bytes.end = *starts.get(starts.partition_point(|&start| start <= bytes.start)).unwrap_or(&media_end);
    }
}

struct Mp4Track {
    id: u32,
    timescale: i64,
    /// Each edit's start in the track's ticks, and in nanoseconds of the movie.
    edits: Vec<(i64, i64)>,
    /// The next sample's decoding time.
    clock: i64,
    packets: Vec<Packet>,
}

impl Mp4Track {
    fn new(moov: &[u8], trak: &[u8]) -> Option<Mp4Track> {
        let movie_timescale = find(moov, &[b"mvhd"]).and_then(after_times)?;
        let mut track = Mp4Track {
            id: track_id(trak)?,
            timescale: find(trak, &[b"mdia", b"mdhd"]).and_then(after_times)?.into(),
            edits: find(trak, &[b"edts", b"elst"])
                .and_then(|elst| edits(elst, movie_timescale))
                .unwrap_or_default(),
            clock: 0,
            packets: Vec::new(),
        };
        track.read_tables(find(trak, &[b"mdia", b"minf", b"stbl"])?)?;
        Some(track)
    }

    fn read_tables(&mut self, stbl: &[u8]) -> Option<()> {
        let mut stsz = BoxReader(find(stbl, &[b"stsz"])?.get(4..)?);
        let (fixed_size, _count) = (stsz.u32()?, stsz.u32()?);
        let (mut durations, mut delays) = (runs(stbl, b"stts").peekable(), runs(stbl, b"ctts"));
        let syncs: Option<Vec<_>> =
            find(stbl, &[b"stss"]).map(|_| rows::<1>(stbl, b"stss").flatten().collect());
        let narrow = rows(stbl, b"stco").map(|[offset]| u64::from(offset));
        let wide = rows(stbl, b"co64").map(|[high, low]| u64::from(high) << 32 | u64::from(low));
        let (mut shapes, mut samples) = (rows::<3>(stbl, b"stsc").peekable(), 0);
        for (chunk, mut offset) in (1..).zip(narrow.chain(wide)) {
            while let Some([_, count, _]) = shapes.next_if(|[first, ..]| *first <= chunk) {
                samples = count;
            }
            // Uncompressed sound has a sample for each tick, and is taken a chunk at a time.
            if fixed_size != 0 && durations.peek() == Some(&1) && self.timescale >= 8000 {
                self.push(offset..offset, samples.into(), 0, true);
                continue;
            }
            for _ in 0..samples {
                let size = if fixed_size == 0 { stsz.u32()? } else { fixed_size };
                let number = Some(self.packets.len() + 1).filter(|number| *number < MOST_SAMPLES)? as u32;
                let sync = syncs.as_ref().is_none_or(|syncs| syncs.binary_search(&number).is_ok());
                let (start, delay) = (offset, delays.next().unwrap_or(0).cast_signed());
                offset = offset.checked_add(size.into())?;
                self.push(start..offset, durations.next().unwrap_or(0).into(), delay.into(), sync);
            }
        }
        Some(())
    }

    /// `bytes` are those that `fragment` was read from, and lie at `offset` in the file.
    fn extend(&mut self, fragment: &Fragment, bytes: &[u8], offset: u64) {
        let id = self.id;
        for run in fragment.runs.iter().filter(|run| run.track == id) {
            self.clock = run.start.unwrap_or(self.clock);
            for sample in run.samples.iter().take(MOST_SAMPLES.saturating_sub(self.packets.len())) {
                let at = sample.bytes.first().and_then(|first| bytes.element_offset(first)).unwrap_or(0);
                // A player cannot find a sample without the fragment's header.
                let needed = offset..offset + (at + sample.bytes.len()) as u64;
                self.push(
                    needed,
                    sample.duration.into(),
                    sample.delay,
                    sample.flags & fragment::NOT_SYNC == 0,
                );
            }
        }
    }

    fn push(&mut self, bytes: Range<u64>, duration: i64, delay: i64, sync: bool) {
        let shown = self.clock.saturating_add(delay);
        let edit = self.edits.iter().rfind(|(from, _)| *from <= shown).or(self.edits.first());
        let (from, at) = edit.copied().unwrap_or_default();
        let time = rescale(shown.saturating_sub(from), self.timescale, NANOS).saturating_add(at);
        self.packets.push(Packet { time, bytes, sync });
        self.clock = self.clock.saturating_add(duration);
    }
}

fn edits(elst: &[u8], movie_timescale: u32) -> Option<Vec<(i64, i64)>> {
    const MOST: u32 = 256;
    let mut r = BoxReader(elst);
    let ((version, _), count) = (r.version_and_flags()?, r.u32()?);
    let (mut edits, mut at) = (Vec::new(), 0i64);
    for _ in 0..count.min(MOST) {
        let (duration, from, _rate) = (r.time(version)?, r.time(version)?, r.u32()?);
        let from = if version == 0 { i64::from(from as i32) } else { from.cast_signed() };
        // An edit from -1 shows nothing.
        edits.extend((from >= 0).then_some((from, at)));
        at = at.saturating_add(rescale(duration.cast_signed(), movie_timescale.into(), NANOS));
    }
    Some(edits)
}

/// The rows of a table of 32-bit numbers. One that is absent has none.
fn rows<'a, const N: usize>(stbl: &'a [u8], kind: &BoxType) -> impl Iterator<Item = [u32; N]> + use<'a, N> {
    let mut r = BoxReader(find(stbl, &[kind]).and_then(|table| table.get(4..)).unwrap_or_default());
    let count = r.u32().unwrap_or(0) as usize;
    r.0.as_chunks::<4>().0.as_chunks::<N>().0.iter().take(count).map(|row| row.map(u32::from_be_bytes))
}

/// A table of counts and values, one value at a time.
fn runs<'a>(stbl: &'a [u8], kind: &BoxType) -> impl Iterator<Item = u32> + use<'a> {
    rows(stbl, kind).flat_map(|[count, value]| std::iter::repeat_n(value, count as usize))
}
