//! Requests and answers that go straight through.

use std::sync::Arc;

use http::{StatusCode, header};

use super::Edge;
use super::ask::RequestContext;
use super::fill::carried;
use super::resource::Resource;
use super::trail::CacheStatus;
use crate::http::range::{self, Wanted};
use crate::http::{Body, Response, conditional, headers};
use crate::policy::Layer;
use crate::store::{Lookup, Selection};
use crate::system::run_blocking;
use crate::upstream::{OriginError, OriginResponse};

impl Edge {
    /// Sends a GET or HEAD to the origin as it stands.
    pub(super) async fn pass(
        &self,
        ctx: &RequestContext,
        cache_status: CacheStatus,
    ) -> Result<Response, OriginError> {
        let request = match ctx.resource.kind.is_playlist() {
            // The range is one in the playlist as rewritten.
            true => ctx.origin_get(&self.name, Wanted::Whole),
            false if ctx.internal => ctx.origin_get(&self.name, ctx.wanted),
            false => ctx.forward(&self.name),
        };
        Ok(self.respond_with(ctx, self.upstream.fetch(&request, &ctx.settings).await?, cache_status))
    }

    /// Sends on a request of any other method, and forgets what it may have changed.
    pub(super) async fn relay(
        self: &Arc<Self>,
        ctx: &RequestContext,
        body: Body,
    ) -> Result<Response, OriginError> {
        let reply = self.upstream.relay(&ctx.forward(&self.name), body, &ctx.settings).await?;
        if !ctx.request.method().is_safe() && (reply.status.is_success() || reply.status.is_redirection()) {
            // RFC 9111 4.4. An origin may name only its own resources.
            let named = [header::LOCATION, header::CONTENT_LOCATION].map(|name| located(ctx, &reply, name));
            let own = named.into_iter().flatten().filter(|other| other.route.is(&ctx.resource.route));
            // Most name nothing that is stored, and must not fill the cluster's log of purges.
            let is_stored = |resource: &Resource| {
                !matches!(self.store.lookup(resource.id), Lookup::Absent)
                    || Layer::BEST_FIRST.into_iter().any(|layer| self.any_peer_has(ctx, resource.id, layer))
            };
            let stored: Vec<Resource> = own.chain([ctx.resource.clone()]).filter(is_stored).collect();
            let edge = self.clone();
            run_blocking(move || {
                stored.into_iter().for_each(|resource| _ = edge.purge(Selection::Key(resource.key)))
            })
            .await;
        }
        Ok(self.respond_with(ctx, reply, CacheStatus::Relayed))
    }

    /// Makes the viewer's answer from a reply to the cache's wider request, which turned out not
    /// to be storable.
    pub(super) async fn hand_over(
        &self,
        ctx: &RequestContext,
        mut reply: OriginResponse,
        cache_status: CacheStatus,
    ) -> Result<Response, OriginError> {
        if ctx.resource.kind.is_playlist() {
            return Ok(self.respond_with(ctx, reply, cache_status));
        }
        let request = ctx.request.headers();
        if reply.status.is_success()
            && let Some(verdict) = conditional::verdict(request, &reply.headers)
        {
            cache_status.stamp_original(&mut reply.headers);
            return Ok(range::bodiless(verdict, reply.headers));
        }
        if reply.status == StatusCode::PARTIAL_CONTENT {
            let one_range = headers::list(request, header::RANGE).count() <= 1;
            let fit = carried(&reply).and_then(|(sent, len)| {
                let wanted = ctx.wanted.within(len);
                let covered = !wanted.is_empty() && sent.start <= wanted.start && wanted.end <= sent.end;
                (covered && one_range && conditional::range_holds(request, &reply.headers))
                    .then_some((sent, wanted, len))
            });
            let Some((sent, wanted, len)) = fit else { return self.pass(ctx, cache_status).await };
            reply
                .headers
                .insert(header::CONTENT_RANGE, headers::value(range::content_range_text(&wanted, len)));
            reply.headers.insert(header::CONTENT_LENGTH, (wanted.end - wanted.start).into());
            reply.body = reply.body.cut(wanted.start - sent.start..wanted.end - sent.start);
        }
        Ok(self.respond_with(ctx, reply, cache_status))
    }

    pub(super) fn respond_with(
        &self,
        ctx: &RequestContext,
        mut reply: OriginResponse,
        cache_status: CacheStatus,
    ) -> Response {
        keep_on_edge(ctx, &mut reply.headers);
        cache_status.stamp_original(&mut reply.headers);
        let mut response = range::assemble(reply.status, reply.headers, reply.body);
        if reply.redirected {
            response.extensions_mut().insert(reply.url);
        }
        response
    }
}

fn located(ctx: &RequestContext, reply: &OriginResponse, name: header::HeaderName) -> Option<Resource> {
    let url = reply.url.join(headers::text(&reply.headers, name)?).ok()?;
    Resource::at_origin(&ctx.settings, &url, Some(&ctx.resource.route)).ok()
}

/// Points a `Location` at an origin back at the edge.
pub fn keep_on_edge(ctx: &RequestContext, fields: &mut header::HeaderMap) {
    let link = headers::text(fields, header::LOCATION).and_then(|location| {
        let url = ctx.resource.origin_url()?.join(location).ok()?;
        let resource = Resource::at_origin(&ctx.settings, &url, Some(&ctx.resource.route)).ok()?;
        Some(ctx.link_to(&resource)? + &url[url::Position::AfterQuery..])
    });
    if let Some(link) = link {
        fields.insert(header::LOCATION, headers::value(link));
    }
}
