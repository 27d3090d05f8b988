//! Requests to origins, and their responses.

use std::ops::Range;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use url::Url;

use super::connect::OriginUpgrade;
use super::uplink::{Priority, SharedPriority};
use crate::config::{Origin, Route};
use crate::http::range::{self, Wanted};
use crate::http::{Body, Head, Kind, Version, headers, strong_etag};
use crate::system::clock::Time;

/// A length beyond this is taken for a lie. Each slice of a bin costs memory, fetched or not.
pub const MAX_LEN: u64 = 1 << 40;

pub fn is_failing(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
}

impl OriginResponse {
    pub fn is_preferred(&self, request: &OriginRequest) -> bool {
        request.prefer.as_deref() == Some(self.mirror.base())
    }

    pub fn is_other_version(&self, request: &OriginRequest) -> bool {
        self.status.is_success()
            && request.expect.is_some_and(|version| Version::of(&self.headers, 0) != Some(version))
    }
}

#[derive(Clone)]
pub struct ExpectedFile {
    pub len: u64,
    /// Only a strong one.
    pub etag: Option<HeaderValue>,
    /// When the origin last had it, by the origin's clock.
    pub date: Option<Time>,
}

impl ExpectedFile {
    /// `None` without validators, and for a file so small that fetching it again costs less than seeking.
    pub fn of(response: &HeaderMap, len: u64) -> Option<ExpectedFile> {
        const LEAST: u64 = 128 * 1024;
        let (etag, date) = (strong_etag(response).cloned(), headers::date(response, header::DATE));
        (len >= LEAST && Version::of(response, len).is_some()).then_some(ExpectedFile { len, etag, date })
    }
}

#[derive(Clone)]
pub struct OriginRequest {
    pub route: Arc<Route>,
    pub method: Method,
    /// The path and query, as on the edge.
    pub target: String,
    pub headers: HeaderMap,
    pub follow_redirects: bool,
    /// For a resource of which some is stored: the mirror that gave it, by its base URL,
    pub prefer: Option<String>,
    /// and its validators, as a version of length zero.
    pub expect: Option<Version>,
    /// Given where it is worth seeking a server that has those validators.
    pub expect_file: Option<ExpectedFile>,
    /// For a range that is to come as a whole response.
    pub window: Option<Range<u64>>,
    /// Whether it may come compressed. The caller gets it unpacked.
    pub takes_gzip: bool,
    pub priority: SharedPriority,
    /// Whose share of `uplink.limit` it takes.
    pub viewer: u64,
    /// Whether it may be sent as several requests for ranges.
    pub may_split: bool,
    /// Whether that is only to resume it, since a later request might be refused.
    pub is_one_transfer: bool,
    /// Given where a page in the place of the file counts as a failure, and not as the origin's word: the
    /// file's media type, or an empty one if that is unknown.
    pub expect_type: Option<String>,
}

impl OriginRequest {
    /// A request with no headers, for which a viewer waits.
    pub fn new(route: Arc<Route>, method: Method, target: String) -> OriginRequest {
        OriginRequest {
            route,
            method,
            target,
            headers: HeaderMap::new(),
            follow_redirects: false,
            prefer: None,
            expect: None,
            expect_file: None,
            window: None,
            takes_gzip: false,
            priority: SharedPriority::fixed(&Priority::default()),
            viewer: 0,
            may_split: false,
            is_one_transfer: false,
            expect_type: None,
        }
    }

    /// A request for the root of one of a route's mirrors.
    pub fn to_mirror(route: &Route, mirror: &Origin, method: Method) -> OriginRequest {
        let alone = Route { mirrors: vec![mirror.clone()], ..route.clone() };
        OriginRequest::new(Arc::new(alone), method, format!("{}/", route.prefix))
    }

    pub fn with_range(mut self, wanted: Wanted) -> OriginRequest {
        self.headers.remove(header::RANGE);
        self.headers.extend(wanted.header().map(|range| (header::RANGE, range)));
        self
    }

    /// Makes it a request about what is stored under `head`.
    pub fn concerning(self, head: &Head) -> OriginRequest {
        OriginRequest {
            prefer: head.provenance.mirror.clone(),
            expect: Version::of(&head.headers, 0),
            follow_redirects: self.follow_redirects || head.provenance.moved_to.is_some(),
            ..self
        }
    }
}

pub struct OriginResponse {
    pub status: StatusCode,
    /// Without those about the connection.
    pub headers: HeaderMap,
    pub body: Body,
    /// Where it came from in the end.
    pub url: Url,
    pub mirror: Origin,
    pub redirected: bool,
    /// Whether the rest of its body could be asked for again.
    pub can_resume: bool,
    pub requested: Time,
    /// What its first bytes show it to be, whatever its path and type say.
    pub playlist_kind: Option<Kind>,
    pub upgrade: Option<Box<OriginUpgrade>>,
}

impl OriginResponse {
    pub fn kind(&self, path: &str) -> Kind {
        self.playlist_kind.unwrap_or_else(|| Kind::of(path, &self.headers))
    }

    /// Whether it would be the same had the request asked for another range.
    pub fn is_for_any_range(&self) -> bool {
        !matches!(self.status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE)
    }

    /// The span that it carries and the whole length, if it tells them.
    pub fn carried(&self) -> Option<(Range<u64>, u64)> {
        let carried = match self.status {
            StatusCode::PARTIAL_CONTENT => range::content_range(&self.headers),
            StatusCode::NO_CONTENT => Some((0..0, 0)),
            _ => headers::content_length(&self.headers).map(|len| (0..len, len)),
        };
        let agrees = |span: &Range<u64>| {
            headers::content_length(&self.headers).is_none_or(|sent| sent == span.end - span.start)
        };
        carried.filter(|(span, len)| *len <= MAX_LEN && agrees(span))
    }
}
