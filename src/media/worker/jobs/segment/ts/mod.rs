//! MPEG-TS segments (ISO 13818-1). Packets of every stream but the video are copied as they are.

use gstreamer as gst;

use super::container::SegmentContainer;
use super::recode::Recoded;
use super::stream::{CodedFrame, CodedStream};
use crate::media::mpegts::packet::{self, LEN, PAYLOAD, Packetizer, Pcr, TsPacket};
use crate::media::mpegts::pes;
use crate::media::protocol::{Failure, encrypted};
use crate::media::worker::h264;
use crate::media::worker::ts_tables::Program;

const TIMESCALE: u32 = 90_000;
const NULL_PID: u16 = 0x1fff;

/// What a layer holds, in order.
enum TsItem {
    Copy([u8; LEN]),
    /// The next video frame, and the clock reference that came with it.
    Frame(Option<Pcr>),
    /// A clock reference from elsewhere in the video's packets.
    Clock(Pcr),
}

pub struct TsSegment {
    items: Vec<TsItem>,
    video_pid: u16,
    video: CodedStream,
}

impl TsSegment {
    pub fn parse(bytes: &[u8]) -> Result<Self, Failure> {
        let packets: Vec<_> = packet::split(bytes).collect();
        let program = Program::find(&packets)?;
        let (mut items, mut frames) = (Vec::new(), Vec::<CodedFrame<Vec<u8>>>::new());
        for (at, packet) in packets.iter().enumerate() {
            if packet.pid() != program.video_pid {
                if packet.pid() != NULL_PID {
                    items.push(TsItem::Copy(*packet.0));
                }
                continue;
            }
            if packet.is_scrambled() {
                return Err(encrypted());
            }
            let same_stream = packets[at..].iter().filter(|other| other.pid() == program.video_pid);
            let header = packet
                .starts_unit()
                .then(|| pes::PesHeader::parse(same_stream.map(TsPacket::payload)))
                .flatten();
            match header.as_ref().and_then(|header| header.times(frames.last().map(|frame| frame.dts))) {
                Some((pts, dts)) => {
                    frames.push(CodedFrame { pts, dts, bytes: Vec::new() });
                    items.push(TsItem::Frame(packet.pcr()));
                }
                None => items.extend(packet.pcr().map(TsItem::Clock)),
            }
            if let Some(frame) = frames.last_mut() {
                frame.bytes.extend(
                    packet.payload().get(header.map_or(0, |header| header.len)..).unwrap_or_default(),
                );
            }
        }
        program.declare_h264(items.iter_mut().filter_map(|item| match item {
            TsItem::Copy(packet) => Some(packet),
            _ => None,
        }));
        let wrap = |CodedFrame { pts, dts, bytes }| CodedFrame {
            pts,
            dts,
            bytes: gst::Buffer::from_mut_slice(bytes),
        };
        let frames = frames.into_iter().map(wrap).collect();
        let video = CodedStream { caps: program.caps, timescale: TIMESCALE, frames, in_band: true };
        Ok(TsSegment { items, video_pid: program.video_pid, video })
    }
}

impl SegmentContainer for TsSegment {
    const EXTENSION: &'static str = "ts";

    fn video(&self) -> &CodedStream {
        &self.video
    }

    fn overhead(&self) -> usize {
        // A frame brings a PES header, and on average leaves half a packet empty.
        const FRAME: usize = 30 + PAYLOAD / 2;
        let items: usize =
            self.items.iter().map(|item| if matches!(item, TsItem::Frame(_)) { FRAME } else { LEN }).sum();
        items + packet::COUNTER_PERIOD / 2 * LEN + self.video.bytes() / 4 * (LEN - PAYLOAD) / PAYLOAD
    }

    fn rebuild(&self, video: &Recoded) -> Result<[Vec<u8>; 2], Failure> {
        let clocks = self.items.iter().filter_map(|item| match item {
            TsItem::Frame(pcr) => Some(*pcr),
            _ => None,
        });
        let unit = |(frame, pcr): (&CodedFrame<super::recode::RecodedFrame>, _)| {
            let mut bytes = pes::header(frame.pts, frame.dts);
            h264::to_annex_b(&frame.bytes.slices, frame.bytes.key.then_some(&video.sets), &mut bytes);
            packet::PesUnit { bytes, key: frame.bytes.key, pcr }
        };
        let mut packetizer =
            Packetizer::new(self.video_pid, video.frames.iter().zip(clocks).map(unit).collect());
        let mut out = Vec::new();
        for item in &self.items {
            match item {
                TsItem::Copy(packet) => out.extend(packet),
                TsItem::Frame(_) => packetizer.write_next(&mut out),
                TsItem::Clock(pcr) => packetizer.write_clock(*pcr, &mut out),
            }
        }
        Ok([Vec::new(), out])
    }
}
