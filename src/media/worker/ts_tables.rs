//! The program tables: which stream is the video, and saying that it is now H.264.

use std::ops::Range;

use gstreamer as gst;

use crate::media::mpegts::packet::{self, LEN, TsPacket};
use crate::media::protocol::{Failure, encrypted, no_video};

const PAT_PID: u16 = 0;
const PMT_TABLE: u8 = 2;
const H264: u8 = 0x1b;
const SAMPLE_AES_H264: u8 = 0xdb;
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);
const CRC_LEN: usize = 4;

/// The first program. HLS allows no more than one.
pub struct Program {
    pmt_pid: u16,
    pub video_pid: u16,
    pub caps: gst::Caps,
}

impl Program {
    pub fn find(packets: &[TsPacket]) -> Result<Self, Failure> {
        let missing = || Failure::Unusable("the segment has no program tables".into());
        let (pmt_pid, pmt) = first_program(packets).ok_or_else(missing)?;
        if streams(&pmt).any(|stream| stream.kind == SAMPLE_AES_H264) {
            return Err(encrypted());
        }
        let video = streams(&pmt).find_map(|stream| Some((stream.pid, video_caps(stream.kind)?)));
        let (video_pid, caps) = video.ok_or_else(no_video)?;
        Ok(Program { pmt_pid, video_pid, caps })
    }

    /// Rewrites each program map in its own packets, so that their continuity counters hold.
    pub fn declare_h264<'a>(&self, packets: impl Iterator<Item = &'a mut [u8; LEN]>) {
        let mut packets: Vec<_> = packets.filter(|packet| TsPacket(packet).pid() == self.pmt_pid).collect();
        for run in packets.chunk_by_mut(|_, next| !TsPacket(next).starts_unit()) {
            let payload: Vec<u8> =
                run.iter().flat_map(|packet| TsPacket(packet).payload()).copied().collect();
            let Some(pmt) = section(&payload).and_then(|pmt| self.with_h264(pmt)) else { continue };
            let mut bytes = [0].into_iter().chain(pmt);
            for packet in run {
                let start = LEN - TsPacket(packet).payload().len();
                packet[start..].fill_with(|| bytes.next().unwrap_or(0xff));
            }
        }
    }

    /// The video's descriptors go: they describe the old coding.
    fn with_h264(&self, pmt: &[u8]) -> Option<Vec<u8>> {
        let video = streams(pmt).find(|stream| stream.pid == self.video_pid)?;
        let [high, low] = video.pid.to_be_bytes();
        let mut pmt = pmt.to_vec();
        pmt.splice(video.place, [H264, 0xe0 | high, low, 0xf0, 0]);
        let [high, low] = ((pmt.len() + CRC_LEN - 3) as u16).to_be_bytes();
        pmt[1..3].copy_from_slice(&[0xb0 | high, low]);
        pmt.extend(CRC.checksum(&pmt).to_be_bytes());
        Some(pmt)
    }
}

/// The PID and the section of the first program's map.
pub fn first_program(packets: &[TsPacket]) -> Option<(u16, Vec<u8>)> {
    let pat = first_section(packets, PAT_PID)?;
    // Program 0 is network information.
    let &[_, _, high, low] = pat.get(8..)?.as_chunks::<4>().0.iter().find(|entry| entry[..2] != [0, 0])?;
    let pid = packet::pid(high, low);
    Some((pid, first_section(packets, pid)?))
}

fn video_caps(kind: u8) -> Option<gst::Caps> {
    let annex_b =
        |name| gst::Caps::builder(name).field("stream-format", "byte-stream").field("alignment", "au");
    let mpeg = |version: i32| {
        gst::Caps::builder("video/mpeg").field("mpegversion", version).field("systemstream", false)
    };
    match kind {
        0x01 | 0x02 => Some(mpeg(2).build()),
        0x10 => Some(mpeg(4).build()),
        H264 => Some(annex_b("video/x-h264").build()),
        0x24 => Some(annex_b("video/x-h265").build()),
        _ => None,
    }
}

pub fn first_section(packets: &[TsPacket], pid: u16) -> Option<Vec<u8>> {
    let packets: Vec<_> = packets.iter().filter(|packet| packet.pid() == pid).collect();
    packets.chunk_by(|_, next| !next.starts_unit()).find_map(|run| {
        let payload: Vec<u8> = run.iter().flat_map(|packet| packet.payload()).copied().collect();
        section(&payload).map(<[u8]>::to_vec)
    })
}

/// The section that a payload points to, without its checksum. `None` if it is damaged.
fn section(payload: &[u8]) -> Option<&[u8]> {
    let bytes = payload.get(1 + usize::from(*payload.first()?)..)?;
    let whole = bytes.get(..3 + length_at(bytes, 1)?)?;
    whole.get(..whole.len().checked_sub(CRC_LEN)?).filter(|_| CRC.checksum(whole) == 0)
}

/// A 12-bit length.
fn length_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(usize::from(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?) & 0xfff))
}

pub struct PmtEntry {
    pub kind: u8,
    pub pid: u16,
    pub place: Range<usize>,
}

pub fn streams(pmt: &[u8]) -> impl Iterator<Item = PmtEntry> {
    let mut next = length_at(pmt, 10).filter(|_| pmt[0] == PMT_TABLE).map(|descriptors| 12 + descriptors);
    std::iter::from_fn(move || {
        let place = next?..next? + 5 + length_at(pmt, next? + 3)?;
        let &[kind, high, low, ..] = pmt.get(place.clone())? else { return None };
        next = Some(place.end);
        Some(PmtEntry { kind, pid: packet::pid(high, low), place })
    })
}
