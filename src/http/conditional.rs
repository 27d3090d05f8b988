//! A viewer's preconditions (RFC 9110 13).

use http::StatusCode;
use http::header::{self, HeaderMap};

use super::headers::{date, list, text};

/// The 304 or 412 that a request's conditions call for, given the headers it would be sent.
pub fn verdict(request: &HeaderMap, response: &HeaderMap) -> Option<StatusCode> {
    let etag = || text(response, header::ETAG);
    let modified = || date(response, header::LAST_MODIFIED);
    let failed = if request.contains_key(header::IF_MATCH) {
        !list(request, header::IF_MATCH)
            .any(|tag| tag == "*" || etag().is_some_and(|ours| strongly_equal(tag, ours)))
    } else {
        date(request, header::IF_UNMODIFIED_SINCE)
            .is_some_and(|since| modified().is_some_and(|at| at > since))
    };
    if failed {
        return Some(StatusCode::PRECONDITION_FAILED);
    }
    let unchanged = if request.contains_key(header::IF_NONE_MATCH) {
        let opaque = |tag| str::trim_start_matches(tag, "W/");
        list(request, header::IF_NONE_MATCH).any(|tag| tag == "*" || etag().map(opaque) == Some(opaque(tag)))
    } else {
        // With no `Last-Modified`, a cache compares with `Date` (RFC 9111 4.3.2).
        date(request, header::IF_MODIFIED_SINCE).is_some_and(|since| {
            modified().or_else(|| date(response, header::DATE)).is_some_and(|at| at <= since)
        })
    };
    unchanged.then_some(StatusCode::NOT_MODIFIED)
}

/// Whether `If-Range`, if there is one, lets the request's range count.
pub fn range_holds(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else { return true };
    match date(request, header::IF_RANGE) {
        Some(at) => date(response, header::LAST_MODIFIED) == Some(at),
        None => condition
            .to_str()
            .ok()
            .zip(text(response, header::ETAG))
            .is_some_and(|(a, b)| strongly_equal(a, b)),
    }
}

fn strongly_equal(a: &str, b: &str) -> bool {
    a == b && !a.starts_with("W/")
}
