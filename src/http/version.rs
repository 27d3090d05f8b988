//! Telling the versions of a resource apart by their validators.

use http::header::{self, HeaderMap, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::system::clock::Time;

/// Names one content of a resource. Bytes of two versions never meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version(pub u64);

impl Version {
    /// `None` where the origin gives nothing by which to know the same bytes again.
    pub fn of(headers: &HeaderMap, len: u64) -> Option<Version> {
        let line = |name| headers.get(name).map_or(&b""[..], HeaderValue::as_bytes);
        let modified = match strong_etag(headers) {
            Some(_) => b"",
            None => headers.get(header::LAST_MODIFIED)?.as_bytes(),
        };
        let parts = [line(header::ETAG), modified, line(header::CONTENT_ENCODING), &len.to_le_bytes()];
        Some(Version(xxhash_rust::xxh3::xxh3_64(&parts.join(&b'\n'))))
    }

    /// A version that no later answer matches.
    pub fn unique() -> Version {
        use std::hash::BuildHasher;
        Version(std::hash::RandomState::new().hash_one(Time::now().seconds()))
    }
}

pub fn strong_etag(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(header::ETAG).filter(|etag| !etag.is_empty() && !etag.as_bytes().starts_with(b"W/"))
}
