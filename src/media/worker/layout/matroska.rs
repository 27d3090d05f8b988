//! The layout of a Matroska or WebM file, from the headers of its blocks.

use std::ops::Range;

use super::timeline::{Layout, Packet};
use crate::media::worker::channel::progress;
use crate::media::worker::input::{Input, OpenExtent};

pub mod id {
    pub const EBML: u64 = 0x1a45_dfa3;
    pub const SEGMENT: u64 = 0x1853_8067;
    pub const INFO: u64 = 0x1549_a966;
    pub const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
    pub const TRACKS: u64 = 0x1654_ae6b;
    pub const TRACK_ENTRY: u64 = 0xae;
    pub const TRACK_NUMBER: u64 = 0xd7;
    pub const TRACK_TYPE: u64 = 0x83;
    pub const FLAG_ENABLED: u64 = 0xb9;
    pub const FLAG_DEFAULT: u64 = 0x88;
    pub const FLAG_VISUAL_IMPAIRED: u64 = 0x55ac;
    pub const FLAG_COMMENTARY: u64 = 0x55af;
    pub const CODEC: u64 = 0x86;
    pub const NAME: u64 = 0x536e;
    pub const LANGUAGE: u64 = 0x22_b59c;
    pub const VIDEO: u64 = 0xe0;
    pub const STEREO_MODE: u64 = 0x53b8;
    pub const PROJECTION: u64 = 0x7670;
    pub const PROJECTION_TYPE: u64 = 0x7671;
    pub const PROJECTION_PRIVATE: u64 = 0x7672;
    pub const POSE_YAW: u64 = 0x7673;
    pub const POSE_PITCH: u64 = 0x7674;
    pub const POSE_ROLL: u64 = 0x7675;
    pub const CLUSTER: u64 = 0x1f43_b675;
    pub const TIMESTAMP: u64 = 0xe7;
    pub const SIMPLE_BLOCK: u64 = 0xa3;
    pub const BLOCK_GROUP: u64 = 0xa0;
    pub const BLOCK: u64 = 0xa1;
    pub const REFERENCE_BLOCK: u64 = 0xfb;
}

/// Holds an element's header and a number or a block's header after it.
pub const PEEK: u64 = 24;
const KEY_FRAME: u8 = 0x80;

#[derive(Default)]
struct ClusterWalk {
    /// Nanoseconds in a tick.
    scale: i64,
    /// Each track's number and type.
    tracks: Vec<(u64, u64)>,
    /// The present cluster's place and time.
    cluster: (u64, i64),
    /// From the first cluster to the last block.
    media: Option<Range<u64>>,
    /// The time of the first block, from which the decoder counts.
    start: Option<i64>,
    /// Video and audio.
    packets: [Vec<Packet>; 2],
    last_block_was_video: bool,
}

pub fn read(file: &OpenExtent) -> Option<Layout> {
    let (mut walk, mut at) = (ClusterWalk { scale: 1_000_000, ..ClusterWalk::default() }, 0);
    // Elements are entered or skipped but never left, so their lengths need not be stated.
    while let Some(next) =
        file.read(at..file.len.min(at.saturating_add(PEEK)), PEEK).and_then(|bytes| walk.step(at, &bytes))
    {
        at = next;
        progress();
    }
    let media = walk.media?;
    Some(Layout::new(vec![0..media.start, media.end..file.len], walk.packets, file.len))
}

impl ClusterWalk {
    /// Takes in the element that `bytes` begin with, and returns where the next one is.
    fn step(&mut self, at: u64, bytes: &[u8]) -> Option<u64> {
        let mut body = bytes;
        let (id, len) = element_head(&mut body)?;
        let start = at + (bytes.len() - body.len()) as u64;
        let end = start.checked_add(len)?;
        let number =
            || body.iter().take(len.min(8) as usize).fold(0, |number, &byte| number << 8 | u64::from(byte));
        match id {
            _ if at == 0 && id != id::EBML => return None,
            id::SEGMENT | id::INFO | id::TRACKS | id::BLOCK_GROUP => return Some(start),
            id::TRACK_ENTRY => {
                self.tracks.push((0, 0));
                return Some(start);
            }
            id::CLUSTER => {
                self.cluster.0 = at;
                self.media.get_or_insert(at..at);
                return Some(start);
            }
            id::TIMESTAMP_SCALE => self.scale = number().try_into().ok()?,
            id::TRACK_NUMBER => self.tracks.last_mut()?.0 = number(),
            id::TRACK_TYPE => self.tracks.last_mut()?.1 = number(),
            id::TIMESTAMP => self.cluster.1 = number().try_into().ok()?,
            id::SIMPLE_BLOCK | id::BLOCK => self.block(body, end, id == id::BLOCK)?,
            id::REFERENCE_BLOCK if self.last_block_was_video => self.packets[0].last_mut()?.sync = false,
            _ => {}
        }
        Some(end)
    }

    /// A block in a group is a key frame unless a reference follows it.
    fn block(&mut self, mut body: &[u8], end: u64, in_group: bool) -> Option<()> {
        let (track, _) = marked(&mut body)?;
        let &[high, low, flags] = body.first_chunk()?;
        self.media.as_mut()?.end = end;
        let first_of = |kind| self.tracks.iter().find(|(_, other)| *other == kind).map(|(number, _)| *number);
        // Those are the types of video and audio.
        let stream = [1, 2].into_iter().position(|kind| first_of(kind) == Some(track));
        self.last_block_was_video = stream == Some(0);
        if let Some(stream) = stream {
            let time = self
                .cluster
                .1
                .saturating_add(i16::from_be_bytes([high, low]).into())
                .saturating_mul(self.scale);
            let time = time.saturating_sub(*self.start.get_or_insert(time.max(0)));
            // Players seek to a cluster, and read on from there.
            self.packets[stream].push(Packet {
                time,
                bytes: self.cluster.0..end,
                sync: in_group || flags & KEY_FRAME != 0,
            });
        }
        Some(())
    }
}

/// Takes an element's id and length.
pub fn element_head(bytes: &mut &[u8]) -> Option<(u64, u64)> {
    let ((id, marker), (len, _)) = (marked(bytes)?, marked(bytes)?);
    Some((id | marker, len))
}

/// Takes a number whose first set bit marks its length. Returns it without that bit, and the bit.
fn marked(bytes: &mut &[u8]) -> Option<(u64, u64)> {
    let len = Some(bytes.first()?.leading_zeros() + 1).filter(|len| *len <= 8)?;
    let number =
        bytes.split_off(..len as usize)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    let marker = 1 << (7 * len);
    Some((number ^ marker, marker))
}
