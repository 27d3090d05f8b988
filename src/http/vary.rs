//! `Vary`: which requests may share an answer (RFC 9111 4.1).

use http::header::{self, HeaderMap, HeaderName};

use super::headers;
use super::version::Version;

/// The request headers that select an answer.
///
/// `Origin` is left out where the bytes have a validator. The edge then asks the origin for each
/// site's CORS headers and checks that the bytes are the same, so a video is stored once.
pub fn names(response: &HeaderMap) -> Vec<HeaderName> {
    let shared_by_sites = Version::of(response, 0).is_some();
    let mut names: Vec<HeaderName> = headers::list(response, header::VARY)
        .filter_map(|name| name.parse().ok())
        .filter(|name| !(shared_by_sites && name == header::ORIGIN))
        .collect();
    names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    names
}

pub fn on_site(response: &HeaderMap) -> bool {
    headers::list(response, header::VARY).any(|name| name.eq_ignore_ascii_case("origin"))
}

/// A digest of the request's values for `names`, so that cookies are never stored. Empty if
/// there are no names.
pub fn variant(names: &[HeaderName], request: &HeaderMap) -> String {
    if names.is_empty() {
        return String::new();
    }
    let mut hasher = blake3::Hasher::new();
    for name in names {
        hasher.update(name.as_str().as_bytes());
        hasher.update(if request.contains_key(name) { b"=" } else { b"!" });
        for member in members(name, request) {
            hasher.update(&member).update(b",");
        }
        hasher.update(b"\n");
    }
    hasher.finalize().to_hex()[..32].to_owned()
}

fn members(name: &HeaderName, request: &HeaderMap) -> Vec<Vec<u8>> {
    let parts = request.get_all(name).iter().flat_map(|line| line.as_bytes().split(|&b| b == b','));
    let mut members: Vec<Vec<u8>> = parts.map(|part| part.trim_ascii().to_vec()).collect();
    if name == header::ACCEPT_LANGUAGE {
        members.iter_mut().for_each(|member| member.make_ascii_lowercase());
        members.sort();
    }
    members
}
