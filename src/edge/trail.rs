//! How an answer came about, as told in `Cache-Status` (RFC 9211) and the `Vedge-` headers.

use http::{HeaderMap, HeaderValue, StatusCode};

use crate::http::headers::{self, CACHE_STATUS, VEDGE_LAYER, VEDGE_SOURCE};
use crate::policy::Layer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Local,
    Peer,
    Origin,
}

impl Source {
    pub const ALL: [Source; 3] = [Source::Local, Source::Peer, Source::Origin];

    pub fn name(self) -> &'static str {
        match self {
            Source::Local => "local",
            Source::Peer => "peer",
            Source::Origin => "origin",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trail {
    Hit,
    /// Served past its lifetime: while it is revalidated, or because the origin fails.
    Stale,
    /// The origin said that the stored bytes are current.
    Revalidated(StatusCode),
    /// `reason` is the value of `fwd`.
    Fetched {
        reason: &'static str,
        collapsed: bool,
    },
    /// The head was here, but not all the bytes.
    Partial(Source),
    /// From a peer's copy.
    Borrowed {
        collapsed: bool,
    },
    /// The viewer is redirected to another node.
    SentOn,
    /// Not stored, for this reason.
    Passed(&'static str),
    /// A rule keeps the cache out of it.
    Bypassed,
    /// Of a method that no cache answers.
    Relayed,
    Failed,
}

impl Trail {
    pub fn source(self) -> Source {
        match self {
            Trail::Hit | Trail::Stale | Trail::Revalidated(_) => Source::Local,
            Trail::Borrowed { .. } | Trail::SentOn => Source::Peer,
            Trail::Partial(source) => source,
            Trail::Fetched { .. } | Trail::Passed(_) | Trail::Bypassed | Trail::Relayed | Trail::Failed => {
                Source::Origin
            }
        }
    }

    /// Whether the origin had no say in this answer.
    pub fn is_from_memory(self) -> bool {
        matches!(self, Trail::Hit | Trail::Stale | Trail::Borrowed { .. })
    }

    fn cache_status(self) -> HeaderValue {
        let text = match self {
            Trail::Hit => "vedge; hit",
            Trail::Stale => "vedge; hit; detail=stale",
            Trail::Partial(_) => "vedge; fwd=partial",
            Trail::Borrowed { collapsed: false } => "vedge; fwd=uri-miss; detail=peer",
            Trail::Borrowed { collapsed: true } => "vedge; fwd=uri-miss; collapsed; detail=peer",
            Trail::SentOn => "vedge; fwd=bypass; detail=redirect",
            Trail::Bypassed => "vedge; fwd=bypass; detail=rule",
            Trail::Relayed => "vedge; fwd=method",
            Trail::Failed => "vedge; fwd=miss; detail=origin-failed",
            Trail::Revalidated(status) => {
                return headers::value(format!("vedge; fwd=stale; fwd-status={}", status.as_u16()));
            }
            Trail::Fetched { reason, collapsed } => {
                return headers::value(format!(
                    "vedge; fwd={reason}; {}",
                    if collapsed { "collapsed" } else { "stored" }
                ));
            }
            Trail::Passed(reason) => return headers::value(format!("vedge; fwd=miss; detail={reason}")),
        };
        HeaderValue::from_static(text)
    }

    pub fn stamp(self, fields: &mut HeaderMap, layer: Layer) {
        // Caches nearer the origin keep their entries, ahead of ours.
        fields.append(CACHE_STATUS, self.cache_status());
        fields.insert(VEDGE_LAYER, HeaderValue::from_static(layer.name()));
        fields.insert(VEDGE_SOURCE, HeaderValue::from_static(self.source().name()));
    }

    pub fn stamp_original(self, fields: &mut HeaderMap) {
        self.stamp(fields, Layer::Org);
    }
}
