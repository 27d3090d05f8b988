//! MPEG-TS. A decoder starts on the latest PAT and PMT, and then a key frame of the first program.

use bytes::Bytes;

use super::timeline::{Demuxer, JoinPoint, Stop, Timeline};
use crate::media::mpegts::TICKS;
use crate::media::mpegts::packet::{self, LEN, SYNC, TsPacket};
use crate::media::mpegts::pes::PesHeader;
use crate::media::worker::ts_tables::{first_section, streams};

pub const PACKET: usize = LEN;
/// So many sync bytes in step do not come about by chance.
const RUN: usize = 5;
/// The longest section, of 1,024 bytes, fits in this many packets.
const SECTION_PACKETS: usize = 7;
/// A frame's first slice follows its parameter sets and SEI within this many bytes.
const FRAME_START: usize = 4096;
const PAT_PID: u16 = 0;

#[derive(Clone, Copy, PartialEq)]
enum Codec {
    H264,
    Hevc,
    Mpeg2,
    /// Only the random access indicator shows its key frames.
    OtherVideo,
    Audio,
}

#[derive(Default)]
pub struct TransportStream {
    pat: Table,
    pmt: Table,
    pmt_pid: Option<u16>,
    /// The video, or else the first stream.
    main: Option<(u16, Codec)>,
    frame: Option<FrameStart>,
    /// Whether parameter sets have been seen, so that a key frame without them is of no use.
    has_parameter_sets: bool,
    is_in_sync: bool,
}

#[derive(Default)]
struct Table {
    arriving: Vec<[u8; LEN]>,
    whole: Vec<[u8; LEN]>,
}

/// A frame that may yet turn out to be a key frame.
struct FrameStart {
    point: JoinPoint,
    is_random_access: bool,
    payload: Vec<u8>,
}

pub fn is_in_sync(bytes: &[u8]) -> Result<bool, Stop> {
    for number in 0..RUN {
        if *bytes.get(number * LEN).ok_or(Stop::Incomplete)? != SYNC {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Demuxer for TransportStream {
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop> {
        let packet = TsPacket(bytes.first_chunk().ok_or(Stop::Incomplete)?);
        self.is_in_sync = if self.is_in_sync { packet.0[0] == SYNC } else { is_in_sync(bytes)? };
        if !self.is_in_sync {
            return Ok(1);
        }
        match (packet.pid(), self.main) {
            (PAT_PID, _) => self.pmt_pid = self.pat.add(packet).and_then(first_pmt_pid).or(self.pmt_pid),
            (pid, _) if Some(pid) == self.pmt_pid => {
                self.main = self.pmt.add(packet).and_then(main_stream).or(self.main)
            }
            (pid, Some((main, codec))) if pid == main => self.read_main(packet, codec, offset, timeline),
            _ => {}
        }
        Ok(LEN as u64)
    }
}

impl TransportStream {
    fn read_main(&mut self, packet: TsPacket, codec: Codec, offset: u64, timeline: &mut Timeline) {
        let mut payload = if packet.is_scrambled() { &[] } else { packet.payload() };
        if packet.starts_unit() {
            self.judge_frame(codec, true, timeline);
            if let Some(header) = PesHeader::parse([payload].into_iter()) {
                header.times(None).inspect(|(_, dts)| timeline.note_timestamp(*dts as f64 / TICKS as f64));
                payload = payload.get(header.len..).unwrap_or_default();
            }
            let header = Bytes::from([self.pat.whole.as_flattened(), self.pmt.whole.as_flattened()].concat());
            self.frame = Some(FrameStart {
                point: JoinPoint { offset, header, stride: Some(LEN as u64) },
                is_random_access: packet.is_random_access(),
                payload: Vec::new(),
            });
        }
        if let Some(frame) = &mut self.frame {
            frame.payload.extend_from_slice(payload);
            let is_enough = frame.payload.len() > FRAME_START;
            self.judge_frame(codec, is_enough, timeline);
        }
    }

    /// Decides at the frame's first slice, or when no more of it will be read.
    fn judge_frame(&mut self, codec: Codec, is_last_chance: bool, timeline: &mut Timeline) {
        let Some(frame) = &self.frame else { return };
        let mut codes =
            frame.payload.windows(4).filter(|bytes| bytes[..3] == [0, 0, 1]).map(|bytes| bytes[3]);
        let mut has_sets = false;
        let is_intra = match codec {
            Codec::Audio => Some(true),
            Codec::OtherVideo => Some(false),
            // A sequence header comes only before an I picture.
            Codec::Mpeg2 => codes.find(|code| matches!(code, 0 | 0xb3)).map(|code| code == 0xb3),
            // The NAL unit types are: 7 an SPS, 1 to 5 slices, and 5 those of an IDR picture.
            Codec::H264 => codes.map(|code| code & 31).find_map(|nal| {
                has_sets |= nal == 7;
                (1..=5).contains(&nal).then_some(nal == 5)
            }),
            // Here 33 is an SPS, those below 32 are slices, and from 16 on those of an IRAP picture.
            Codec::Hevc => codes.map(|code| code >> 1 & 63).find_map(|nal| {
                has_sets |= nal == 33;
                (nal < 32).then_some(nal >= 16)
            }),
        };
        self.has_parameter_sets |= has_sets;
        let is_key =
            (frame.is_random_access || is_intra == Some(true)) && has_sets == self.has_parameter_sets;
        if let Some(frame) = self.frame.take_if(|_| is_intra.is_some() || is_last_chance).filter(|_| is_key) {
            timeline.latest = Some(frame.point);
        }
    }
}

impl Table {
    /// Returns the section that this packet completes.
    fn add(&mut self, packet: TsPacket) -> Option<Vec<u8>> {
        if packet.starts_unit() || self.arriving.len() == SECTION_PACKETS {
            self.arriving.clear();
        }
        self.arriving.push(*packet.0);
        let section = first_section(&self.arriving.iter().map(TsPacket).collect::<Vec<_>>(), packet.pid())?;
        self.whole = std::mem::take(&mut self.arriving);
        Some(section)
    }
}

fn first_pmt_pid(pat: Vec<u8>) -> Option<u16> {
    // Program 0 is network information.
    let program = pat.get(8..)?.as_chunks::<4>().0.iter().find(|entry| entry[..2] != [0, 0])?;
    Some(packet::pid(program[2], program[3]))
}

fn main_stream(pmt: Vec<u8>) -> Option<(u16, Codec)> {
    let codec = |stream_type| match stream_type {
        0x01 | 0x02 => Some(Codec::Mpeg2),
        0x1b => Some(Codec::H264),
        0x24 => Some(Codec::Hevc),
        // These are MPEG-4 part 2, VVC, AVS, Dirac and VC-1.
        0x10 | 0x33 | 0x42 | 0xd1 | 0xea => Some(Codec::OtherVideo),
        _ => None,
    };
    let video = streams(&pmt).find_map(|stream| Some((stream.pid, codec(stream.kind)?)));
    video.or_else(|| Some((streams(&pmt).next()?.pid, Codec::Audio)))
}
