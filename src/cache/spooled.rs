//! Answering a request from a response of unknown length that is still arriving.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};

use super::assignment::Assignment;
use super::fill::{Spool, SpoolReader};
use super::found::{CachedResponse, LookupResult};
use super::grants::ViewerHeaders;
use super::lookup::CacheLookup;
use super::passthrough::pass;
use super::response::fields;
use super::status::{CacheStatus, PassReason};
use crate::http::range::{self, Wanted};
use crate::http::{Body, Response, conditional, headers};
use crate::request::{RequestContext, RequestedVariant};
use crate::upstream::OriginError;

/// The end of an open range while the length is unknown. RFC 8673 suggests 2^53 - 1 as the last byte.
const OPEN_END: u64 = 1 << 53;

/// What a request needs of a finite response before it can be answered.
enum Need {
    Nothing,
    /// The first byte of this range.
    Range(Range<u64>),
    /// A layer or a prefetch needs a bin, and a suffix or a set of ranges needs the length.
    End,
}

impl Need {
    fn of(ctx: &RequestContext, spool: &Spool) -> Need {
        let asked = ctx.request.headers();
        let is_original = ctx.variant.takes_original();
        let range_counts = ctx.is_get()
            && spool.head.status == StatusCode::OK
            && conditional::range_holds(asked, &spool.head.headers);
        match ctx.wanted {
            _ if !is_original || ctx.internal || spool.kind.is_playlist() => Need::End,
            _ if !range_counts => Need::Nothing,
            Wanted::Whole | Wanted::Span(0, u64::MAX) => Need::Nothing,
            Wanted::Span(start, end)
                if start < end.min(OPEN_END) && headers::list(asked, header::RANGE).count() == 1 =>
            {
                Need::Range(start..if end == u64::MAX { OPEN_END } else { end })
            }
            _ => Need::End,
        }
    }
}

impl CacheLookup {
    pub async fn join_spool(
        &self,
        ctx: &RequestContext,
        spool: Arc<Spool>,
        cache_status: CacheStatus,
        viewer_headers: Option<Box<ViewerHeaders>>,
    ) -> Result<LookupResult, OriginError> {
        let (_guard, need) = (spool.hold(&ctx.priority), Need::of(ctx, &spool));
        let may_stream = async {
            match &need {
                Need::Nothing => {}
                Need::Range(span) => spool.growing_past(span.start).await,
                Need::End => std::future::pending().await,
            }
        };
        let (streams, bin) = tokio::select! {
            biased;
            bin = spool.stored(), if !matches!(need, Need::Nothing) => (false, bin),
            () = may_stream => (true, None),
        };
        if let Some(bin) = bin {
            let found = CachedResponse { viewer_headers, ..CachedResponse::new(bin, cache_status) };
            return Ok(LookupResult::Bin(found));
        }
        let fields = fields(ctx, &spool.head, viewer_headers.as_deref(), cache_status);
        let response = if spool.is_endless() {
            self.join_endless(ctx, spool, cache_status, fields).await?
        } else if streams {
            self.playbacks.visit(ctx, ctx.resource.id, |_| Some(Assignment::ORIGINAL));
            respond_while_growing(ctx, spool, need, cache_status, fields)
        } else {
            pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::NoRoom)).await?
        };
        Ok(LookupResult::Response(response))
    }

    /// An endless stream has no ranges, validators or layers, so every viewer gets it from where it is now.
    async fn join_endless(
        &self,
        ctx: &RequestContext,
        spool: Arc<Spool>,
        cache_status: CacheStatus,
        mut fields: HeaderMap,
    ) -> Result<Response, OriginError> {
        let unshared = CacheStatus::Passed(PassReason::Endless);
        let is_collapsed = matches!(cache_status, CacheStatus::Fetched { collapsed: true, .. });
        let mut body = if ctx.internal {
            // These two fall back on the original, and need only its headers. All else needs its end.
            let falls_back = matches!(ctx.variant, RequestedVariant::Auto(_) | RequestedVariant::View(_));
            falls_back.then(Body::empty).ok_or(OriginError::Endless)?
        } else if !is_collapsed && spool.has_just_begun() {
            SpoolReader::from_offset(spool.clone(), 0)
        } else if let Some(point) = spool.join_point().await {
            Body::chain(vec![point.header.into(), SpoolReader::from_offset(spool.clone(), point.offset)])
        } else {
            return pass(&self.upstream, ctx, unshared).await;
        };
        if let Some(icy) = spool.icy.clone() {
            body = icy.restore(ctx.request.headers(), &mut fields, body);
        }
        fields.insert(header::ACCEPT_RANGES, HeaderValue::from_static("none"));
        fields.insert(header::CACHE_CONTROL, headers::NO_STORE);
        (if is_collapsed { cache_status } else { unshared }).stamp_original(&mut fields);
        Ok(range::assemble(StatusCode::OK, fields, body))
    }
}

fn respond_while_growing(
    ctx: &RequestContext,
    spool: Arc<Spool>,
    need: Need,
    cache_status: CacheStatus,
    mut fields: HeaderMap,
) -> Response {
    let status = spool.head.status;
    cache_status.stamp_original(&mut fields);
    if let Some(verdict) =
        conditional::verdict(ctx.request.headers(), &fields).filter(|_| status.is_success())
    {
        return range::bodiless(verdict, fields);
    }
    let Need::Range(span) = need else {
        return range::assemble(status, fields, SpoolReader::from_offset(spool, 0));
    };
    fields.insert(header::CONTENT_RANGE, headers::value(format!("bytes {}-{}/*", span.start, span.end - 1)));
    if span.end <= spool.arrived() {
        fields.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
    }
    range::assemble(StatusCode::PARTIAL_CONTENT, fields, SpoolReader::range(spool, span))
}
