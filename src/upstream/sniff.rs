//! Knowing a playlist by its first bytes, since scripts give playlists any name and any type.

use std::io::Read;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::{StatusCode, header};
use tokio::time::{Instant, timeout_at};

use super::message::OriginResponse;
use crate::http::{Body, Kind, headers, playlist};

/// Enough for an XML declaration and a packager's comment.
const START: usize = 8192;
const GZIP_START: usize = 1024;
/// A body that is slower than this to begin is no playlist, and its head must not wait.
const LEAST_WAIT: Duration = Duration::from_secs(1);

/// The body still yields all that it would have, a failure included.
pub async fn playlist_kind(reply: &mut OriginResponse, wait: Duration) -> Option<Kind> {
    let may_be_playlist = match reply.carried() {
        Some((span, len)) => {
            reply.status.is_success() && span.start == 0 && len <= playlist::MAX_BYTES as u64
        }
        None => reply.status == StatusCode::OK && headers::media_type(&reply.headers) != "text/event-stream",
    };
    if !may_be_playlist {
        return None;
    }
    let is_gzip = headers::text(&reply.headers, header::CONTENT_ENCODING) == Some("gzip");
    let deadline = Instant::now() + wait.max(LEAST_WAIT);
    let (mut taken, mut start, mut kind) = (Vec::new(), Vec::new(), None);
    let mut rest = std::mem::replace(&mut reply.body, Body::empty());
    let is_open = |start: &[u8]| {
        let first = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start).trim_ascii_start();
        start.len() < if is_gzip { GZIP_START } else { START }
            && (is_gzip
                || first.starts_with(b"<?")
                || first.starts_with(b"<!--")
                || b"#EXTM3U".starts_with(first))
    };
    while kind.is_none() && is_open(&start) {
        let Ok(chunk) = timeout_at(deadline, rest.next()).await else { break };
        let Some(Ok(bytes)) = &chunk else {
            taken.extend(chunk);
            rest = Body::empty();
            break;
        };
        start.extend(bytes.iter().take(START - start.len()));
        taken.extend(chunk);
        let mut plain = Vec::new();
        if is_gzip {
            // It ends in the middle of the stream, and gives what came before.
            let _ = flate2::read::GzDecoder::new(&start[..]).take(START as u64).read_to_end(&mut plain);
        }
        kind = Kind::of_playlist(if is_gzip { &plain } else { &start });
    }
    reply.body = Body::stream(stream::iter(taken).chain(rest));
    kind
}
