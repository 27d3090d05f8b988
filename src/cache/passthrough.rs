//! Requests and responses that go straight through, without being stored.

use http::{StatusCode, header};

use super::status::CacheStatus;
use crate::http::range::{self, Wanted};
use crate::http::{Response, conditional, headers};
use crate::request::{RequestContext, Resource};
use crate::upstream::{OriginError, OriginResponse, Upstream};

/// Points a `Location` at an origin back at the edge.
pub fn keep_on_edge(ctx: &RequestContext, fields: &mut header::HeaderMap) {
    let link = headers::text(fields, header::LOCATION).and_then(|location| {
        let url = ctx.resource.origin_url()?.join(location).ok()?;
        let resource = match ctx.resource.kind.is_playlist() {
            true => ctx.resource.locate(&ctx.settings, &url)?,
            false => Resource::at_origin(&ctx.settings, &url, Some(&ctx.resource.route)).ok()?,
        };
        Some(ctx.with_token(ctx.link_to(&resource)?) + &url[url::Position::AfterQuery..])
    });
    if let Some(link) = link {
        fields.insert(header::LOCATION, headers::value(link));
    }
}

/// Sends a GET or HEAD to the origin as it stands.
pub async fn pass(
    upstream: &Upstream,
    ctx: &RequestContext,
    cache_status: CacheStatus,
) -> Result<Response, OriginError> {
    let request = match ctx.resource.kind.is_playlist() {
        // The range is one in the playlist as rewritten.
        true => ctx.origin_get(&upstream.node_name, Wanted::Whole),
        false if ctx.internal => ctx.origin_get(&upstream.node_name, ctx.wanted),
        false => ctx.forward(&upstream.node_name),
    };
    let reply = upstream.fetch(&request, &ctx.settings).await?;
    Ok(respond_with(ctx, whole_if_playlist(upstream, ctx, reply).await?, cache_status))
}

/// A playlist must be whole to be rewritten, and a range may have been asked for before it was known for one.
async fn whole_if_playlist(
    upstream: &Upstream,
    ctx: &RequestContext,
    mut reply: OriginResponse,
) -> Result<OriginResponse, OriginError> {
    if reply.status != StatusCode::PARTIAL_CONTENT || !reply.kind(ctx.resource.path()).is_playlist() {
        return Ok(reply);
    }
    if reply.carried().is_none_or(|(span, len)| span != (0..len)) {
        return upstream.fetch(&ctx.origin_get(&upstream.node_name, Wanted::Whole), &ctx.settings).await;
    }
    reply.headers.remove(header::CONTENT_RANGE);
    Ok(OriginResponse { status: StatusCode::OK, ..reply })
}

/// Makes the viewer's answer from a reply to the cache's wider request, which turned out not
/// to be storable.
pub async fn hand_over(
    upstream: &Upstream,
    ctx: &RequestContext,
    mut reply: OriginResponse,
    cache_status: CacheStatus,
) -> Result<Response, OriginError> {
    if ctx.resource.kind.is_playlist() || reply.kind(ctx.resource.path()).is_playlist() {
        return Ok(respond_with(ctx, whole_if_playlist(upstream, ctx, reply).await?, cache_status));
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
        let fit = reply.carried().and_then(|(sent, len)| {
            let wanted = ctx.wanted.within(len);
            let covered = !wanted.is_empty() && sent.start <= wanted.start && wanted.end <= sent.end;
            (covered && one_range && conditional::range_holds(request, &reply.headers))
                .then_some((sent, wanted, len))
        });
        let Some((sent, wanted, len)) = fit else { return pass(upstream, ctx, cache_status).await };
        reply.headers.insert(header::CONTENT_RANGE, headers::value(range::content_range_text(&wanted, len)));
        reply.headers.insert(header::CONTENT_LENGTH, (wanted.end - wanted.start).into());
        reply.body = reply.body.cut(wanted.start - sent.start..wanted.end - sent.start);
    }
    Ok(respond_with(ctx, reply, cache_status))
}

pub fn respond_with(ctx: &RequestContext, mut reply: OriginResponse, cache_status: CacheStatus) -> Response {
    keep_on_edge(ctx, &mut reply.headers);
    cache_status.stamp_original(&mut reply.headers);
    let mut response = range::assemble(reply.status, reply.headers, reply.body);
    response.extensions_mut().insert(cache_status);
    if let Some(kind) = reply.playlist_kind {
        response.extensions_mut().insert(kind);
    }
    if reply.redirected {
        response.extensions_mut().insert(reply.url);
    }
    response
}
