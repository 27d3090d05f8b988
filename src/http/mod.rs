//! HTTP itself: listeners, TLS, ranges, caching rules, playlists and zero-copy bodies.

pub mod body;
pub mod conditional;
mod credentials;
mod directives;
mod freshness;
mod head;
pub mod headers;
pub mod identity;
mod kind;
pub mod line;
pub mod listener;
pub mod mapping;
pub mod page;
pub mod playlist;
pub mod range;
pub mod redirect;
mod socket;
pub mod spelling;
pub mod tls;
pub mod vary;
mod version;

pub use body::Body;
pub use credentials::{Credentials, is_withheld};
pub use directives::Directives;
pub use freshness::{Reuse, Ttl, Unstorable};
pub use head::{Audience, Head, Provenance};
pub use kind::Kind;
pub use socket::Socket;
pub use version::{Version, strong_etag};

pub type Response = http::Response<Body>;

/// Among a response's extensions, it shows that no origin had a part in it.
#[derive(Clone)]
pub struct OwnResponse;

/// A plain-text answer of our own, which nobody may cache.
pub fn text_response(status: http::StatusCode, text: impl std::fmt::Display) -> Response {
    let mut response = typed_response("text/plain; charset=utf-8", format!("{text}\n"));
    *response.status_mut() = status;
    response.extensions_mut().insert(OwnResponse);
    response
}

pub fn typed_response(content_type: &'static str, body: String) -> Response {
    use http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
    let mut response = Response::new(Body::from(bytes::Bytes::from(body)));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CACHE_CONTROL, headers::NO_STORE);
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
