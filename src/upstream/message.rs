//! Requests to origins, and their responses.

use std::sync::Arc;

use http::{HeaderMap, Method, StatusCode};
use url::Url;

use crate::config::{Origin, Route};
use crate::http::{Body, Head, Version, headers};
use crate::system::clock::Time;
use crate::system::spawn;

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
}

impl OriginRequest {
    /// Makes it a request about what is stored under `head`.
    pub fn concerning(self, head: &Head) -> OriginRequest {
        OriginRequest {
            prefer: head.provenance.mirror.clone(),
            expect: Version::of(&head.headers, 0),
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
    pub requested: Time,
}

impl OriginResponse {
    /// Whether it would be the same had the request asked for another range.
    pub fn is_for_any_range(&self) -> bool {
        !matches!(self.status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE)
    }

    /// Drops the body. A short one is read to its end, so that the connection can be used again.
    pub fn discard(self) {
        const SHORT: u64 = 64 * 1024;
        if headers::content_length(&self.headers).is_some_and(|len| len <= SHORT) {
            spawn(self.body.gather(SHORT as usize));
        }
    }
}
