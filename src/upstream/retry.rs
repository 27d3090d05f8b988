//! Asking again where a server's first response only shows its quirks.

use std::time::Duration;

use http::{StatusCode, header};
use tokio::time::Instant;

use super::error::OriginError;
use super::exchange::{Call, Exchanger};
use super::message::{OriginRequest, OriginResponse};
use super::mirrors::Quirks;
use crate::http::headers;
use crate::http::range::Wanted;

/// How often another server is sought: on a suspicion, and at an origin that is known to have several.
const TRIES: (usize, usize) = (3, 10);
/// Some origins never give the same validators twice. After this many searches in vain, there is none for a while.
const MOST_FUTILE: u8 = 2;
const SEARCH_PAUSE: Duration = Duration::from_secs(120);

impl Exchanger {
    /// Servers behind one name may each give the same file an `ETag` of their own. So a file with the expected
    /// length and other validators counts as changed only if no server can be found that still has the expected ones.
    pub(super) async fn seek_version(&self, call: &Call<'_>) -> Result<OriginResponse, OriginError> {
        let request = call.request;
        let Some(expected) = &request.expect_file else { return self.fit_range(call).await };
        let is_other = |reply: &OriginResponse| {
            let has_length = reply.carried().is_some_and(|(_, len)| len == expected.len);
            let is_newer = expected.date.is_some()
                && headers::date(&reply.headers, header::LAST_MODIFIED) > expected.date;
            let is_twin = reply.is_other_version(request) && has_length && !is_newer;
            reply.is_preferred(request) && (is_twin || reply.status == StatusCode::PRECONDITION_FAILED)
        };
        let Quirks { is_farm, futile_searches, .. } = self.health.quirks(&request.route);
        let futile =
            futile_searches.filter(|(_, at)| at.elapsed() < SEARCH_PAUSE).map_or(0, |(count, _)| count);
        if futile >= MOST_FUTILE {
            return self.fit_range(call).await;
        }
        let mut first = None;
        if !is_farm {
            let reply = self.fit_range(call).await?;
            if !is_other(&reply) {
                return Ok(reply);
            }
            first = Some(reply);
        }
        // The wrong server then sends no body.
        let mut strict = request.clone();
        if let Some(etag) = &expected.etag {
            strict.headers.remove(header::IF_RANGE);
            strict.headers.insert(header::IF_MATCH, etag.clone());
        }
        for tried in 0..if is_farm { TRIES.1 } else { TRIES.0 } {
            // A balancer may keep each connection to one server.
            let again =
                Call { request: &strict, is_fresh: tried > 0, transfer: call.transfer.clone(), ..*call };
            match self.fit_range(&again).await {
                Ok(reply) if is_other(&reply) => {}
                Ok(reply)
                    if reply.status == StatusCode::NOT_MODIFIED
                        || (reply.status.is_success() && !reply.is_other_version(request)) =>
                {
                    self.health.note_quirk(&request.route, |quirks| {
                        (quirks.is_farm, quirks.futile_searches) = (true, None)
                    });
                    return Ok(reply);
                }
                Err(error) if first.is_none() => return Err(error),
                _ => break,
            }
        }
        self.health
            .note_quirk(&request.route, |quirks| quirks.futile_searches = Some((futile + 1, Instant::now())));
        match first {
            Some(reply) => Ok(reply),
            None => self.fit_range(call).await,
        }
    }

    /// Some servers refuse a range that ends past the file's end, though RFC 9110 14.1.2 has them shorten it.
    async fn fit_range(&self, call: &Call<'_>) -> Result<OriginResponse, OriginError> {
        let reply = self.race(call).await?;
        if !matches!(reply.status, StatusCode::RANGE_NOT_SATISFIABLE | StatusCode::BAD_REQUEST) {
            return Ok(reply);
        }
        let stated = headers::text(&reply.headers, header::CONTENT_RANGE);
        let len = stated.and_then(|text| text.strip_prefix("bytes */")?.parse::<u64>().ok());
        let shorter = match Wanted::of(&call.request.headers) {
            Wanted::Span(0, _) if len == Some(0) => Wanted::Whole,
            Wanted::Span(start, end) if end < u64::MAX && len.is_none_or(|len| start < len) => {
                Wanted::Span(start, u64::MAX)
            }
            Wanted::Last(count) if len.is_none_or(|len| len < count) => Wanted::Span(0, u64::MAX),
            _ => return Ok(reply),
        };
        let request: &OriginRequest = &call.request.clone().with_range(shorter);
        self.race(&Call { request, transfer: call.transfer.clone(), ..*call }).await
    }
}
