//! Each web site's own CORS headers on shared bytes. A request for a single byte fetches them.

use http::{HeaderMap, StatusCode};

use super::Edge;
use super::ask::RequestContext;
use super::find::STALE_TIMEOUT;
use super::grants::{Grant, GrantKey, ViewerHeaders};
use super::trail::CacheStatus;
use crate::http::range::Wanted;
use crate::http::{Head, Response, Version};
use crate::upstream::OriginError;

pub enum CorsResult {
    Allowed(Box<ViewerHeaders>),
    Denied(Box<Response>),
}

impl Edge {
    /// For a request from another site than the one that `head` was fetched for.
    pub(super) async fn cors_for(
        &self,
        ctx: &RequestContext,
        head: &Head,
    ) -> Result<CorsResult, OriginError> {
        let none = || ViewerHeaders::cors(&HeaderMap::new());
        if ctx.site().is_none() {
            return Ok(CorsResult::Allowed(none()));
        }
        let key = GrantKey::of_site(ctx);
        let fresh_for = head.lifetime(ctx.requester(&head.headers).ttl());
        let fallback = match self.grants.get(key) {
            Some(grant) if grant.age() < fresh_for.max(ctx.settings.signed_remember) => {
                return Ok(CorsResult::Allowed(grant.fields));
            }
            known => known.map_or_else(none, |grant| grant.fields),
        };
        // It is not conditional, because a 304 need not carry CORS headers.
        let request = ctx.origin_get(&self.name, Wanted::Span(0, 1)).concerning(head);
        let reply =
            match tokio::time::timeout(STALE_TIMEOUT, self.upstream.fetch(&request, &ctx.settings)).await {
                Ok(Ok(reply)) if !reply.status.is_server_error() => reply,
                _ => return Ok(CorsResult::Allowed(fallback)),
            };
        if reply.status.is_success() {
            if !head.status.is_success() || Version::of(&reply.headers, 0) != Version::of(&head.headers, 0) {
                return Err(OriginError::Changed);
            }
        } else if reply.status != StatusCode::NOT_MODIFIED && reply.status != head.status {
            self.grants.remove(key);
            return Ok(CorsResult::Denied(Box::new(self.respond_with(
                ctx,
                reply,
                CacheStatus::Passed("denied"),
            ))));
        }
        let fields = ViewerHeaders::cors(&reply.headers);
        self.grants.insert(key, Grant::new(None, fields.clone()));
        reply.discard();
        Ok(CorsResult::Allowed(fields))
    }
}
