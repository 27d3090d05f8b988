//! How an answer came about, as told in `Cache-Status` (RFC 9211) and the `Vedge-` headers.

use http::{HeaderMap, HeaderValue, StatusCode};

use crate::http::Unstorable;
use crate::http::headers::{self, CACHE_STATUS, VEDGE_LAYER, VEDGE_SOURCE};
use crate::policy::Layer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ServedFrom {
    Local,
    Peer,
    Origin,
}

impl ServedFrom {
    pub const ALL: [ServedFrom; 3] = [ServedFrom::Local, ServedFrom::Peer, ServedFrom::Origin];

    pub fn name(self) -> &'static str {
        match self {
            ServedFrom::Local => "local",
            ServedFrom::Peer => "peer",
            ServedFrom::Origin => "origin",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheStatus {
    Hit,
    /// Served past its lifetime: while it is revalidated, or because the origin fails.
    Stale,
    /// The origin said that the stored bytes are current.
    Revalidated(StatusCode),
    Fetched {
        reason: MissReason,
        collapsed: bool,
    },
    /// The head was here, but not all the bytes.
    Partial(ServedFrom),
    /// From a peer's copy.
    Borrowed {
        collapsed: bool,
    },
    /// The viewer is redirected to another node.
    SentOn,
    /// Not stored, for this reason.
    Passed(PassReason),
    /// A rule keeps the cache out of it.
    Bypassed,
    /// Of a method that no cache answers.
    Relayed,
    Failed,
}

impl CacheStatus {
    pub fn source(self) -> ServedFrom {
        match self {
            CacheStatus::Hit | CacheStatus::Stale | CacheStatus::Revalidated(_) => ServedFrom::Local,
            CacheStatus::Borrowed { .. } | CacheStatus::SentOn => ServedFrom::Peer,
            CacheStatus::Partial(source) => source,
            CacheStatus::Fetched { .. }
            | CacheStatus::Passed(_)
            | CacheStatus::Bypassed
            | CacheStatus::Relayed
            | CacheStatus::Failed => ServedFrom::Origin,
        }
    }

    /// Whether the origin had no say in this answer.
    pub fn is_from_memory(self) -> bool {
        matches!(self, CacheStatus::Hit | CacheStatus::Stale | CacheStatus::Borrowed { .. })
    }

    fn header_value(self) -> HeaderValue {
        let text = match self {
            CacheStatus::Hit => "vedge; hit",
            CacheStatus::Stale => "vedge; hit; detail=stale",
            CacheStatus::Partial(_) => "vedge; fwd=partial",
            CacheStatus::Borrowed { collapsed: false } => "vedge; fwd=uri-miss; detail=peer",
            CacheStatus::Borrowed { collapsed: true } => "vedge; fwd=uri-miss; collapsed; detail=peer",
            CacheStatus::SentOn => "vedge; fwd=bypass; detail=redirect",
            CacheStatus::Bypassed => "vedge; fwd=bypass; detail=rule",
            CacheStatus::Relayed => "vedge; fwd=method",
            CacheStatus::Failed => "vedge; fwd=miss; detail=origin-failed",
            CacheStatus::Revalidated(status) => {
                return headers::value(format!("vedge; fwd=stale; fwd-status={}", status.as_u16()));
            }
            CacheStatus::Fetched { reason, collapsed } => {
                return headers::value(format!(
                    "vedge; fwd={}; {}",
                    reason.name(),
                    if collapsed { "collapsed" } else { "stored" }
                ));
            }
            CacheStatus::Passed(reason) => {
                return headers::value(format!("vedge; fwd=miss; detail={}", reason.name()));
            }
        };
        HeaderValue::from_static(text)
    }

    pub fn stamp(self, fields: &mut HeaderMap, layer: Layer) {
        // Caches nearer the origin keep their entries, ahead of ours.
        fields.append(CACHE_STATUS, self.header_value());
        fields.insert(VEDGE_LAYER, HeaderValue::from_static(layer.name()));
        fields.insert(VEDGE_SOURCE, HeaderValue::from_static(self.source().name()));
    }

    pub fn stamp_original(self, fields: &mut HeaderMap) {
        self.stamp(fields, Layer::Org);
    }
}

/// The values of `fwd` for a response that was fetched to be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissReason {
    Uri,
    Vary,
    Stale,
}

impl MissReason {
    fn name(self) -> &'static str {
        match self {
            MissReason::Uri => "uri-miss",
            MissReason::Vary => "vary-miss",
            MissReason::Stale => "stale",
        }
    }
}

/// Why the origin's response went to the viewer without being stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PassReason {
    Unstorable(Unstorable),
    /// What another request fetched was not for this one.
    Unshared,
    /// The origin refused this viewer what is stored.
    Denied,
    /// It is a HEAD for something that is not stored.
    Head,
    /// The file changed under each try.
    Changing,
    NoRoom,
    Endless,
    Playlist,
    Auto,
}

impl PassReason {
    pub fn name(self) -> &'static str {
        match self {
            PassReason::Unstorable(reason) => reason.name(),
            PassReason::Unshared => "unshared",
            PassReason::Denied => "denied",
            PassReason::Head => "head",
            PassReason::Changing => "changing",
            PassReason::NoRoom => "no-room",
            PassReason::Endless => "endless",
            PassReason::Playlist => "playlist",
            PassReason::Auto => "auto",
        }
    }
}
