//! HLS playlists and DASH manifests: what they name, and how their URLs are rewritten.
//!
//! Rewriting changes the text in place. A round trip through a parser would drop or move the
//! tags that it does not know.

pub mod dash;
pub mod hls;
pub mod master;
mod mpd;
pub mod representations;
mod tags;
pub mod variables;

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use crate::policy::Medium;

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
    /// Each segment's length.
    pub seconds: Vec<f32>,
    /// Whether a player is likely to start on this one.
    pub leads: bool,
    /// In DASH. HLS tells it in the master playlist.
    pub rank: Rank,
    /// If segments before these were left out, the URI of the first.
    pub first_left_out: Option<String>,
    /// Whether its segments can each be decoded and given layers.
    pub layerable: bool,
    /// In DASH: its segments' template, in which only their number or time is left open.
    pub template: Option<String>,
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

/// What a playlist tells players about one rendition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub medium: Medium,
    /// Pixels along the picture's shorter side.
    pub height: Option<u32>,
    /// In bit/s.
    pub bandwidth: Option<u64>,
    pub codecs: Option<String>,
    pub language: Option<String>,
}

/// Where a rendition's media is named.
#[derive(Clone, Debug)]
pub enum Content<Link> {
    /// In the track at this place in the same playlist.
    Track(usize),
    /// In a playlist of its own.
    Playlist(Link),
    /// It is one file, which players read by range.
    File(Link),
}

/// A rendition as a playlist lists it, in HLS or in DASH.
#[derive(Clone, Debug)]
pub struct Listed<Link> {
    pub label: Label,
    pub content: Content<Link>,
    /// The place of its DASH period, and that period's length.
    pub period: usize,
    pub seconds: f64,
    /// In HLS: the audio group that it is in, or that it plays with.
    pub audio_group: Option<String>,
    /// Whether it carries one of that group's renditions itself.
    pub has_own_sound: bool,
    pub is_encrypted: bool,
}

impl<Link> Listed<Link> {
    pub fn new(label: Label, content: Content<Link>) -> Listed<Link> {
        Listed {
            label,
            content,
            period: 0,
            seconds: 0.0,
            audio_group: None,
            has_own_sound: false,
            is_encrypted: false,
        }
    }

    pub fn map<Other>(self, follow: impl FnOnce(Link) -> Other) -> Listed<Other> {
        let Listed { label, content, period, seconds, audio_group, has_own_sound, is_encrypted } = self;
        let content = match content {
            Content::Track(place) => Content::Track(place),
            Content::Playlist(link) => Content::Playlist(follow(link)),
            Content::File(link) => Content::File(follow(link)),
        };
        Listed { label, content, period, seconds, audio_group, has_own_sound, is_encrypted }
    }
}

#[derive(Debug, Default)]
pub struct Playlist {
    pub renditions: Vec<Listed<String>>,
    pub tracks: Vec<Track>,
    /// The URIs of an HLS master playlist's variants.
    pub variants: Vec<String>,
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
    /// Whether some of its renditions need others, so that none can be left out.
    pub has_dependencies: bool,
}

/// What becomes of a rendition in the playlist that a viewer gets.
#[derive(Clone, Debug)]
pub enum Listing<Link> {
    AsItIs,
    LeftOut,
    /// A layer takes its place. With no encoding, it is described as the rendition is.
    Layer(Link, Option<Encoding>),
}

/// What a rendition has become in a layer.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    /// H.264's profile, constraints and level, if they are known.
    pub profile_level: Option<[u8; 3]>,
    pub width: u32,
    pub height: u32,
    pub bandwidth: u64,
}
