//! Finding out whether a playlist's origin is there, where the list of renditions depends on that.
//!
//! A fresh playlist is served with no word from the origin, so the node may not have noticed that it has gone.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::{Cache, CacheStatus, Recency};
use crate::http::range::Wanted;
use crate::request::RequestContext;
use crate::system::spawn;
use crate::upstream::{Priority, Upstream};

/// An origin that has been heard within this time is waited for only as long as a refusal takes to come.
const LATELY: Duration = Duration::from_secs(10);
const QUICK_FAILURE: Duration = Duration::from_millis(100);

pub struct OriginCheck<'a> {
    pub cache: &'a Arc<Cache>,
    pub upstream: &'a Upstream,
    /// A request for the playlist, and how that was found.
    pub ctx: &'a RequestContext,
    pub cache_status: CacheStatus,
}

impl OriginCheck<'_> {
    pub fn is_known_down(&self) -> bool {
        self.upstream.is_out_of_reach(&self.ctx.resource.route)
    }

    /// Revalidates the playlist, unless the origin has just been asked for it.
    pub async fn is_down(&self) -> bool {
        let (ctx, route) = (self.ctx, &self.ctx.resource.route);
        let was_heard = !self.is_known_down() && self.upstream.health.was_heard_within(route, LATELY);
        let is_far = self.upstream.uplink.round_trip(route).is_some_and(|time| time > QUICK_FAILURE);
        let was_asked = matches!(
            self.cache_status,
            CacheStatus::Fetched { .. } | CacheStatus::Revalidated(_) | CacheStatus::Passed(_)
        );
        if !(was_asked || ctx.directives.only_if_cached || (was_heard && is_far)) {
            let mut check = ctx.about(ctx.resource.clone(), Wanted::Whole, Priority::default());
            Arc::make_mut(&mut check).directives.max_age = Some(Duration::ZERO);
            let cache = self.cache.clone();
            let asked = spawn(async move { _ = cache.find(&check, Recency::Usual).await });
            let timeout = if was_heard { QUICK_FAILURE } else { LATELY };
            let _ = tokio::time::timeout(timeout, asked).await;
        }
        self.is_known_down()
    }
}
