//! Ogg with one stream of audio. A decoder starts on the header pages of the current link in the chain, and
//! then any page that begins a packet.

use bytes::Bytes;

use super::timeline::{Demuxer, Stop, Timeline, big_endian, extend};

const FIXED_LEN: usize = 27;
const CONTINUED: u8 = 1;
const FIRST_PAGE: u8 = 2;

#[derive(Default)]
pub struct Ogg {
    /// The header pages, until the first page of audio comes.
    arriving: Vec<u8>,
    header: Bytes,
    rate: f64,
    /// Where this link begins, and how far it has got, in seconds.
    link_start: f64,
    seconds: f64,
}

impl Demuxer for Ogg {
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop> {
        let fixed: &[u8; FIXED_LEN] = bytes.first_chunk().ok_or(Stop::Incomplete)?;
        let [b'O', b'g', b'g', b'S', _, flags, ref rest @ .., segments] = *fixed else {
            return Err(Stop::Unreadable);
        };
        let body = FIXED_LEN + usize::from(segments);
        let lacing = bytes.get(FIXED_LEN..body).ok_or(Stop::Incomplete)?;
        let len = body + lacing.iter().map(|&len| usize::from(len)).sum::<usize>();
        let page = bytes.get(..len).ok_or(Stop::Incomplete)?;
        let granule = rest.first_chunk().map_or(0, |bytes| i64::from_le_bytes(*bytes));
        if flags & FIRST_PAGE != 0 {
            let is_alone = self.arriving.is_empty();
            self.rate = sample_rate(&page[body..]).filter(|_| is_alone).ok_or(Stop::Unreadable)? as f64;
            (self.arriving, self.link_start) = (page.to_vec(), self.seconds);
        } else if granule <= 0 && !self.arriving.is_empty() {
            extend(&mut self.arriving, page)?;
        } else if granule > 0 && self.rate > 0.0 {
            if !self.arriving.is_empty() {
                self.header = std::mem::take(&mut self.arriving).into();
            }
            self.seconds = self.link_start + granule as f64 / self.rate;
            timeline.note_timestamp(self.seconds);
            if flags & CONTINUED == 0 {
                timeline.note_point(offset, &self.header);
            }
        }
        Ok(len as u64)
    }
}

/// The granules in a second, from a stream's first packet.
fn sample_rate(packet: &[u8]) -> Option<u64> {
    match packet.get(..5)? {
        b"OpusH" => Some(48_000),
        b"\x01vorb" => Some(u32::from_le_bytes(*packet.get(12..)?.first_chunk()?).into()),
        b"\x7fFLAC" => Some(big_endian(packet.get(27..30)?) >> 4),
        _ => None,
    }
}
