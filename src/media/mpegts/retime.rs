//! Moving a piece of a library's file to its place on a programme's timeline.

use super::packet::{LEN, Pcr, SYNC, TsPacket};
use super::pes::{self, FIXED_LEN, STAMP_LEN};

pub const TICKS: i64 = 90_000;

pub const VIDEO_PID: u16 = 0x100;

pub const AUDIO_PID: u16 = 0x101;

pub fn write_clock(ticks: i64) -> Pcr {
    let [_, _, clock @ ..] = (ticks << 15 | 0x7e00).to_be_bytes();
    clock
}

pub fn read_clock([a, b, c, d, e, f]: Pcr) -> i64 {
    i64::from_be_bytes([0, 0, a, b, c, d, e, f]) >> 15
}

/// Makes all the times in a piece later, and makes it the programme's `number`th.
pub fn delay(piece: &mut [u8], millis: u32, number: u32) {
    let ticks = i64::from(millis) * TICKS / 1000;
    for packet in piece.as_chunks_mut::<LEN>().0.iter_mut().filter(|packet| packet[0] == SYNC) {
        if let Some(clock) = TsPacket(packet).pcr() {
            packet[6..12].copy_from_slice(&write_clock(read_clock(clock) + ticks));
        }
        if ![VIDEO_PID, AUDIO_PID].contains(&TsPacket(packet).pid()) {
            // Each table comes once in a piece, so this keeps its counter running.
            packet[3] = packet[3] & 0xf0 | (number & 0x0f) as u8;
        } else if TsPacket(packet).starts_unit() {
            let start = LEN - TsPacket(packet).payload().len();
            let Some((fixed, stamps)) = packet[start..].split_at_mut_checked(FIXED_LEN) else { continue };
            for stamp in
                stamps.as_chunks_mut::<STAMP_LEN>().0.iter_mut().take((fixed[7] >> 6).count_ones() as usize)
            {
                *stamp = pes::write_stamp(stamp[0] >> 4, pes::read_stamp(stamp) + ticks);
            }
        }
    }
}
