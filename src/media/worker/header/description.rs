//! What a header says of a file and its tracks.

use crate::analysis::Orientation;

pub struct TrackEntry {
    /// As the demuxer ends the track's stream id.
    pub id: String,
    pub label: TrackLabel,
    pub role: TrackRole,
    /// `matroskademux` does not know WebVTT.
    pub is_webvtt: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum TrackRole {
    #[default]
    Main,
    /// Audio description or commentary, which a player takes only when asked.
    Supplementary,
    /// The titles or pictures of chapters, which are not played at all.
    Chapters,
}

/// How a track appears in a player's menu.
#[derive(Clone, Debug, Default)]
pub struct TrackLabel {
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

pub fn language(code: &[u8]) -> Option<[u8; 3]> {
    code.first_chunk().copied().filter(|code| code.iter().all(u8::is_ascii_lowercase))
}

#[derive(Default)]
pub struct ContainerHeader {
    /// In the container's order.
    pub tracks: Vec<TrackEntry>,
    /// Whether the file says that it has sound. `mpegpsdemux` ignores any that begins late.
    pub promises_audio: bool,
    pub orientation: Option<Orientation>,
    pub projection: Projection,
    /// Bytes that the demuxer must be given in the place of those at each offset.
    pub patches: Vec<(u64, Vec<u8>)>,
}
