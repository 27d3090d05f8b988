//! Requests that may change something at the origin, and the stored responses that they invalidate.

use std::sync::Arc;

use http::header;

use crate::cache::{Cache, CacheStatus, Peers, Recency, respond_with};
use crate::http::{Body, Response, headers};
use crate::policy::Layer;
use crate::request::{RequestContext, Resource, ServeError};
use crate::store::{Lookup, Purge, Store};
use crate::system::{run_blocking, spawn};
use crate::upstream::{Class, OriginResponse, Upstream};

/// Sends on a request of any other method, and invalidates what it may have changed.
pub async fn relay(
    store: &Store,
    upstream: &Upstream,
    cache: &Arc<Cache>,
    peers: &Peers,
    ctx: &RequestContext,
    body: Body,
) -> Result<Response, ServeError> {
    let reply = upstream.relay(&ctx.forward(&upstream.node_name), body, &ctx.settings).await?;
    if !ctx.request.method().is_safe() && (reply.status.is_success() || reply.status.is_redirection()) {
        // RFC 9111 4.4. An origin may name only its own resources.
        let named = [header::LOCATION, header::CONTENT_LOCATION].map(|name| located(ctx, &reply, name));
        let own = named.into_iter().flatten().filter(|other| other.route.is(&ctx.resource.route));
        // Most name nothing that is stored, and must not fill the cluster's log of purges.
        let is_stored = |resource: &Resource| {
            !matches!(store.bins.lookup(resource.id), Lookup::Absent)
                || Layer::BEST_FIRST.into_iter().any(|layer| peers.any_peer_has(ctx, resource.id, layer))
        };
        let stored: Vec<Resource> = own.chain([ctx.resource.clone()]).filter(is_stored).collect();
        for resource in stored {
            let (purger, purge) = (cache.clone(), Purge::invalidation(resource.key.clone()));
            run_blocking(move || purger.purge(purge)).await;
            if store.bins.account(resource.id).pinned {
                // The link may be gone by the time that a viewer asks.
                let (cache, own) = (
                    cache.clone(),
                    RequestContext::own(ctx.settings.clone(), resource, Class::Operator.into()),
                );
                spawn(async move { cache.obtain(&Arc::new(own), Recency::Usual).await });
            }
        }
    }
    Ok(respond_with(ctx, reply, CacheStatus::Relayed))
}

fn located(ctx: &RequestContext, reply: &OriginResponse, name: header::HeaderName) -> Option<Resource> {
    let url = reply.url.join(headers::text(&reply.headers, name)?).ok()?;
    Resource::at_origin(&ctx.settings, &url, Some(&ctx.resource.route)).ok()
}
