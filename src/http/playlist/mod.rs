//! HLS playlists and DASH manifests: what they name, and how their URLs are rewritten.
//!
//! Rewriting changes the text in place. A round trip through a parser would drop or move the
//! tags that it does not know.

pub mod dash;
pub mod hls;
mod mpd;
mod tags;
pub mod variables;

use std::ops::Range;
use std::time::Duration;

/// A larger playlist is served as it is. A day of two-second segments takes about 4 MB.
pub const MAX_BYTES: usize = 8 << 20;
/// Segments past this many are served, but not announced.
const MAX_SEGMENTS: usize = 50_000;

/// Of a live track, only this many segments at the edge are spelled out, so that a reload costs the same
/// whatever the window.
const LIVE_SEGMENTS: usize = 24;

/// A resource, or a span of one.
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    pub uri: String,
    pub span: Option<Range<u64>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    pub media: Piece,
    pub init: Option<Piece>,
    /// A hash of what else the playlist says of it, such as its number, time, length and key.
    pub facts: u64,
}

/// How far a live stream has got. It only rises while one broadcast lasts.
pub type Progress = [u64; 2];

/// Segments that are played one after another.
#[derive(Debug, Default)]
pub struct Track {
    pub segments: Vec<Segment>,
    /// Each segment's length, in HLS.
    pub seconds: Vec<f32>,
    /// Whether a player is likely to start on this one.
    pub leads: bool,
    /// In DASH. HLS tells it in the master playlist.
    pub rank: Rank,
    /// If segments before these were left out, the URI of the first.
    pub first_left_out: Option<String>,
}

/// Where a rendition stands among those that a player may switch between.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Rank {
    #[default]
    Only,
    Top,
    Lower,
}

impl Rank {
    /// `all` includes `bandwidth` itself.
    pub fn among(bandwidth: u64, all: impl Iterator<Item = u64> + Clone) -> Rank {
        match all.clone().max() {
            Some(top) if top > bandwidth => Rank::Lower,
            _ if all.count() > 1 => Rank::Top,
            _ => Rank::Only,
        }
    }
}

/// One rung of an HLS ladder.
#[derive(Clone, Debug, PartialEq)]
pub struct Variant {
    pub uri: String,
    pub bandwidth: u64,
    /// Pixels along the picture's shorter side.
    pub height: Option<u32>,
    pub audio_group: Option<String>,
    pub has_video: bool,
}

#[derive(Debug, Default)]
pub struct Playlist {
    pub tracks: Vec<Track>,
    pub variants: Vec<Variant>,
    /// All else that playing may need: other renditions, keys, files that are read by range.
    pub others: Vec<String>,
    /// For a live one, the greatest age at which it may be served.
    pub live: Option<Duration>,
    /// Low-latency parts, which only a live one lists.
    pub parts: Vec<Piece>,
    /// A hash of what stays the same for as long as one broadcast lasts.
    pub broadcast: u64,
    pub progress: Progress,
    /// Whether it shows signs of being what a broadcast has left behind.
    pub was_live: bool,
    /// Whether its segments can each be decoded and given layers.
    pub layerable: bool,
}
