//! Each web site's own CORS headers on shared bytes. A request for a single byte fetches them.

use http::{HeaderMap, StatusCode, header};

use super::fallback::{stale_timeout, wait_for_origin};
use super::found::Candidate;
use super::grants::{Grant, GrantKey, Grants, ViewerHeaders};
use super::passthrough::respond_with;
use super::status::{CacheStatus, PassReason};
use crate::http::range::Wanted;
use crate::http::{Audience, Response, Version};
use crate::request::RequestContext;
use crate::upstream::{OriginError, Upstream};

pub enum CorsResult {
    Allowed(Box<ViewerHeaders>),
    Denied(Box<Response>),
}

/// For a request from another site than the one that `stored` was fetched for.
pub async fn cors_for(
    upstream: &Upstream,
    grants: &Grants,
    ctx: &RequestContext,
    stored: &Candidate,
) -> Result<CorsResult, OriginError> {
    let head = stored.head();
    if ctx.site().is_none() {
        return Ok(CorsResult::Allowed(ViewerHeaders::cors(&HeaderMap::new())));
    }
    let key = GrantKey::of_site(ctx);
    let fresh_for = head.lifetime(ctx.requester(&head.headers).ttl());
    let fallback = match grants.get(key) {
        Some(grant) if grant.age() < fresh_for.max(ctx.settings.signed_remember) => {
            return Ok(CorsResult::Allowed(grant.fields));
        }
        Some(grant) => grant.fields,
        None if head.headers.get(header::ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|site| site == "*") => {
            ViewerHeaders::cors(&head.headers)
        }
        // Object stores send them only to a browser, so what was prefetched has none of its own.
        None if head.provenance.audience == Audience::Public
            && head.provenance.site.is_none()
            && stored.kind().is_media() =>
        {
            ViewerHeaders::cors(&grants.sites.cors_for(ctx))
        }
        None => ViewerHeaders::cors(&HeaderMap::new()),
    };
    // It is not conditional, because a 304 need not carry CORS headers.
    let request = stored.concern(&grants.store, ctx.origin_get(&upstream.node_name, Wanted::Span(0, 1)));
    let timeout = stale_timeout(upstream, ctx, true);
    if timeout.is_zero() {
        return Ok(CorsResult::Allowed(fallback));
    }
    let reply = match wait_for_origin(upstream, ctx, timeout, upstream.fetch(&request, &ctx.settings)).await {
        Some(Ok(reply)) if !reply.status.is_server_error() => reply,
        _ => return Ok(CorsResult::Allowed(fallback)),
    };
    if reply.status.is_success() {
        if !head.status.is_success() || Version::of(&reply.headers, 0) != Version::of(&head.headers, 0) {
            return Err(OriginError::Changed);
        }
    } else if reply.status != StatusCode::NOT_MODIFIED && reply.status != head.status {
        grants.remove(key);
        return Ok(CorsResult::Denied(Box::new(respond_with(
            ctx,
            reply,
            CacheStatus::Passed(PassReason::Denied),
        ))));
    }
    let fields = ViewerHeaders::cors(&reply.headers);
    grants.insert(key, Grant::new(None, fields.clone()));
    grants.sites.note(ctx, &reply.headers);
    Ok(CorsResult::Allowed(fields))
}
