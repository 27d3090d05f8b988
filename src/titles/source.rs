//! A playlist as its origin sent it.

use std::borrow::Cow;
use std::io::Read;

use bytes::Bytes;
use http::{HeaderMap, header};
use url::{Position, Url};

use crate::http::playlist::MAX_BYTES;
use crate::http::{Directives, Head, Kind, Version, headers};
use crate::request::Resource;
use crate::system::clock::Time;

/// All about a playlist, besides its bytes, on which its meaning depends.
#[derive(Clone)]
pub struct PlaylistHead {
    pub kind: Kind,
    /// What its relative URIs are relative to.
    pub base: Url,
    /// Whether redirects led there.
    pub moved: bool,
    pub no_transform: bool,
    /// `None` also where `Last-Modified` only tells the time of the request.
    pub validators: Option<Version>,
    pub received: Time,
    pub first_received: Time,
    encoding: Option<String>,
}

impl PlaylistHead {
    pub fn new(kind: Kind, fields: &HeaderMap, base: Url, moved: bool) -> PlaylistHead {
        let is_made_now = !fields.contains_key(header::ETAG)
            && fields.get(header::LAST_MODIFIED) == fields.get(header::DATE);
        PlaylistHead {
            kind,
            base,
            moved,
            no_transform: Directives::of(fields).no_transform,
            validators: Version::of(fields, 0).filter(|_| !is_made_now),
            received: Time::now(),
            first_received: Time::now(),
            encoding: headers::text(fields, header::CONTENT_ENCODING).map(str::to_owned),
        }
    }

    /// For the head of the stored `playlist`.
    pub fn of_stored(kind: Kind, head: &Head, playlist: &Resource) -> Option<PlaylistHead> {
        let (provenance, moved_to) = (&head.provenance, head.provenance.moved_url());
        let moved = moved_to.is_some();
        Some(PlaylistHead {
            received: provenance.received,
            first_received: provenance.first_received.unwrap_or(Time::from_millis(0)),
            ..PlaylistHead::new(kind, &head.headers, moved_to.or_else(|| playlist.origin_url())?, moved)
        })
    }

    /// The query of a playlist that has not moved is its viewer's own, and changes no URI.
    pub fn is_like(&self, other: &PlaylistHead) -> bool {
        let end = if self.moved { Position::AfterQuery } else { Position::AfterPath };
        (self.kind, self.moved, self.no_transform, self.validators)
            == (other.kind, other.moved, other.no_transform, other.validators)
            && self.base[..end] == other.base[..end]
    }
}

#[derive(Clone)]
pub struct PlaylistSource {
    pub head: PlaylistHead,
    pub bytes: Bytes,
}

/// A playlist's text. Bytes that are not UTF-8 are read as Latin-1, which loses none.
pub struct PlaylistText<'a> {
    pub chars: Cow<'a, str>,
    latin1: bool,
}

impl PlaylistSource {
    pub fn text(&self) -> Option<PlaylistText<'_>> {
        let latin1 = |bytes: &[u8]| PlaylistText {
            chars: bytes.iter().copied().map(char::from).collect(),
            latin1: true,
        };
        let utf8 = |chars| PlaylistText { chars, latin1: false };
        match self.head.encoding.as_deref() {
            None | Some("identity") => Some(
                str::from_utf8(&self.bytes).map_or_else(|_| latin1(&self.bytes), |text| utf8(text.into())),
            ),
            Some("gzip") => {
                let mut plain = Vec::new();
                flate2::read::MultiGzDecoder::new(&self.bytes[..])
                    .take(MAX_BYTES as u64 + 1)
                    .read_to_end(&mut plain)
                    .ok()?;
                (plain.len() <= MAX_BYTES).then(|| {
                    String::from_utf8(plain)
                        .map_or_else(|error| latin1(error.as_bytes()), |text| utf8(text.into()))
                })
            }
            Some(_) => None,
        }
    }
}

impl PlaylistText<'_> {
    /// `rewritten` in the encoding that this came in.
    pub fn encode(&self, rewritten: String) -> Vec<u8> {
        if self.latin1 { rewritten.chars().map(|c| c as u8).collect() } else { rewritten.into() }
    }
}
