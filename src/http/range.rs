//! Byte ranges (RFC 9110 14), and the answer that serves them from any source of bytes.

use std::num::NonZero;
use std::ops::Range;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Request, StatusCode};
use http_range_header::{
    RangeUnsatisfiableError, SyntacticallyCorrectRange, parse_range_header_with_max_ranges,
};

use super::body::Body;
use super::version::Version;
use super::{Response, conditional, headers};

/// A request for more ranges than this gets the whole resource. Players ask for one.
const MAX_RANGES: NonZero<usize> = NonZero::new(16).unwrap();

/// Where a request's first range lies, as far as can be known without the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Wanted {
    Whole,
    /// The end is exclusive, and `u64::MAX` if open.
    Span(u64, u64),
    Last(u64),
}

impl Wanted {
    pub fn of(request: &HeaderMap) -> Wanted {
        headers::text(request, header::RANGE).and_then(Wanted::first_in).unwrap_or(Wanted::Whole)
    }

    /// Reads a range without its unit, such as `0-99`.
    pub fn parse(range: &str) -> Option<Wanted> {
        Wanted::first_in(&format!("bytes={range}"))
    }

    fn first_in(header: &str) -> Option<Wanted> {
        Some(match parse(header).ok()?.into_ranges().into_iter().next()? {
            SyntacticallyCorrectRange::FromStart(start) => Wanted::Span(start, u64::MAX),
            SyntacticallyCorrectRange::Indexed(start, last) => Wanted::Span(start, last.saturating_add(1)),
            SyntacticallyCorrectRange::FromLast(count) => Wanted::Last(count),
        })
    }

    pub fn is_from_start(self) -> bool {
        matches!(self, Wanted::Whole | Wanted::Span(0, _))
    }

    pub fn within(self, len: u64) -> Range<u64> {
        match self {
            Wanted::Whole => 0..len,
            Wanted::Span(start, end) => start.min(len)..end.min(len),
            Wanted::Last(count) => len.saturating_sub(count)..len,
        }
    }

    pub fn header(self) -> Option<HeaderValue> {
        match self {
            Wanted::Whole => None,
            Wanted::Span(start, u64::MAX) => Some(headers::value(format!("bytes={start}-"))),
            Wanted::Span(start, end) => {
                Some(headers::value(format!("bytes={start}-{}", end.saturating_sub(1))))
            }
            Wanted::Last(count) => Some(headers::value(format!("bytes=-{count}"))),
        }
    }
}

fn parse(text: &str) -> Result<http_range_header::ParsedRanges, RangeUnsatisfiableError> {
    parse_range_header_with_max_ranges(text, MAX_RANGES)
}

/// The span and total length that a 206 says it carries.
pub fn content_range(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (_, total) = headers::text(response, header::CONTENT_RANGE)?.split_once('/')?;
    content_span(response).zip(total.parse().ok()).filter(|(span, total)| span.end <= *total)
}

/// The span alone, which a server may know before the total.
pub fn content_span(response: &HeaderMap) -> Option<Range<u64>> {
    let text = headers::text(response, header::CONTENT_RANGE)?.strip_prefix("bytes ")?;
    let (first, last) = text.split_once('/')?.0.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).filter(|span| !span.is_empty())
}

pub fn content_range_text(span: &Range<u64>, len: u64) -> String {
    format!("bytes {}-{}/{len}", span.start, span.end - 1)
}

/// Answers a GET or HEAD for a representation of `len` bytes, honouring conditions and ranges.
/// `read` gives the bytes of a span; it is not called for a HEAD.
pub fn answer<B>(
    request: &Request<B>,
    status: StatusCode,
    mut fields: HeaderMap,
    len: u64,
    mut read: impl FnMut(Range<u64>) -> Body,
) -> Response {
    let asked = request.headers();
    let is_get = request.method() == Method::GET;
    if status.is_success()
        && let Some(verdict) = conditional::verdict(asked, &fields)
    {
        return bodiless(verdict, fields);
    }
    let range = headers::text(asked, header::RANGE)
        .filter(|_| status == StatusCode::OK && len > 0 && conditional::range_holds(asked, &fields));
    let mut body_of = |span| if is_get { read(span) } else { Body::empty() };
    let (status, sent, body) = match range.map(|text| parse(text)?.validate(len)) {
        Some(Err(RangeUnsatisfiableError::Unsatisfiable)) => {
            let mut response = bodiless(StatusCode::RANGE_NOT_SATISFIABLE, fields);
            response.headers_mut().insert(header::CONTENT_RANGE, headers::value(format!("bytes */{len}")));
            return response;
        }
        Some(Ok(spans)) if spans.len() == 1 => {
            let span = *spans[0].start()..spans[0].end() + 1;
            fields.insert(header::CONTENT_RANGE, headers::value(content_range_text(&span, len)));
            (StatusCode::PARTIAL_CONTENT, span.end - span.start, body_of(span))
        }
        Some(Ok(spans)) if !spans.is_empty() => {
            let spans = spans.iter().map(|span| *span.start()..span.end() + 1);
            let (sent, body) = multipart(&mut fields, spans, len, body_of);
            (StatusCode::PARTIAL_CONTENT, sent, if is_get { body } else { Body::empty() })
        }
        // A range that cannot be read is ignored.
        _ => (status, len, if len > 0 { body_of(0..len) } else { Body::empty() }),
    };
    let fits = fields.get(header::CONTENT_LENGTH).is_some_and(|old| old == itoa::Buffer::new().format(sent));
    if !fits && status != StatusCode::NO_CONTENT {
        fields.insert(header::CONTENT_LENGTH, sent.into());
    }
    assemble(status, fields, body)
}

pub fn assemble(status: StatusCode, fields: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = fields;
    response
}

pub fn bodiless(status: StatusCode, mut fields: HeaderMap) -> Response {
    headers::remove(&mut fields, ["content-length", "content-type", "content-encoding", "content-range"]);
    if status != StatusCode::NOT_MODIFIED {
        fields.insert(header::CACHE_CONTROL, headers::NO_STORE);
    }
    assemble(status, fields, Body::empty())
}

fn multipart(
    fields: &mut HeaderMap,
    spans: impl Iterator<Item = Range<u64>>,
    len: u64,
    mut read: impl FnMut(Range<u64>) -> Body,
) -> (u64, Body) {
    let boundary = format!("{:016x}", Version::unique().0);
    let media_type = headers::text(fields, header::CONTENT_TYPE).unwrap_or("application/octet-stream");
    let (mut parts, mut sent) = (Vec::new(), 0);
    for span in spans {
        let range = content_range_text(&span, len);
        let lead =
            format!("\r\n--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: {range}\r\n\r\n");
        sent += lead.len() as u64 + (span.end - span.start);
        parts.extend([Bytes::from(lead).into(), read(span)]);
    }
    let close = format!("\r\n--{boundary}--\r\n");
    sent += close.len() as u64;
    parts.push(Bytes::from(close).into());
    fields.insert(header::CONTENT_TYPE, headers::value(format!("multipart/byteranges; boundary={boundary}")));
    (sent, Body::chain(parts))
}

/// [`answer`] for bytes in memory.
pub fn answer_bytes<B>(request: &Request<B>, fields: HeaderMap, bytes: &Bytes) -> Response {
    let read = |span: Range<u64>| bytes.slice(span.start as usize..span.end as usize).into();
    answer(request, StatusCode::OK, fields, bytes.len() as u64, read)
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[tokio::test]
    async fn any_range_of_any_length_gets_the_bytes_that_its_answer_names() {
        let mut chance = SmallRng::seed_from_u64(1);
        for _ in 0..5000 {
            let all = Bytes::from_iter(0..chance.random_range(1..40u8));
            let [first, last] = [(); 2].map(|()| match chance.random_range(0..10) {
                0 | 1 => None,
                2 => Some(u64::MAX - chance.random_range(0..2)),
                _ => Some(chance.random_range(0..50)),
            });
            let [from, to] = [first, last].map(|end| end.map(|end| end.to_string()).unwrap_or_default());
            let request =
                Request::builder().header(header::RANGE, format!("bytes={from}-{to}")).body(()).unwrap();
            let len = all.len() as u64;
            let expected = match (first, last) {
                (Some(first), last) if last.is_none_or(|last| first <= last) => {
                    Some(first.min(len)..last.map_or(len, |last| last.min(len - 1) + 1))
                }
                (None, Some(count)) => Some(len.saturating_sub(count)..len),
                _ => None,
            };
            let (answer, body) = answer_bytes(&request, HeaderMap::new(), &all).into_parts();
            let body = body.gather(100).await.unwrap().ok().unwrap();
            assert_eq!(headers::content_length(&answer.headers).unwrap_or(0), body.len() as u64);
            match expected.filter(|span| !span.is_empty()) {
                Some(span) => {
                    assert_eq!(
                        content_range(&answer.headers),
                        Some((span.clone(), len)),
                        "{from}-{to} of {len}"
                    );
                    assert_eq!(Wanted::of(request.headers()).within(len), span);
                    assert_eq!(body, all[span.start as usize..span.end as usize]);
                }
                None => assert!(
                    answer.status == StatusCode::RANGE_NOT_SATISFIABLE || body == all,
                    "{from}-{to} of {len}"
                ),
            }
        }
    }
}
