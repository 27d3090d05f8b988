//! Playlists cross the uplink compressed, and are unpacked as they arrive, so that one copy serves every viewer.

use std::io::Write;

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use futures_util::{TryStreamExt, stream};
use http::{HeaderValue, StatusCode, header};

use super::message::{OriginRequest, OriginResponse};
use crate::http::{Body, headers};

/// This much is unpacked at a time, which makes at most a few megabytes.
const STEP: usize = 4096;

pub fn request_for(request: &OriginRequest) -> OriginRequest {
    let mut request = OriginRequest { takes_gzip: false, may_split: false, ..request.clone() };
    request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    request
}

pub fn unpack(mut reply: OriginResponse) -> OriginResponse {
    if reply.status == StatusCode::NOT_MODIFIED
        || headers::text(&reply.headers, header::CONTENT_ENCODING) != Some("gzip")
    {
        return reply;
    }
    headers::remove(
        &mut reply.headers,
        ["content-encoding", "content-length", "content-md5", "content-digest", "repr-digest", "digest"],
    );
    // Apache and Caddy mark a compressed file's tag, and Apache then knows only the unmarked one.
    if let Some(tag) = headers::text(&reply.headers, header::ETAG).and_then(|tag| tag.strip_suffix("-gzip\""))
    {
        reply.headers.insert(header::ETAG, headers::value(format!("{tag}\"")));
    }
    let state = Some((reply.body, Bytes::new(), MultiGzDecoder::new(Vec::new())));
    let body = Body::stream(stream::try_unfold(state, |state| async move {
        let Some((mut body, mut packed, mut decoder)) = state else { return Ok(None) };
        if packed.is_empty() {
            let Some(chunk) = body.try_next().await? else {
                return Ok(Some((decoder.finish()?.into(), None)));
            };
            packed = chunk;
        }
        decoder.write_all(&packed.split_to(packed.len().min(STEP)))?;
        Ok(Some((std::mem::take(decoder.get_mut()).into(), Some((body, packed, decoder)))))
    }));
    OriginResponse { body, ..reply }
}
