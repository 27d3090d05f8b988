//! A version as MPEG-TS, and moving a piece of one to its time in a programme.

use std::io::{self, Read};

use crate::media::mpegts::packet::{LEN, Packetizer, PesUnit, SYNC};
use crate::media::mpegts::{AUDIO_PID, TICKS, VIDEO_PID, pes, write_clock};
use crate::media::protocol::{BEAT, BEAT_PACKETS, FRAME_RATE, Piece};
use crate::media::worker::channel::progress;
use crate::media::worker::encoder::EncodedVideo;
use crate::media::worker::h264;
use crate::media::worker::quirks::REORDER_DEPTH;
use crate::media::worker::track::{NANOS, rescale};

const FRAME_TICKS: i64 = TICKS / FRAME_RATE as i64;
/// The first picture's time, which leaves room for decoding to begin before it.
const ORIGIN: i64 = TICKS;
/// How far the clock runs behind the decoding times.
const BUFFERING: i64 = TICKS / 2;
/// One program, whose map has PID 0x1000.
const PAT: [u8; 12] = [0, 0xb0, 13, 0, 1, 0xc1, 0, 0, 0, 1, 0xf0, 0];
/// The clock comes with the video, which is H.264; the sound is AAC in ADTS.
const PMT: [u8; 22] =
    [2, 0xb0, 23, 0, 1, 0xc1, 0, 0, 0xe1, 0, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0, 0x0f, 0xe1, 1, 0xf0, 0];
const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// Hands `out` one piece for each key frame. Each has its own tables, and whole turns of the counters.
pub fn write<'a>(
    mut video: EncodedVideo,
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
            pictures.push(PesUnit { bytes, key: sample.key, pcr: Some(write_clock(dts - BUFFERING)) });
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
        progress();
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
fn beat<'a>(time: i64, sound: &mut impl Iterator<Item = &'a [u8]>) -> PesUnit {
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
    PesUnit { bytes, key: false, pcr: None }
}
