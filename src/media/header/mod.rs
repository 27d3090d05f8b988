//! What a container's header says that GStreamer's demuxers do not pass on.

pub mod flv;
mod matroska;
mod mp4;

pub use mp4::projection_boxes;

use super::input::Input;
use super::segment::ts;
use crate::analysis::Orientation;

#[derive(Default)]
pub struct Header {
    /// In the container's order.
    pub tracks: Vec<Entry>,
    /// Whether the file says that it has sound. `mpegpsdemux` ignores any that begins late.
    pub promises_audio: bool,
    pub orientation: Option<Orientation>,
    pub projection: Projection,
    /// Bytes that the demuxer must be given in the place of those at each offset.
    pub patches: Vec<(u64, Vec<u8>)>,
}

pub struct Entry {
    /// As the demuxer ends the track's stream id.
    pub id: String,
    pub label: Label,
    pub role: Role,
    /// `matroskademux` does not know WebVTT.
    pub is_webvtt: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    #[default]
    Main,
    /// Audio description or commentary, which a player takes only when asked.
    Supplementary,
    /// The titles or pictures of chapters, which are not played at all.
    Chapters,
}

/// How a track appears in a player's menu.
#[derive(Clone, Debug, Default)]
pub struct Label {
    /// In ISO 639-2.
    pub language: Option<[u8; 3]>,
    pub name: String,
    pub is_default: bool,
}

/// The MP4 boxes that mark a video as 360° or stereoscopic.
#[derive(Clone, Default)]
pub struct Projection {
    /// `st3d` and `sv3d`, which belong in the sample entry.
    pub in_entry: Vec<u8>,
    /// The `uuid` box of the specification's first version, which belongs in the track.
    pub in_track: Vec<u8>,
}

impl Header {
    /// It is empty for other containers, and for a damaged one, of which the demuxer has more to say.
    pub fn read(file: &dyn Input) -> Header {
        /// A transport stream repeats its tables several times a second.
        const TABLES_WITHIN: u64 = 256 << 10;
        let start = file.read(0..file.size().min(1024), u64::MAX).unwrap_or_default();
        let header = if ts::is_transport_stream(&start) {
            let start = file.read(0..file.size().min(TABLES_WITHIN), u64::MAX);
            start.and_then(|bytes| ts::entries(&bytes)).map(|tracks| Header { tracks, ..Header::default() })
        } else if start.starts_with(b"\0\0\x01\xba") {
            // A program stream's system header gives the most audio streams in its tenth byte.
            let promises_audio =
                start.windows(10).any(|bytes| bytes.starts_with(b"\0\0\x01\xbb") && bytes[9] >> 2 > 0);
            Some(Header { promises_audio, ..Header::default() })
        } else {
            matroska::read(file).or_else(|| mp4::read(file))
        };
        header.unwrap_or_default()
    }
}

pub fn language(code: &[u8]) -> Option<[u8; 3]> {
    code.first_chunk().copied().filter(|code| code.iter().all(u8::is_ascii_lowercase))
}
