//! MPEG audio and ADTS, as radio stations send them. A decoder can start at any frame.

use bytes::Bytes;

use super::timeline::{Demuxer, JoinPoint, Stop, Timeline, big_endian};

/// So many frames in a row do not come about by chance.
const RUN: usize = 4;

#[derive(Default)]
pub struct Frames {
    seconds: f64,
    is_in_sync: bool,
}

struct Frame {
    len: usize,
    samples: usize,
    rate: usize,
}

impl Demuxer for Frames {
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop> {
        let may_be_frame = self.is_in_sync || is_in_sync(bytes)?;
        let frame = frame(bytes)?.filter(|_| may_be_frame);
        self.is_in_sync = frame.is_some();
        let Some(frame) = frame else { return Ok(1) };
        self.seconds += frame.samples as f64 / frame.rate as f64;
        timeline.note_timestamp(self.seconds);
        timeline.latest = Some(JoinPoint { offset, header: Bytes::new(), stride: Some(1) });
        Ok(frame.len as u64)
    }
}

pub fn is_in_sync(mut bytes: &[u8]) -> Result<bool, Stop> {
    for _ in 0..RUN {
        let Some(frame) = frame(bytes)? else { return Ok(false) };
        bytes = bytes.get(frame.len..).ok_or(Stop::Incomplete)?;
    }
    Ok(true)
}

fn frame(bytes: &[u8]) -> Result<Option<Frame>, Stop> {
    Ok(match bytes.first_chunk::<7>().ok_or(Stop::Incomplete)? {
        header @ [0xff, second, ..] if second & 0xf6 == 0xf0 => adts_frame(header),
        &[0xff, second @ 0xe0..=0xff, third, ..] => mpeg_frame(second.into(), third.into()),
        _ => None,
    })
}

fn adts_frame(header: &[u8; 7]) -> Option<Frame> {
    const RATES: [usize; 13] =
        [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350];
    Some(Frame {
        len: Some((big_endian(&header[3..6]) >> 5 & 0x1fff) as usize).filter(|&len| len > header.len())?,
        samples: 1024 * (1 + usize::from(header[6] & 3)),
        rate: *RATES.get(usize::from(header[2] >> 2 & 15))?,
    })
}

/// Layers II and III, from the second and third bytes of the header.
fn mpeg_frame(second: usize, third: usize) -> Option<Frame> {
    const LAYER_2: [usize; 14] = [32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384];
    const LAYER_3: [usize; 14] = [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
    const LOW_RATE: [usize; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
    // MPEG-2 halves the sample rates of MPEG-1, and MPEG-2.5 halves them again.
    let halvings = [Some(2), None, Some(1), Some(0)][second >> 3 & 3]?;
    let (kbps, samples) = match (halvings, second >> 1 & 3) {
        (0, 2) => (LAYER_2, 1152),
        (0, 1) => (LAYER_3, 1152),
        (_, 2) => (LOW_RATE, 1152),
        (_, 1) => (LOW_RATE, 576),
        _ => return None,
    };
    let rate = [44100, 48000, 32000].get(third >> 2 & 3)? >> halvings;
    let len = samples * 125 * kbps.get((third >> 4).checked_sub(1)?)? / rate + (third >> 1 & 1);
    Some(Frame { len, samples, rate })
}
