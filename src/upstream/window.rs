//! A range of a growing file, fetched as if it were a file of its own.
//!
//! The file's length and validators change with each write, but the bytes that a playlist has named do not.

use std::ops::Range;

use http::{StatusCode, header};

use super::error::OriginError;
use super::message::{OriginRequest, OriginResponse};
use crate::http::headers;
use crate::http::range::{self, Wanted};

pub fn request_for(request: &OriginRequest, window: &Range<u64>) -> OriginRequest {
    let request = OriginRequest { window: None, may_split: false, expect_file: None, ..request.clone() };
    request.with_range(Wanted::Span(window.start, window.end))
}

/// Makes a success a 200 with the window's bytes. `Content-Range` stays, for the viewer's 206.
pub fn as_whole(mut reply: OriginResponse, window: &Range<u64>) -> Result<OriginResponse, OriginError> {
    let sent = match reply.status {
        StatusCode::OK => 0..headers::content_length(&reply.headers).unwrap_or(u64::MAX),
        StatusCode::PARTIAL_CONTENT => range::content_span(&reply.headers).unwrap_or_default(),
        _ => return Ok(reply),
    };
    if sent.start > window.start || sent.end < window.end {
        return Err(OriginError::Status(StatusCode::RANGE_NOT_SATISFIABLE));
    }
    let len = reply.carried().map_or("*".to_owned(), |(_, len)| len.to_string());
    headers::remove(&mut reply.headers, headers::OF_THE_BYTES);
    let fields = &mut reply.headers;
    fields.insert(
        header::CONTENT_RANGE,
        headers::value(format!("bytes {}-{}/{len}", window.start, window.end - 1)),
    );
    fields.insert(header::CONTENT_LENGTH, (window.end - window.start).into());
    let body = reply.body.cut(window.start - sent.start..window.end - sent.start);
    Ok(OriginResponse { status: StatusCode::OK, body, ..reply })
}
