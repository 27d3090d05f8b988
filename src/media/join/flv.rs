//! FLV. A decoder starts on the file header, the metadata and the codecs' configurations, and then a key frame.

use bytes::Bytes;

use super::timeline::{Demuxer, Stop, Timeline, big_endian};

const AUDIO: u8 = 8;
const VIDEO: u8 = 9;
const SCRIPT: u8 = 18;
/// Each of these lengths includes the size field that follows.
const FILE_HEADER: usize = 9 + 4;
const TAG_FRAME: usize = 11 + 4;

#[derive(Default)]
pub struct Flv {
    /// The file header, and the latest tags of metadata, video configuration and audio configuration.
    parts: [Vec<u8>; 4],
    header: Bytes,
    has_video: bool,
}

impl Demuxer for Flv {
    fn read(&mut self, bytes: &[u8], offset: u64, timeline: &mut Timeline) -> Result<u64, Stop> {
        let start: &[u8; 13] = bytes.first_chunk().ok_or(Stop::Incomplete)?;
        let &[kind, .., high, middle, low, highest, _, _, _, first, second] = start;
        let len = TAG_FRAME + big_endian(&start[1..4]) as usize;
        // Enhanced FLV marks its video by the top bit, and its audio as format 9.
        let (is_enhanced, is_key) = (first & 0x80 != 0, first >> 4 & 7 == 1);
        let (part, len) = match kind {
            b'F' if self.header.is_empty() => (Some(0), FILE_HEADER),
            SCRIPT => {
                let name = bytes.get(14..24).ok_or(Stop::Incomplete)?;
                ((name == b"onMetaData").then_some(1), len)
            }
            VIDEO if is_enhanced => ((first & 15 == 0).then_some(2), len),
            VIDEO => ((matches!(first & 15, 7 | 9 | 12) && second == 0).then_some(2), len),
            AUDIO => (((first >> 4 == 10 && second == 0) || first == 0x90).then_some(3), len),
            _ => return Err(Stop::Unreadable),
        };
        self.has_video |= kind == VIDEO;
        if let Some(part) = part {
            self.parts[part] = bytes.get(..len).ok_or(Stop::Incomplete)?.to_vec();
            self.header = self.parts.concat().into();
        } else if kind == if self.has_video { VIDEO } else { AUDIO } {
            timeline.note_timestamp(big_endian(&[highest, high, middle, low]) as f64 / 1000.0);
            let holds_frame = !is_enhanced || matches!(first & 15, 1 | 3);
            if kind == AUDIO || (is_key && holds_frame) {
                timeline.note_point(offset, &self.header);
            }
        }
        Ok(len as u64)
    }
}
