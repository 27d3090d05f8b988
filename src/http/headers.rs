//! Header names, and the small readers that several rules share.

use http::header::{self, AsHeaderName, HeaderMap, HeaderName, HeaderValue};

use crate::system::clock::Time;

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
pub const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
pub const VEDGE_LAYER: HeaderName = HeaderName::from_static("vedge-layer");
pub const VEDGE_SOURCE: HeaderName = HeaderName::from_static("vedge-source");
pub const VEDGE_TOKEN: HeaderName = HeaderName::from_static("vedge-token");
pub const VEDGE_TOKEN_ERROR: HeaderName = HeaderName::from_static("vedge-token-error");
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// Headers about one connection, which a proxy neither forwards nor stores (RFC 9110 7.6.1).
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Headers that vouch for the origin's bytes, and so are wrong for any others.
pub const OF_THE_BYTES: [&str; 8] = [
    "etag",
    "last-modified",
    "content-md5",
    "content-digest",
    "repr-digest",
    "digest",
    "content-encoding",
    "content-disposition",
];

pub const SET_COOKIES: [&str; 2] = ["set-cookie", "set-cookie2"];

pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    // Most requests have none, and looking is cheaper than removing.
    if headers.keys().any(|name| HOP_BY_HOP.contains(&name.as_str())) {
        let is_other =
            |name: &&str| !["close", "keep-alive", "host"].iter().any(|own| own.eq_ignore_ascii_case(name));
        let named: Vec<String> =
            list(headers, header::CONNECTION).filter(is_other).map(str::to_owned).collect();
        let present = HOP_BY_HOP.map(|hop| headers.keys().any(|name| name.as_str() == hop).then_some(hop));
        remove(headers, named.iter().map(String::as_str).chain(present.into_iter().flatten()));
    }
}

pub fn remove<'a>(headers: &mut HeaderMap, names: impl IntoIterator<Item = &'a str>) {
    for name in names {
        headers.remove(name);
    }
}

/// Replaces each header in `headers` that `newer` has, with all its lines.
pub fn overlay(headers: &mut HeaderMap, newer: HeaderMap) {
    headers.extend(newer);
}

/// The headers whose names pass `keep`.
pub fn select(headers: &HeaderMap, keep: impl Fn(&HeaderName) -> bool) -> HeaderMap {
    headers.iter().filter(|(name, _)| keep(name)).map(|(name, value)| (name.clone(), value.clone())).collect()
}

pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<Time> {
    httpdate::parse_http_date(text(headers, name)?).ok().map(Time::from)
}

/// `Content-Type` in lower case, without its parameters. Empty if there is none.
pub fn media_type(headers: &HeaderMap) -> String {
    let content_type = text(headers, header::CONTENT_TYPE).unwrap_or_default();
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    text(headers, header::CONTENT_LENGTH)?.parse().ok()
}

/// The members of a comma-separated header, over all its lines. Commas in quotes part nothing.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    lines.flat_map(split_unquoted).map(str::trim).filter(|member| !member.is_empty())
}

pub fn split_unquoted(line: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    line.split(move |c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    })
}

/// A value built from our own words and numbers. Were it ever invalid, it would be empty.
pub fn value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

pub fn is_cmcd(name: &HeaderName) -> bool {
    name.as_str().starts_with("cmcd-")
}

pub fn is_cors(name: &HeaderName) -> bool {
    name.as_str().starts_with("access-control-") || name == "timing-allow-origin"
}

/// Whether a response header describes the bytes or their caching, and so is the same for every
/// viewer who is given them. Any other may say something of the viewer.
pub fn is_impersonal(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "accept-ranges"
            | "age"
            | "cache-control"
            | "cache-status"
            | "cdn-cache-control"
            | "content-digest"
            | "content-encoding"
            | "content-language"
            | "content-length"
            | "content-md5"
            | "content-range"
            | "content-type"
            | "date"
            | "etag"
            | "expires"
            | "last-modified"
            | "vary"
    )
}

pub fn sets_cookie(response: &HeaderMap) -> bool {
    SET_COOKIES.into_iter().any(|name| response.contains_key(name))
}

/// A copy that shares no memory. A parsed header keeps its connection's whole read buffer alive.
pub fn detached(headers: &HeaderMap) -> HeaderMap {
    let copy =
        |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone());
    headers.iter().map(|(name, value)| (name.clone(), copy(value))).collect()
}
