//! The byte ranges that a player reads to show or play a span of time.

use std::ops::Range;

use crate::media::worker::track::NANOS;

/// Times from a decoder and from a container's tables may differ by their rounding.
pub const ROUNDING: i64 = NANOS / 1000;

/// One frame, or a short run of sound.
#[derive(Clone)]
pub struct Packet {
    /// When it is shown, in nanoseconds.
    pub time: i64,
    pub bytes: Range<u64>,
    /// Whether decoding can begin with it.
    pub sync: bool,
}

pub struct Layout {
    /// What a player reads before it can seek.
    pub index: Vec<Range<u64>>,
    pub video: Timeline,
    audio: Timeline,
}

impl Layout {
    /// Packets are in decoding order. Those past the file's `len` are left out.
    pub fn new(mut index: Vec<Range<u64>>, [video, audio]: [Vec<Packet>; 2], len: u64) -> Layout {
        index.iter_mut().for_each(|part| *part = part.start.min(len)..part.end.min(len));
        index.retain(|part| !part.is_empty());
        index.dedup_by(|part, before| {
            let joins = part.start <= before.end;
            before.end = if joins { part.end.max(before.end) } else { before.end };
            joins
        });
        Layout { index, video: Timeline::new(video, len), audio: Timeline::new(audio, len) }
    }

    /// What a player reads after a seek to the frame at `time`, until it can show that frame.
    pub fn to_show(&self, time: i64) -> Range<u64> {
        self.to_play(time..time.saturating_add(2 * ROUNDING))
    }

    /// What a player reads to play the frames in `span`.
    pub fn to_play(&self, span: Range<i64>) -> Range<u64> {
        let end = span.end.saturating_sub(ROUNDING);
        let video = self.video.needed(span.start.saturating_add(ROUNDING), end);
        // Players seek the sound to the picture's sync sample.
        let from = video.first().map_or(span.start, |sync| sync.time.min(span.start));
        let audio = self.audio.needed(from, end);
        // Sound that has not begun, or is over, is not waited for.
        let audible = |packet: &&Packet| packet.time < end && packet.time.saturating_add(2 * NANOS) > from;
        let all = || video.iter().chain(audio.iter().filter(audible)).map(|packet| &packet.bytes);
        all().map(|bytes| bytes.start).min().unwrap_or(0)..all().map(|bytes| bytes.end).max().unwrap_or(0)
    }
}

pub struct Timeline {
    pub packets: Vec<Packet>,
    /// For each packet, the earliest time of it and all after it. Unlike their own times, these rise.
    earliest: Vec<i64>,
}

impl Timeline {
    fn new(mut packets: Vec<Packet>, len: u64) -> Timeline {
        packets.retain(|packet| packet.bytes.start <= packet.bytes.end && packet.bytes.end <= len);
        let mut earliest: Vec<_> = packets.iter().map(|packet| packet.time).collect();
        (1..earliest.len()).rev().for_each(|at| earliest[at - 1] = earliest[at - 1].min(earliest[at]));
        Timeline { packets, earliest }
    }

    /// From the sync packet at or before `start`, to the last that is shown before `end`.
    fn needed(&self, start: i64, end: i64) -> &[Packet] {
        let begun = &self.packets[..self.earliest.partition_point(|&time| time <= start)];
        let first = begun.iter().rposition(|packet| packet.sync && packet.time <= start).unwrap_or(0);
        let last = self.earliest.partition_point(|&time| time < end).max(first + 1);
        self.packets.get(first..last).unwrap_or_default()
    }
}
