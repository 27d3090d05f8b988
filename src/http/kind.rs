//! What sort of resource an answer is, as far as its path, its type and its first bytes tell.

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::headers;

const VIDEO_ENDINGS: [&str; 21] = [
    "mp4", "m4v", "mov", "3gp", "3g2", "mkv", "webm", "flv", "f4v", "wmv", "asf", "avi", "ts", "mts", "m2ts",
    "mpg", "mpeg", "vob", "ogv", "ogg", "mxf",
];
/// Media that can have no layers of their own.
const PIECE_ENDINGS: [&str; 8] = ["m4s", "cmfv", "cmfa", "m4a", "aac", "mp3", "ac3", "ec3"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Video,
    /// Bytes of no stated type, which may turn out to be video.
    Opaque,
    /// Audio, or a fragment that does not play alone.
    Piece,
    Hls,
    Dash,
    Other,
}

impl Kind {
    pub fn of_path(path: &str) -> Kind {
        let ending = path.rsplit_once('.').map_or("", |(_, ending)| ending);
        let among = |endings: &[&str]| endings.iter().any(|known| known.eq_ignore_ascii_case(ending));
        if among(&VIDEO_ENDINGS) {
            Kind::Video
        } else if among(&PIECE_ENDINGS) {
            Kind::Piece
        } else if among(&["m3u8", "m3u"]) {
            Kind::Hls
        } else if among(&["mpd"]) {
            Kind::Dash
        } else {
            Kind::Other
        }
    }

    /// Servers often give video a wrong type, so the path has the first word.
    pub fn of(path: &str, response: &HeaderMap) -> Kind {
        let media_type = headers::media_type(response);
        match Kind::of_path(path) {
            _ if media_type.starts_with("text/html") => Kind::Other,
            Kind::Other if media_type.contains("mpegurl") => Kind::Hls,
            Kind::Other if media_type.contains("dash+xml") => Kind::Dash,
            Kind::Other if media_type.starts_with("video/") => Kind::Video,
            Kind::Other if media_type.starts_with("audio/") => Kind::Piece,
            Kind::Other if media_type.is_empty() || media_type.contains("octet-stream") => Kind::Opaque,
            kind => kind,
        }
    }

    /// The sort of playlist that begins with `start`, if any does.
    pub fn of_playlist(start: &[u8]) -> Option<Kind> {
        let text = String::from_utf8_lossy(start);
        let mut rest = text.trim_start_matches('\u{feff}').trim_start();
        if rest.starts_with("#EXTM3U") {
            return Some(Kind::Hls);
        }
        while let Some((_, end)) =
            [("<?", "?>"), ("<!--", "-->")].iter().find(|(open, _)| rest.starts_with(open))
        {
            rest = rest.split_once(end)?.1.trim_start();
        }
        let root = rest.strip_prefix('<')?.split(|c: char| c.is_whitespace() || c == '>').next()?;
        (root.rsplit(':').next() == Some("MPD")).then_some(Kind::Dash)
    }

    pub fn may_be_video(self) -> bool {
        matches!(self, Kind::Video | Kind::Opaque)
    }

    /// Whether a player may need it. All else is a page: a document, a picture or an error.
    pub fn is_media(self) -> bool {
        self != Kind::Other
    }

    pub fn is_playlist(self) -> bool {
        matches!(self, Kind::Hls | Kind::Dash)
    }

    /// Whether a file that begins with `start` is in one of the usual video containers.
    pub fn looks_like_video(start: &[u8]) -> bool {
        const SIGNS: [(usize, &[u8]); 10] = [
            (4, b"ftyp"),
            (4, b"moov"),
            (4, b"mdat"),
            (4, b"wide"),
            (0, b"\x1a\x45\xdf\xa3"),
            (0, b"FLV"),
            (8, b"AVI "),
            (0, b"\x30\x26\xb2\x75"),
            (0, b"OggS"),
            (0, b"\0\0\x01\xba"),
        ];
        let transport_stream = [0, 188, 376].iter().all(|&at| start.get(at) == Some(&0x47));
        transport_stream
            || SIGNS.iter().any(|(at, sign)| start.get(*at..).is_some_and(|rest| rest.starts_with(sign)))
    }
}
