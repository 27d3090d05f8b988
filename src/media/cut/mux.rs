//! A version as MPEG-TS, and moving a piece of one to its time in a programme.

use std::io::{self, Read};

use super::{BEAT, BEAT_PACKETS, FRAME_RATE, Piece};
use crate::media::encoder::Video;
use crate::media::quirks::REORDER_DEPTH;
use crate::media::segment::ts::packet::{LEN, Packet, Packetizer, Pcr, SYNC, Unit};
use crate::media::segment::ts::pes::{self, FIXED_LEN, STAMP_LEN};
use crate::media::track::{NANOS, rescale};
use crate::media::{h264, worker};

const TICKS: i64 = 90_000;
const FRAME_TICKS: i64 = TICKS / FRAME_RATE as i64;
/// The first picture's time, which leaves room for decoding to begin before it.
const ORIGIN: i64 = TICKS;
/// How far the clock runs behind the decoding times.
const BUFFERING: i64 = TICKS / 2;
const VIDEO_PID: u16 = 0x100;
const AUDIO_PID: u16 = 0x101;
/// One program, whose map has PID 0x1000.
const PAT: [u8; 12] = [0, 0xb0, 13, 0, 1, 0xc1, 0, 0, 0, 1, 0xf0, 0];
/// The clock comes with the video, which is H.264; the sound is AAC in ADTS.
const PMT: [u8; 22] =
    [2, 0xb0, 23, 0, 1, 0xc1, 0, 0, 0xe1, 0, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0, 0x0f, 0xe1, 1, 0xf0, 0];
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// Hands `out` one piece for each key frame. Each has its own tables, and whole turns of the counters.
pub fn write<'a>(
    mut video: Video,
    mut sound: impl Iterator<Item = &'a [u8]>,
    mut out: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<Vec<Piece>> {
    let (mut reader, mut pieces, mut first) = (video.track.reader()?, Vec::new(), 0);
    for samples in video.track.samples.chunk_by(|_, next| !next.key) {
        let frames = first..first + samples.len();
        let mut pictures = Vec::new();
        for (number, sample) in frames.clone().zip(samples) {
            let mut slices = vec![0; sample.len as usize];
            reader.read_exact(&mut slices)?;
            let dts = ORIGIN + (number as i64 - REORDER_DEPTH as i64) * FRAME_TICKS;
            let mut bytes = pes::header(ORIGIN + rescale(sample.time, NANOS, TICKS), dts);
            h264::to_annex_b(&slices, sample.key.then_some(&video.sets), &mut bytes);
            pictures.push(Unit { bytes, key: sample.key, pcr: Some(write_clock(dts - BUFFERING)) });
        }
        let beats = frames.clone().filter(|number| number.is_multiple_of(BEAT));
        let beats = beats.map(|number| beat(ORIGIN + number as i64 * FRAME_TICKS, &mut sound)).collect();
        let (mut pictures, mut beats) =
            (Packetizer::new(VIDEO_PID, pictures), Packetizer::new(AUDIO_PID, beats));
        let mut piece = [table(0, &PAT), table(0x1000, &PMT)].concat();
        for number in frames.clone() {
            pictures.write_next(&mut piece);
            if number.is_multiple_of(BEAT) {
                beats.write_next(&mut piece);
            }
        }
        out(&piece)?;
        pieces.push(Piece { millis: (frames.len() * 1000 / FRAME_RATE) as u32, bytes: piece.len() as u32 });
        first = frames.end;
        worker::progress();
    }
    Ok(pieces)
}

fn table(pid: u16, section: &[u8]) -> Vec<u8> {
    let [high, low] = pid.to_be_bytes();
    let mut packet =
        [&[SYNC, 0x40 | high, low, 0x10, 0], section, &CRC.checksum(section).to_be_bytes()].concat();
    packet.resize(LEN, 0xff);
    packet
}

/// A beat's sound as one PES packet.
fn beat<'a>(time: i64, sound: &mut impl Iterator<Item = &'a [u8]>) -> Unit {
    const AUDIO_STREAM: u8 = 0xc0;
    let mut bytes = pes::header(time, time);
    for packet in sound.take(BEAT_PACKETS) {
        // ADTS for low-complexity AAC at 32 kHz in one channel, with the length in 13 bits.
        let len = packet.len() + 7;
        bytes.extend([
            0xff,
            0xf1,
            0x54,
            0x40 | (len >> 11) as u8,
            (len >> 3) as u8,
            (len << 5) as u8 | 0x1f,
            0xfc,
        ]);
        bytes.extend(packet);
    }
    let [high, low] = ((bytes.len() - 6) as u16).to_be_bytes();
    bytes[3..6].copy_from_slice(&[AUDIO_STREAM, high, low]);
    Unit { bytes, key: false, pcr: None }
}

fn write_clock(ticks: i64) -> Pcr {
    let [_, _, clock @ ..] = (ticks << 15 | 0x7e00).to_be_bytes();
    clock
}

fn read_clock([a, b, c, d, e, f]: Pcr) -> i64 {
    i64::from_be_bytes([0, 0, a, b, c, d, e, f]) >> 15
}

/// Makes all the times in a piece later, and makes it the programme's `number`th.
pub fn delay(piece: &mut [u8], millis: u32, number: u32) {
    let ticks = i64::from(millis) * TICKS / 1000;
    for packet in piece.as_chunks_mut::<LEN>().0.iter_mut().filter(|packet| packet[0] == SYNC) {
        if let Some(clock) = Packet(packet).pcr() {
            packet[6..12].copy_from_slice(&write_clock(read_clock(clock) + ticks));
        }
        if ![VIDEO_PID, AUDIO_PID].contains(&Packet(packet).pid()) {
            // Each table comes once in a piece, so this keeps its counter running.
            packet[3] = packet[3] & 0xf0 | (number & 0x0f) as u8;
        } else if Packet(packet).starts_unit() {
            let start = LEN - Packet(packet).payload().len();
            let Some((fixed, stamps)) = packet[start..].split_at_mut_checked(FIXED_LEN) else { continue };
            for stamp in
                stamps.as_chunks_mut::<STAMP_LEN>().0.iter_mut().take((fixed[7] >> 6).count_ones() as usize)
            {
                *stamp = pes::write_stamp(stamp[0] >> 4, pes::read_stamp(stamp) + ticks);
            }
        }
    }
}
