//! Waiting for an origin when stored bytes could serve instead.

use std::time::Duration;

use tokio::time::Instant;

use crate::request::RequestContext;
use crate::upstream::Upstream;

/// How long a viewer waits on a short link.
const STALE_TIMEOUT: Duration = Duration::from_secs(2);

/// Zero while the origin is offline, and then it is not asked at all. A viewer who is not known to be
/// allowed the bytes waits longer, because a slow origin may yet refuse.
pub fn stale_timeout(upstream: &Upstream, ctx: &RequestContext, is_allowed: bool) -> Duration {
    let route = &ctx.resource.route;
    // A new connection with TLS takes three round trips, and each may queue behind other bytes.
    let timeout = STALE_TIMEOUT.max(5 * upstream.uplink.round_trip(route).unwrap_or_default());
    match upstream.health.is_offline(route, is_allowed) {
        true => Duration::ZERO,
        // It may only be waiting for its turn on the uplink.
        false if ctx.priority.is_background() => Duration::MAX,
        false if is_allowed || upstream.health.is_down(route) => timeout,
        false => 2 * timeout,
    }
}

/// `None` if the origin is silent for `timeout`, which begins an outage.
pub async fn wait_for_origin<T>(
    upstream: &Upstream,
    ctx: &RequestContext,
    timeout: Duration,
    response: impl Future<Output = T>,
) -> Option<T> {
    let began = Instant::now();
    let outcome = tokio::time::timeout(timeout, response).await;
    outcome.inspect_err(|_| upstream.health.note_route_silence(&ctx.resource.route, began)).ok()
}
