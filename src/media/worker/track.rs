//! Encoded samples waiting for their container: the bytes on disk, the index in memory.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;

#[derive(Clone, Copy)]
pub struct TrackSample {
    /// When it is shown: nanoseconds after the first frame for video, a count of samples for audio.
    pub time: i64,
    pub len: u32,
    pub key: bool,
}

/// Samples in decoding order. The file has no name, so a killed worker leaves nothing behind.
pub struct Track {
    spool: BufWriter<File>,
    pub samples: Vec<TrackSample>,
}

impl Track {
    pub fn new(dir: &Path) -> io::Result<Self> {
        Ok(Track {
            spool: BufWriter::with_capacity(1 << 16, tempfile::tempfile_in(dir)?),
            samples: Vec::new(),
        })
    }

    pub fn push(&mut self, time: i64, key: bool, bytes: &[u8]) -> io::Result<()> {
        self.samples.push(TrackSample { time, len: bytes.len() as u32, key });
        self.spool.write_all(bytes)
    }

    pub fn bytes(&self) -> u64 {
        self.samples.iter().map(|sample| u64::from(sample.len)).sum()
    }

    /// All the samples' bytes, one after the other.
    pub fn reader(&mut self) -> io::Result<impl Read + use<>> {
        self.spool.rewind()?;
        Ok(BufReader::with_capacity(1 << 16, self.spool.get_ref().try_clone()?))
    }
}

pub const NANOS: i64 = 1_000_000_000;

/// Converts between ticks of two clocks, to the nearest.
pub fn rescale(ticks: i64, from_hz: i64, to_hz: i64) -> i64 {
    let (from_hz, to_hz) = (i128::from(from_hz.max(1)), i128::from(to_hz));
    (i128::from(ticks) * to_hz + from_hz / 2).div_euclid(from_hz).clamp(i64::MIN.into(), i64::MAX.into())
        as i64
}

pub fn seconds(nanos: i64) -> f64 {
    nanos as f64 / NANOS as f64
}
