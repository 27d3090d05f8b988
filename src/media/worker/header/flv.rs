//! FLV whose sound begins late. `flvdemux` ignores a stream that it has not met in the first six seconds.

use std::ops::Range;

use crate::media::worker::input::Input;

const FIRST_TAG: u64 = 13;
const TAG_HEAD: u64 = 11;
const HAS_AUDIO: u8 = 4;
const AUDIO: u8 = 8;
const VIDEO: u8 = 9;
/// The codecs whose first packet is their configuration.
const AVC: u8 = 7;
const AAC: u8 = 10;
const LATE_MILLIS: u32 = 5000;
/// An MP3 parser needs a few frames to be sure of their format.
const MOVED_TAGS: usize = 5;

/// A file with its first late audio frames moved near to the front. Any other file is read as it is.
pub struct AudioFirst<I> {
    file: I,
    /// The file's bytes, in the order that they are read.
    parts: Vec<Range<u64>>,
}

impl<I: Input> AudioFirst<I> {
    pub fn new(file: I) -> Self {
        let (to, mut parts) = late_audio(&file).unwrap_or_default();
        let edges = parts.iter().flat_map(|tag| [tag.start, tag.end]);
        let rest: Vec<_> = std::iter::once(to).chain(edges).chain([file.size()]).collect();
        parts.insert(0, 0..to);
        parts.extend(rest.as_chunks().0.iter().map(|&[start, end]| start..end));
        AudioFirst { parts, file }
    }
}

/// The place to move them to, a second into the video, and the first audio tags after that.
fn late_audio(file: &impl Input) -> Option<(u64, Vec<Range<u64>>)> {
    file.read(0..5, 5).filter(|start| start.starts_with(b"FLV") && start[4] & HAS_AUDIO != 0)?;
    let (mut at, mut to, mut first_millis, mut moved) = (FIRST_TAG, None, None, Vec::new());
    while moved.len() < MOVED_TAGS {
        let head = file.read(at..at + TAG_HEAD + 2, u64::MAX)?;
        let &[kind, a, b, c, d, e, f, high, _, _, _, format, packet] = &head[..] else { return None };
        let tag = at..at + TAG_HEAD + u64::from(u32::from_be_bytes([0, a, b, c])) + 4;
        let millis = u32::from_be_bytes([high, d, e, f]);
        let played = first_millis.map_or(0, |first| millis.saturating_sub(first));
        at = tag.end;
        match kind {
            AUDIO if played > LATE_MILLIS && tag.end <= file.size() => moved.push(tag),
            AUDIO if format >> 4 != AAC || packet != 0 => return None,
            VIDEO if played < 1000 && moved.is_empty() && (format & 15 != AVC || packet != 0) => {
                (to, first_millis) = (Some(tag.end), first_millis.or(Some(millis)));
            }
            _ => {}
        }
    }
    Some((to?, moved))
}

impl<I: Input> Input for AudioFirst<I> {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn fill(&self, mut bytes: &mut [u8], mut offset: u64) -> std::io::Result<()> {
        for part in &self.parts {
            let skipped = offset.min(part.end - part.start);
            let (now, later) =
                bytes.split_at_mut((part.end - part.start - skipped).min(bytes.len() as u64) as usize);
            self.file.fill(now, part.start + skipped)?;
            (bytes, offset) = (later, offset - skipped);
        }
        Ok(())
    }
}
