//! Recognising a stream's container, and feeding its demuxer from chunks of any size.

use super::timeline::{Demuxer, JoinPoint, MAX_UNIT, Stop, Timeline};
use super::{audio, flv, mp4, ogg, ts, webm};
use crate::http::Kind;

/// A relay may begin in the middle of a packet or frame. The next one begins within this many bytes.
const SYNC_WITHIN: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    /// Too little has arrived to tell.
    #[default]
    Pending,
    Streamable,
    /// A file or a segment.
    Finite,
    /// A container that cannot be followed.
    Unsupported,
    /// No container that is known here.
    Unknown,
}

#[derive(Default)]
pub struct Scanner {
    format: Format,
    demuxer: Option<Box<dyn Demuxer>>,
    timeline: Timeline,
    /// The start of a unit that is still incomplete.
    pending: Vec<u8>,
    /// Where that unit begins. It lies ahead of `arrived` while the unit before is being skipped.
    next: u64,
    arrived: u64,
}

impl Scanner {
    pub fn format(&self) -> Format {
        self.format
    }

    /// The seconds of media so far, once a timestamp has come.
    pub fn media_time(&self) -> Option<f64> {
        self.timeline.elapsed
    }

    pub fn latest_point(&self) -> Option<&JoinPoint> {
        self.timeline.latest.as_ref()
    }

    /// The offset of the next packet or frame, or else of the next byte.
    pub fn boundary(&self) -> u64 {
        if self.format == Format::Streamable { self.next } else { self.arrived }
    }

    pub fn push(&mut self, chunk: &[u8]) {
        let skipped = self.next.saturating_sub(self.arrived).min(chunk.len() as u64) as usize;
        self.arrived += chunk.len() as u64;
        if !matches!(self.format, Format::Pending | Format::Streamable) {
            return;
        }
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(&chunk[skipped..]);
        let mut rest = &pending[..];
        self.format = loop {
            let read = match &mut self.demuxer {
                Some(demuxer) => demuxer.read(rest, self.next, &mut self.timeline),
                None => self.recognise(rest),
            };
            match read {
                Ok(len) => {
                    self.next = self.next.saturating_add(len);
                    rest = &rest[len.min(rest.len() as u64) as usize..];
                }
                Err(Stop::Incomplete) if rest.len() <= MAX_UNIT => {
                    pending.drain(..pending.len() - rest.len());
                    self.pending = pending;
                    return;
                }
                Err(Stop::Finite) => break Format::Finite,
                Err(_) if self.format == Format::Pending => break Format::Unknown,
                Err(_) => break Format::Unsupported,
            }
        };
        self.timeline = Timeline::default();
    }

    /// Chooses the demuxer. Returns how many bytes come before its first unit.
    fn recognise(&mut self, bytes: &[u8]) -> Result<u64, Stop> {
        let start: &[u8; 12] = bytes.first_chunk().ok_or(Stop::Incomplete)?;
        let (demuxer, skipped): (Box<dyn Demuxer>, _) = match start {
            [b'I', b'D', b'3', _, _, _, size @ .., _, _] => {
                return Ok(10 + size.iter().fold(0, |len, &byte| len << 7 | u64::from(byte & 0x7f)));
            }
            [b'F', b'L', b'V', ..] => (Box::<flv::Flv>::default(), 0),
            [b'O', b'g', b'g', b'S', ..] => (Box::<ogg::Ogg>::default(), 0),
            [0x1a, 0x45, 0xdf, 0xa3, ..] => (Box::<webm::WebM>::default(), 0),
            _ if matches!(&start[4..8], b"ftyp" | b"styp" | b"moof") => (Box::<mp4::Mp4>::default(), 0),
            // These may hold audio frames, which must not be taken for the stream itself.
            _ if Kind::looks_like_video(start) || matches!(&start[..4], b"RIFF" | b"fLaC") => {
                self.format = Format::Unsupported;
                return Err(Stop::Unreadable);
            }
            _ => synchronise(bytes)?,
        };
        (self.demuxer, self.format) = (Some(demuxer), Format::Streamable);
        Ok(skipped)
    }
}

/// Looks for the first of a run of transport packets or audio frames.
fn synchronise(bytes: &[u8]) -> Result<(Box<dyn Demuxer>, u64), Stop> {
    let starts = || (0..SYNC_WITHIN).map(|at| (at as u64, bytes.get(at..).unwrap_or_default()));
    // Transport packets may hold audio frames too, so they are looked for first.
    for (at, rest) in starts().take(ts::PACKET) {
        if ts::is_in_sync(rest)? {
            return Ok((Box::<ts::TransportStream>::default(), at));
        }
    }
    for (at, rest) in starts() {
        if audio::is_in_sync(rest)? {
            return Ok((Box::<audio::Frames>::default(), at));
        }
    }
    Err(Stop::Unreadable)
}
