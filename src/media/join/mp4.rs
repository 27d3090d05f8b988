//! Fragmented MP4. A decoder starts on `ftyp` and `moov`, and then a fragment that begins with a sync sample.

use bytes::Bytes;

use super::timeline::{Demuxer, MAX_UNIT, Stop, Timeline, big_endian};
use crate::media::worker::bmff::boxes::{BoxReader, after_times, atoms, find, track_id, track_of};

const BASE_DATA_OFFSET: u32 = 1;
const NON_SYNC: u32 = 0x1_0000;

#[derive(Default)]
pub struct Mp4 {
    ftyp: Vec<u8>,
    header: Bytes,
    track: Option<Track>,
}

/// The video, or else the first track.
struct Track {
    id: u32,
    timescale: u32,
    default_duration: u32,
    default_flags: u32,
}

impl Demuxer for Mp4 {
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop> {
        let start = bytes.get(..16).ok_or(Stop::Incomplete)?;
        let len = match big_endian(&start[..4]) {
            1 => big_endian(&start[8..]),
            len => len,
        };
        let whole = || bytes.get(..usize::try_from(len).unwrap_or(usize::MAX)).ok_or(Stop::Incomplete);
        match (&start[4..8], &self.track) {
            // These are a segment, which has no header, and a file with its index at the end.
            (b"styp" | b"moof" | b"mdat", None) => return Err(Stop::Finite),
            _ if len < 8 => return Err(Stop::Unreadable),
            (b"ftyp", _) => self.ftyp = whole()?.to_vec(),
            (b"moov", _) => {
                // Only a file has an index so large that it cannot be read whole.
                let moov = whole().map_err(|stop| if len > MAX_UNIT as u64 { Stop::Finite } else { stop })?;
                self.track = Some(Track::of(moov).ok_or(Stop::Finite)?);
                self.header = [&self.ftyp, moov].concat().into();
            }
            (b"moof", Some(track)) => {
                let trafs = atoms(&whole()?[8..]).filter(|atom| atom.kind == *b"traf");
                if let Some((end, can_start)) = trafs.filter_map(|traf| track.fragment(traf.body)).next() {
                    timeline.note_timestamp(end);
                    if can_start {
                        timeline.note_point(offset, &self.header);
                    }
                }
            }
            _ => {}
        }
        Ok(len)
    }
}

/// The next word if `flags` has `flag`, or else `default`.
fn optional(reader: &mut BoxReader, flags: u32, flag: u32, default: u32) -> Option<u32> {
    if flags & flag != 0 { reader.u32() } else { Some(default) }
}

impl Track {
    /// `None` if the movie is not fragmented.
    fn of(moov: &[u8]) -> Option<Track> {
        let moov = find(moov, &[b"moov"])?;
        let trak = track_of(moov, b"vide").or_else(|| find(moov, &[b"trak"]))?;
        let id = track_id(trak)?;
        let timescale = find(trak, &[b"mdia", b"mdhd"]).and_then(after_times).filter(|&scale| scale > 0)?;
        atoms(find(moov, &[b"mvex"])?).filter(|atom| atom.kind == *b"trex").find_map(|trex| {
            let mut r = BoxReader(trex.body);
            let [_, track, _, duration, _, flags] = [(); 6].map(|()| r.u32());
            (track? == id).then_some(Track {
                id,
                timescale,
                default_duration: duration?,
                default_flags: flags?,
            })
        })
    }

    /// If `traf` is of this track, the second at which its first run ends, and whether a decoder can start on it.
    fn fragment(&self, traf: &[u8]) -> Option<(f64, bool)> {
        let mut r = BoxReader(find(traf, &[b"tfhd"])?);
        let (_, present) = r.version_and_flags()?;
        r.u32().filter(|&id| id == self.id)?;
        // An offset from the stream's first byte would be wrong for a viewer who has missed some.
        let is_relative = present & BASE_DATA_OFFSET == 0;
        if !is_relative {
            r.u64()?;
        }
        let defaults = [(0x2, 0), (0x8, self.default_duration), (0x10, 0), (0x20, self.default_flags)];
        let [_, duration, _, flags] =
            defaults.map(|(flag, default)| optional(&mut r, present, flag, default));

        let mut r = BoxReader(find(traf, &[b"tfdt"])?);
        let start = r.version_and_flags().and_then(|(version, _)| r.time(version))?;

        let mut r = BoxReader(find(traf, &[b"trun"])?);
        let ((_, present), count) = (r.version_and_flags()?, r.u32()?);
        optional(&mut r, present, 0x1, 0)?;
        let first_flags = optional(&mut r, present, 0x4, flags?)?;
        let fields = [(0x100, duration?), (0x200, 0), (0x400, first_flags), (0x800, 0)];
        let mut sample = || fields.map(|(flag, default)| optional(&mut r, present, flag, default));
        let [first_duration, _, first_flags, _] = sample();
        let others = match present & 0x100 {
            0 => u64::from(count.saturating_sub(1)) * u64::from(duration?),
            _ => (1..count).map_while(|_| sample()[0]).map(u64::from).sum(),
        };
        let end = start as f64 + f64::from(first_duration?) + others as f64;
        Some((end / f64::from(self.timescale), is_relative && first_flags? & NON_SYNC == 0))
    }
}
