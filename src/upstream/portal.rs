//! Telling a provider's own page, such as "quota used up", from the file that was asked for.

use http::{StatusCode, header};

use super::message::OriginResponse;
use crate::http::headers;

/// Only plain HTTP can be intercepted. `expected` is the media type of the stored file, and empty if there is none.
pub async fn is_from_portal(reply: &mut OriginResponse, expected: &str) -> std::io::Result<bool> {
    if reply.url.scheme() != "http" || expected.contains("html") {
        return Ok(false);
    }
    let (media_type, is_stored) = (headers::media_type(&reply.headers), !expected.is_empty());
    let target = headers::text(&reply.headers, header::LOCATION).and_then(|to| reply.url.join(to).ok());
    // Servers also give these two to files whose type they do not know.
    let is_text =
        is_stored && media_type != expected && ["text/plain", "application/json"].contains(&&*media_type);
    Ok(match reply.status {
        StatusCode::OK | StatusCode::PARTIAL_CONTENT if is_text || media_type.contains("html") => true,
        StatusCode::OK => starts_as_html(&reply.body.peek(64).await?),
        StatusCode::NO_CONTENT => is_stored,
        StatusCode::PAYMENT_REQUIRED => true,
        status => {
            status.is_redirection() && target.is_some_and(|to| is_stored || to.host() != reply.url.host())
        }
    })
}

fn starts_as_html(start: &[u8]) -> bool {
    let start =
        start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start).trim_ascii_start().to_ascii_lowercase();
    ["<!doctype html", "<html", "<head", "<body", "<meta", "<script", "<title", "<h1"]
        .iter()
        .any(|tag| start.starts_with(tag.as_bytes()))
}
