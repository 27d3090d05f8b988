//! What the demuxer of each container reports.

use bytes::Bytes;

/// A step of more seconds than this between two timestamps is a discontinuity.
const LONGEST_STEP: f64 = 15.0;

/// A decoder can start on `header`, followed by the stream from `offset` on.
#[derive(Clone, Debug, PartialEq)]
pub struct JoinPoint {
    pub offset: u64,
    pub header: Bytes,
    /// If a decoder that is already playing can skip to here, the multiple of bytes that it may miss.
    pub stride: Option<u64>,
}

#[derive(Default)]
pub struct Timeline {
    pub latest: Option<JoinPoint>,
    /// The seconds of media so far, without discontinuities.
    pub elapsed: Option<f64>,
    timestamp: f64,
}

impl Timeline {
    pub fn note_timestamp(&mut self, seconds: f64) {
        let step = seconds - std::mem::replace(&mut self.timestamp, seconds);
        let step = if step.abs() < LONGEST_STEP { step } else { 0.0 };
        self.elapsed = Some(self.elapsed.map_or(0.0, |elapsed| elapsed + step));
    }

    /// For a container whose header may come only once.
    pub fn note_point(&mut self, offset: u64, header: &Bytes) {
        self.latest = Some(JoinPoint { offset, header: header.clone(), stride: None });
    }
}

/// Why a demuxer has not read a unit.
pub enum Stop {
    Incomplete,
    Unreadable,
    /// The container shows that it has an end.
    Finite,
}

/// A header, or a unit that must be read whole, may be this long.
pub const MAX_UNIT: usize = 1 << 20;

pub trait Demuxer: Send {
    /// Reads the unit that begins `bytes`, at `offset` in the stream. Returns its length, which may be more
    /// than has arrived.
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop>;
}

/// Adds to a header, as long as that stays within bounds.
pub fn extend(header: &mut Vec<u8>, bytes: &[u8]) -> Result<(), Stop> {
    header.extend_from_slice(bytes);
    if header.len() > MAX_UNIT { Err(Stop::Unreadable) } else { Ok(()) }
}

pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
