//! One long response that is fetched as a series of short ranges, each admitted to the uplink by itself.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, StatusCode, header};
use tokio::sync::mpsc;

use super::error::OriginError;
use super::exchange::Exchanger;
use super::message::{ExpectedFile, OriginRequest, OriginResponse};
use super::uplink::Transfer;
use crate::config::Settings;
use crate::http::range::{self, Wanted};
use crate::http::{Body, Version, headers};
use crate::system::spawn;

/// The request for the first `allowance` bytes of what `request` asks for, if that is more.
pub fn first_part(request: &OriginRequest, allowance: Option<u64>) -> Option<OriginRequest> {
    let (start, end) = match Wanted::of(&request.headers) {
        Wanted::Whole => (0, u64::MAX),
        Wanted::Span(start, end) => (start, end),
        Wanted::Last(_) => return None,
    };
    let may_split = request.may_split && !request.is_one_transfer;
    let allowance = allowance.filter(|&allowance| may_split && allowance < end.saturating_sub(start))?;
    Some(request.clone().with_range(Wanted::Span(start, start + allowance)))
}

/// Gives the reply to a [`first_part`] the head that `request` itself would have got. Returns `None` if no
/// other part could be joined to it.
pub fn widen(mut reply: OriginResponse, request: &OriginRequest) -> Option<OriginResponse> {
    if reply.is_for_any_range() {
        return Some(reply);
    }
    let ((part, len), wanted) = (reply.carried()?, Wanted::of(&request.headers));
    let span = wanted.within(len);
    let fits = part.start == span.start && part.end <= span.end && (part == span || reply.can_resume);
    if reply.status != StatusCode::PARTIAL_CONTENT || !fits {
        return None;
    }
    let fields = &mut reply.headers;
    headers::remove(fields, ["content-range", "content-md5", "content-digest"]);
    fields.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
    if wanted == Wanted::Whole {
        fields.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        reply.status = StatusCode::OK;
    } else {
        fields.insert(header::CONTENT_RANGE, headers::value(range::content_range_text(&span, len)));
    }
    Some(reply)
}

/// Reads a bounded body as fast as it comes, so that the scheduler sees the link and not the reader.
pub fn read_ahead(mut body: Body) -> Body {
    let (send, chunks) = mpsc::unbounded_channel();
    spawn(async move {
        while let Some(chunk) = body.next().await {
            // With its reader gone it is still read, which keeps the connection and the count.
            let _ = send.send(chunk);
        }
    });
    // Chunks that have queued are joined, so that a turn under a rate limit is not spent on one packet.
    let chunks = stream::unfold(chunks, async |mut chunks| Some((chunks.recv().await?, chunks)));
    Body::stream(chunks.ready_chunks(16).map(|chunks| match <[_; 1]>::try_from(chunks) {
        Ok([chunk]) => chunk,
        Err(chunks) => Ok(chunks.into_iter().collect::<io::Result<Vec<_>>>()?.concat().into()),
    }))
}

/// How to ask for more of the bytes that a reply began.
pub struct Continuation {
    exchanger: Arc<Exchanger>,
    settings: Arc<Settings>,
    request: OriginRequest,
    version: Option<Version>,
    end: u64,
}

/// The parts that have been asked for, in order. Each holds all of its bytes, or ends with an error.
type Parts = mpsc::Receiver<Body>;

/// With the one that is being read, these keep a link full.
const PARTS_AHEAD: usize = 2;

impl Continuation {
    /// Makes the body of `reply`, which holds the bytes before `asked`, go on to the end that its head names.
    pub fn extend(
        exchanger: &Arc<Exchanger>,
        settings: &Arc<Settings>,
        request: &OriginRequest,
        mut reply: OriginResponse,
        asked: u64,
    ) -> OriginResponse {
        let Some((span, len)) = reply.carried().filter(|_| reply.can_resume) else { return reply };
        let mut request = OriginRequest { prefer: Some(reply.mirror.base().to_owned()), ..request.clone() };
        headers::remove(&mut request.headers, ["if-none-match", "if-modified-since", "if-range"]);
        (request.expect, request.expect_file) =
            (Version::of(&reply.headers, 0), ExpectedFile::of(&reply.headers, len));
        let (exchanger, settings, version) =
            (exchanger.clone(), settings.clone(), Version::of(&reply.headers, len));
        let continuation = Arc::new(Continuation { exchanger, settings, request, version, end: span.end });
        // A body in chunks may be shorter or longer than its head says, which would shift all that follows.
        reply.body = continuation.join(reply.body.cut(0..asked - span.start), span.start..asked);
        reply
    }

    fn join(self: Arc<Self>, first: Body, held: Range<u64>) -> Body {
        // The last is where it last had to start anew.
        let state = (self, first, None::<Parts>, held, None);
        Body::stream(stream::try_unfold(
            state,
            |(this, mut body, mut parts, mut held, mut restart)| async move {
                // Nothing more is asked for a reply that is dropped unread.
                if parts.is_none() && held.end < this.end {
                    parts = Some(this.fetch_from(held.end));
                }
                while held.start < this.end {
                    match body.try_next().await.map_err(OriginError::from) {
                        Ok(Some(chunk)) => {
                            held.start += chunk.len() as u64;
                            return Ok(Some((chunk, (this, body, parts, held, restart))));
                        }
                        Ok(None) => {}
                        Err(OriginError::Preempted) => parts = Some(this.fetch_from(held.start)),
                        Err(error)
                            if error.is_outage() && restart.replace(held.start) != Some(held.start) =>
                        {
                            parts = Some(this.fetch_from(held.start))
                        }
                        Err(error) => return Err(io::Error::other(error)),
                    }
                    let Some(waiting) = &mut parts else { break };
                    body = waiting.recv().await.ok_or(io::ErrorKind::UnexpectedEof)?;
                }
                Ok(None)
            },
        ))
    }

    fn fetch_from(self: &Arc<Self>, start: u64) -> Parts {
        let (this, (send, parts)) = (self.clone(), mpsc::channel(PARTS_AHEAD));
        spawn(async move {
            tokio::select! {
                _ = this.ask_for_parts(start, &send) => {}
                () = send.closed() => {}
            }
        });
        parts
    }

    async fn ask_for_parts(self: &Arc<Self>, mut start: u64, parts: &mpsc::Sender<Body>) -> Option<()> {
        while start < self.end {
            let place = parts.reserve().await.ok()?;
            self.request.priority.reach(start).await;
            let transfer = self.exchanger.admit(&self.request).await;
            let allowance = transfer.as_ref().ok().and_then(|transfer| transfer.allowance);
            // A last few bytes are not worth a request of their own.
            let end =
                allowance.filter(|len| len + len / 4 < self.end - start).map_or(self.end, |len| start + len);
            let end = end.min(self.request.priority.urgent_end(start).unwrap_or(u64::MAX));
            let (this, span) = (self.clone(), std::mem::replace(&mut start, end)..end);
            let mut part = Body::stream(
                stream::once(async move { this.fetch_part(transfer?, span).await })
                    .map_err(io::Error::other)
                    .try_flatten(),
            );
            if allowance.is_some() {
                place.send(read_ahead(part));
            } else {
                // A viewer wants it, in one piece. Its head is on its way while the parts before it are read.

                let first = part.next().await;
                place.send(Body::stream(stream::iter(first).chain(part)));
                parts.reserve_many(PARTS_AHEAD).await.ok()?;
            }
        }
        Some(())
    }

    async fn fetch_part(&self, transfer: Transfer, span: Range<u64>) -> Result<Body, OriginError> {
        let request = self.request.clone().with_range(Wanted::Span(span.start, span.end));
        let reply = self.exchanger.exchange(&request, transfer, &self.settings).await?;
        let is_next = |(sent, len): (Range<u64>, u64)| {
            sent.start == span.start && Version::of(&reply.headers, len) == self.version
        };
        if reply.status != StatusCode::PARTIAL_CONTENT || !reply.carried().is_some_and(is_next) {
            // The caller asks again from this byte, and finds out what has changed.
            return Err(OriginError::Discontinued);
        }
        Ok(reply.body.cut(0..span.end - span.start))
    }
}
