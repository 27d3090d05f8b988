//! Each web site's own CORS headers on shared bytes. A request for a single byte fetches them.

use http::{HeaderMap, StatusCode};

use super::grants::{Grant, GrantKey, Grants, ViewerHeaders};
use super::passthrough::respond_with;
use super::status::{CacheStatus, PassReason};
use super::visibility::STALE_TIMEOUT;
use crate::http::range::Wanted;
use crate::http::{Head, Response, Version};
use crate::request::RequestContext;
use crate::upstream::{OriginError, Upstream};

pub enum CorsResult {
    Allowed(Box<ViewerHeaders>),
    Denied(Box<Response>),
}

/// For a request from another site than the one that `head` was fetched for.
pub async fn cors_for(
    upstream: &Upstream,
    grants: &Grants,
    ctx: &RequestContext,
    head: &Head,
) -> Result<CorsResult, OriginError> {
    let none = || ViewerHeaders::cors(&HeaderMap::new());
    if ctx.site().is_none() {
        return Ok(CorsResult::Allowed(none()));
    }
    let key = GrantKey::of_site(ctx);
    let fresh_for = head.lifetime(ctx.requester(&head.headers).ttl());
    let fallback = match grants.get(key) {
        Some(grant) if grant.age() < fresh_for.max(ctx.settings.signed_remember) => {
            return Ok(CorsResult::Allowed(grant.fields));
        }
        known => known.map_or_else(none, |grant| grant.fields),
    };
    // It is not conditional, because a 304 need not carry CORS headers.
    let request = ctx.origin_get(&upstream.node_name, Wanted::Span(0, 1)).concerning(head);
    let reply = match tokio::time::timeout(STALE_TIMEOUT, upstream.fetch(&request, &ctx.settings)).await {
        Ok(Ok(reply)) if !reply.status.is_server_error() => reply,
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
    reply.discard();
    Ok(CorsResult::Allowed(fields))
}
