//! WebM and Matroska. A decoder starts on all that precedes the first cluster, and then a cluster whose video
//! begins with a key frame.

use bytes::Bytes;

use super::timeline::{Demuxer, Stop, Timeline, big_endian, extend};

const EBML: u64 = 0x1a45_dfa3;
const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const TRACKS: u64 = 0x1654_ae6b;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_NUMBER: u64 = 0xd7;
const TRACK_TYPE: u64 = 0x83;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const VIDEO_TYPE: u64 = 1;
const KEY_FRAME: u8 = 0x80;
/// The timestamp scale of a segment that states none, in nanoseconds.
const MILLISECOND: u64 = 1_000_000;

#[derive(Default)]
pub struct WebM {
    /// The header, until the first cluster comes.
    arriving: Vec<u8>,
    header: Option<Bytes>,
    scale: Option<u64>,
    /// The number and type of the track entry that is being read.
    entry: (Option<u64>, Option<u64>),
    video: Option<u64>,
    /// Where the cluster begins, until its first block of video has been seen.
    cluster: Option<u64>,
    cluster_time: u64,
}

impl Demuxer for WebM {
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop> {
        let id_len = vint(bytes)?.1;
        let (size, size_len) = vint(&bytes[id_len..])?;
        let (id, head) = (big_endian(&bytes[..id_len]), id_len + size_len);
        let is_entered = matches!(id, SEGMENT | INFO | TRACKS | TRACK_ENTRY | CLUSTER | BLOCK_GROUP);
        let len = head as u64 + if is_entered { 0 } else { size };
        let whole = || bytes.get(..usize::try_from(len).unwrap_or(usize::MAX)).ok_or(Stop::Incomplete);
        let number = || Ok(big_endian(&whole()?[head..]));
        match id {
            EBML => *self = WebM::default(),
            // A size of all ones is unknown.
            SEGMENT if size != (1 << (7 * size_len)) - 1 => return Err(Stop::Finite),
            TIMESTAMP_SCALE => self.scale = Some(number()?),
            TRACK_ENTRY => self.entry = (None, None),
            TRACK_NUMBER => self.entry.0 = Some(number()?),
            TRACK_TYPE => self.entry.1 = Some(number()?),
            CLUSTER => {
                self.header.get_or_insert_with(|| std::mem::take(&mut self.arriving).into());
                self.cluster = Some(offset);
            }
            TIMESTAMP => self.cluster_time = number()?,
            SIMPLE_BLOCK | BLOCK => self.read_block(&bytes[head..], timeline)?,
            _ => {}
        }
        if self.header.is_none() {
            self.video = self.video.or(self.entry.0.filter(|_| self.entry.1 == Some(VIDEO_TYPE)));
            extend(&mut self.arriving, whole()?)?;
        }
        Ok(len)
    }
}

impl WebM {
    /// A block in a group has no flag for key frames, and so counts as none.
    fn read_block(&mut self, bytes: &[u8], timeline: &mut Timeline) -> Result<(), Stop> {
        let (track, len) = vint(bytes)?;
        let &[high, low, flags] = bytes[len..].first_chunk().ok_or(Stop::Incomplete)?;
        if self.video.is_none_or(|video| video == track) {
            let ticks = self.cluster_time as f64 + f64::from(i16::from_be_bytes([high, low]));
            timeline.note_timestamp(ticks * self.scale.unwrap_or(MILLISECOND) as f64 / 1e9);
            if let (Some(cluster), Some(header), KEY_FRAME) =
                (self.cluster.take(), &self.header, flags & KEY_FRAME)
            {
                timeline.note_point(cluster, header);
            }
        }
        Ok(())
    }
}

/// The value and the length of a variable-size integer.
fn vint(bytes: &[u8]) -> Result<(u64, usize), Stop> {
    let len = bytes.first().ok_or(Stop::Incomplete)?.leading_zeros() as usize + 1;
    if len > 8 {
        return Err(Stop::Unreadable);
    }
    Ok((big_endian(bytes.get(..len).ok_or(Stop::Incomplete)?) & ((1 << (7 * len)) - 1), len))
}
