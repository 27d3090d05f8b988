//! Finding a response that a request may have: in the store, or by way of a peer or the origin.
//!
//! Whatever was not fetched by this very request passes [`cache::decide_for`] before it leaves here.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::StatusCode;

use super::consent::{ConsentResult, Consents, is_probed};
use super::cors::{CorsResult, cors_for};
use super::fallback::{stale_timeout, wait_for_origin};
use super::fill::{Fetch, JoinedFetch};
use super::found::{CachedResponse, Candidate, LookupResult, Recency};
use super::grants::{GrantKey, Grants, ViewerHeaders};
use super::intake::{Borrowed, FetchOutcome, Intake};
use super::passthrough::{hand_over, pass};
use super::peers::Peers;
use super::playbacks::Playbacks;
use super::sharing::{Decision, Doubt, Ground, Objection, Occasion};
use super::status::{CacheStatus, MissReason, PassReason, ServedFrom};
use super::visibility::{decide_for, may_stand_in, occasion_of};
use crate::config::{Settings, Sharing};
use crate::http::range::Wanted;
use crate::http::{Response, Unstorable, text_response, vary};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, RequestedVariant, Resource};
use crate::store::{Bin, Likeness, Lookup, Store};
use crate::system::spawn;
use crate::upstream::{OriginError, OriginResponse, Upstream};

/// Enough to wait on another viewer's fetch, be sent to an alternate, and wait on that one's too.
const STEPS: usize = 12;

enum LookupStep {
    /// Look in the store, under this id or else the URL's own.
    Look(Option<BinId>),
    Judge(BinId, Candidate, Occasion),
    /// Ask for what belongs under this id, in the place of any candidate.
    Fetch(BinId, Option<Candidate>, Doubt),
    Deliver(Candidate, Option<Box<ViewerHeaders>>),
    Response(Response),
}

/// The first variant of a resource is kept under the resource's own id, and tells by which headers
/// the others are found.
pub async fn find_variant(store: &Arc<Store>, ctx: &RequestContext) -> (BinId, Option<Arc<Bin>>) {
    let suits = |bin: &Arc<Bin>| {
        decide_for(ctx, &bin.head(), bin.kind(), Occasion::Stored) != Decision::No(Objection::OtherVariant)
    };
    let first = store.loader.get(ctx.resource.id).await;
    let head = first.as_ref().map(|bin| bin.head());
    let Some(head) = head.filter(|head| !head.is_selected_by(ctx.request.headers())) else {
        return (ctx.resource.id, first);
    };
    let id = ctx.resource.id.child(&vary::variant(&head.varies, ctx.request.headers()));
    match (store.loader.get(id).await.filter(suits), first.filter(suits)) {
        (None, Some(first)) => (ctx.resource.id, Some(first)),
        (own, _) => (id, own),
    }
}

pub struct CacheLookup {
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub grants: Arc<Grants>,
    pub peers: Arc<Peers>,
    pub playbacks: Arc<Playbacks>,
    pub consents: Arc<Consents>,
    pub intake: Arc<Intake>,
}

impl CacheLookup {
    /// A bin that is current, and that the origin lets this viewer have.
    pub async fn find(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
    ) -> Result<LookupResult, OriginError> {
        if let Lookup::Open(bin) = self.store.bins.lookup(ctx.resource.id) {
            let hit = Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit));
            if let (Decision::Yes(Ground::Public | Ground::Consented), own) =
                self.consents.judge(ctx, &hit, Occasion::Stored, recency)
            {
                return self.let_through(ctx, hit, own).await;
            }
        }
        Box::pin(self.search(ctx, recency)).await
    }

    /// Finishes a candidate that the viewer may have. `viewer_headers` came with their consent.
    pub async fn let_through(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        candidate: Candidate,
        mut viewer_headers: Option<Box<ViewerHeaders>>,
    ) -> Result<LookupResult, OriginError> {
        self.grants.sites.note(ctx, &candidate.head().headers);
        if viewer_headers.is_none() && !candidate.head().has_cors_for(ctx.site()) {
            match Box::pin(cors_for(&self.upstream, &self.grants, ctx, &candidate)).await {
                Ok(CorsResult::Allowed(fields)) => viewer_headers = Some(fields),
                Ok(CorsResult::Denied(response)) => return Ok(LookupResult::Response(*response)),
                Err(changed) => {
                    candidate.bin().inspect(|bin| self.store.bins.retire(bin));
                    return Err(changed);
                }
            }
        }
        match candidate {
            Candidate::Bin(found) => {
                if let Some(review) = self.review_merge(&ctx.settings, &found.bin) {
                    review.await;
                }
                Ok(LookupResult::Bin(CachedResponse { viewer_headers, ..found }))
            }
            Candidate::Spool(spool, cache_status) => {
                Box::pin(self.join_spool(ctx, spool, cache_status, viewer_headers)).await
            }
        }
    }

    async fn search(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
    ) -> Result<LookupResult, OriginError> {
        if ctx.actions().sharing == Some(Sharing::Bypass) {
            return pass(&self.upstream, ctx, CacheStatus::Bypassed).await.map(LookupResult::Response);
        }
        let mut step = LookupStep::Look(None);
        for _ in 0..STEPS {
            step = match step {
                LookupStep::Look(id) => self.look(ctx, id).await,
                LookupStep::Judge(id, candidate, occasion) => {
                    self.weigh(ctx, id, candidate, occasion, recency).await?
                }
                LookupStep::Fetch(id, stale, doubt) => {
                    self.await_fetch(ctx, id, stale, doubt, recency).await?
                }
                LookupStep::Deliver(candidate, viewer_headers) => {
                    return self.let_through(ctx, candidate, viewer_headers).await;
                }
                LookupStep::Response(response) => return Ok(LookupResult::Response(response)),
            };
        }
        pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Unshared)).await.map(LookupResult::Response)
    }

    async fn look(&self, ctx: &RequestContext, id: Option<BinId>) -> LookupStep {
        let (id, stored) = match id {
            Some(id) => (id, self.store.loader.get(id).await),
            None => find_variant(&self.store, ctx).await,
        };
        match stored {
            Some(bin) => LookupStep::Judge(
                id,
                Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit)),
                Occasion::Stored,
            ),
            None => LookupStep::Fetch(id, None, Doubt::Stale),
        }
    }

    /// Acts on the sharing decision.
    async fn weigh(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        candidate: Candidate,
        occasion: Occasion,
        recency: Recency,
    ) -> Result<LookupStep, OriginError> {
        self.grants.sites.note(ctx, &candidate.head().headers);
        let (decision, viewer_headers) = self.consents.judge(ctx, &candidate, occasion, recency);
        Ok(match decision {
            Decision::Yes(Ground::WhileRevalidating) => {
                let stale = (id, candidate.bin().cloned());
                if !self.upstream.health.is_offline(&ctx.resource.route, true) {
                    spawn(self.intake.refresh(ctx, stale, recency, &ctx.priority).result());
                }
                LookupStep::Deliver(candidate.stale_unless_fresh(ctx), None)
            }
            Decision::Yes(_) => LookupStep::Deliver(candidate, viewer_headers),
            Decision::No(Objection::OtherVariant) if occasion == Occasion::Collapsed => {
                LookupStep::Look(None)
            }
            Decision::No(Objection::OtherVariant) => LookupStep::Response(
                pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Unshared)).await?,
            ),
            Decision::No(_) => LookupStep::Response(pass(&self.upstream, ctx, CacheStatus::Bypassed).await?),
            Decision::AfterConsent(doubt)
                if doubt == Doubt::Stale || ctx.directives.only_if_cached || !is_probed(&candidate) =>
            {
                LookupStep::Fetch(id, Some(candidate), doubt)
            }
            Decision::AfterConsent(_) => {
                match self.consents.seek_consent(ctx, (id, candidate), recency).await? {
                    ConsentResult::Granted(Candidate::Bin(found), _)
                        if recency == Recency::Refetch && occasion == Occasion::Stored =>
                    {
                        LookupStep::Fetch(found.bin.id, Some(Candidate::Bin(found)), Doubt::Stale)
                    }
                    ConsentResult::Granted(candidate, viewer_headers) => {
                        LookupStep::Deliver(candidate, viewer_headers)
                    }
                    ConsentResult::Elsewhere(id) => LookupStep::Fetch(id, None, Doubt::Stale),
                    ConsentResult::Response(response) => LookupStep::Response(response),
                }
            }
        })
    }

    /// Only a doubt about staleness can be settled by another viewer's request.
    async fn await_fetch(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Candidate>,
        doubt: Doubt,
        recency: Recency,
    ) -> Result<LookupStep, OriginError> {
        if ctx.directives.only_if_cached {
            return Ok(LookupStep::Response(text_response(StatusCode::GATEWAY_TIMEOUT, "not in the cache")));
        }
        if stale.is_none()
            && !ctx.is_get()
            && matches!(ctx.variant, RequestedVariant::Plain)
            && !ctx.resource.kind.is_playlist()
            && !self.peers.any_peer_has(ctx, id, Layer::Org)
        {
            return pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Head))
                .await
                .map(LookupStep::Response);
        }
        let reason = match &stale {
            Some(_) => MissReason::Stale,
            None if id == ctx.resource.id => MissReason::Uri,
            None => MissReason::Vary,
        };
        let bin = stale.as_ref().and_then(Candidate::bin).cloned();
        let borrowed = match &stale {
            Some(Candidate::Bin(found)) if found.cache_status != CacheStatus::Hit => Some(found.clone()),
            _ => None,
        };

        let fallback = |occasion| match self.consents.judge(ctx, stale.as_ref()?, occasion, recency) {
            (Decision::Yes(ground), viewer_headers) => Some((ground, stale.clone()?, viewer_headers)),
            _ => None,
        };
        let offline = fallback(Occasion::OriginFailed);
        let timeout = offline.as_ref().map_or(Duration::MAX, |(ground, ..)| {
            stale_timeout(&self.upstream, ctx, doubt == Doubt::Stale || *ground == Ground::Consented)
        });
        if let Some((_, stale, viewer_headers)) = offline.filter(|_| timeout.is_zero()) {
            return Ok(LookupStep::Deliver(stale.stale_unless_fresh(ctx), viewer_headers));
        }
        let waiter = match doubt {
            Doubt::Stale => self.intake.refresh(ctx, (id, bin), recency, &ctx.priority),
            _ => self.intake.refresh_alone(ctx, id, bin),
        };
        // Whatever brings the body must know that this request still waits for it.
        let (collapsed, guard) = (!waiter.leads(), waiter.guard.clone());
        let joined =
            |fetch: Option<Arc<Fetch>>| fetch.map(|fetch| JoinedFetch { fetch, _guard: guard.clone() });
        let (outcome, reply) = match wait_for_origin(&self.upstream, ctx, timeout, waiter.result()).await {
            Some(result) => result.unwrap_or((FetchOutcome::Unshared(Unstorable::Status), None)),
            None => (FetchOutcome::Failed(OriginError::Timeout), None),
        };
        let reply = reply.map(|reply| OriginResponse { body: reply.body.holding(guard.clone()), ..reply });
        let fallback =
            if let FetchOutcome::Failed(error) = &outcome { fallback(occasion_of(error)) } else { None };
        let fetched = CacheStatus::Fetched { reason, collapsed };
        let candidate = match (outcome, reply, fallback) {
            (FetchOutcome::Confirmed(bin, status), ..) => Candidate::Bin(match borrowed {
                // A bin that was borrowed and then revalidated is still reported as borrowed.
                Some(found) if Arc::ptr_eq(&found.bin, &bin) => CachedResponse { head: bin.head(), ..found },
                _ => CachedResponse::new(bin, CacheStatus::Revalidated(status)),
            }),
            (FetchOutcome::Stored(bin, fetch), ..) => {
                Candidate::Bin(CachedResponse { fetch: joined(fetch), ..CachedResponse::new(bin, fetched) })
            }
            (FetchOutcome::Spooling(spool), ..) => Candidate::Spool(spool, fetched),
            (FetchOutcome::Borrowed(Borrowed { bin, fetch, source }), ..) => {
                let cache_status =
                    if source == ServedFrom::Peer { CacheStatus::Borrowed { collapsed } } else { fetched };
                let found = CachedResponse { fetch: joined(fetch), ..CachedResponse::new(bin, cache_status) };
                return Ok(LookupStep::Judge(id, Candidate::Bin(found), Occasion::Stored));
            }
            (FetchOutcome::AlreadyStored(bin), ..) => {
                return Ok(LookupStep::Judge(
                    id,
                    Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit)),
                    Occasion::Stored,
                ));
            }
            // It was another's, and that other has left or may not use the uplink.
            (FetchOutcome::Failed(OriginError::Abandoned | OriginError::Quota), ..) if collapsed => {
                return Ok(LookupStep::Look(None));
            }
            (FetchOutcome::Failed(_), _, Some((_, stale, viewer_headers))) => {
                return Ok(LookupStep::Deliver(stale.stale_unless_fresh(ctx), viewer_headers));
            }
            (FetchOutcome::Unshared(reason) | FetchOutcome::Refused(reason), Some(reply), _) => {
                return hand_over(
                    &self.upstream,
                    ctx,
                    reply,
                    CacheStatus::Passed(PassReason::Unstorable(reason)),
                )
                .await
                .map(LookupStep::Response);
            }
            (FetchOutcome::Failed(_), Some(reply), _) => {
                return hand_over(
                    &self.upstream,
                    ctx,
                    reply,
                    CacheStatus::Passed(PassReason::Unstorable(Unstorable::Status)),
                )
                .await
                .map(LookupStep::Response);
            }
            (FetchOutcome::Failed(error), None, None) => return Err(error),
            // The origin may have refused only the other viewer.
            (FetchOutcome::Refused(_), None, _) if !ctx.is_anonymous() => {
                return Ok(LookupStep::Look(None));
            }
            (FetchOutcome::Refused(_) | FetchOutcome::Unshared(_), None, _) => {
                return pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Unshared))
                    .await
                    .map(LookupStep::Response);
            }
        };
        Ok(match collapsed {
            true => LookupStep::Judge(id, candidate, Occasion::Collapsed),
            false => {
                let grant = self
                    .grants
                    .get(GrantKey::of_viewer(ctx))
                    .filter(|_| !ctx.is_anonymous() || candidate.head().provenance.sets_cookie);
                let viewer_headers =
                    grant.filter(|grant| grant.is_for(candidate.head())).map(|grant| grant.fields);
                LookupStep::Deliver(candidate, viewer_headers)
            }
        })
    }

    /// For a bin that stands on another encoding: the work of undoing that, if it is no longer allowed.
    /// The origin may since have closed the canonical bin, so one that is stale is asked for as nobody first.
    pub fn review_merge(
        self: &Arc<Self>,
        settings: &Arc<Settings>,
        bin: &Arc<Bin>,
    ) -> Option<BoxFuture<'static, ()>> {
        let canonical =
            bin.canonical().filter(|canonical| canonical.likeness != Likeness::Identical)?.bin.clone();
        let (lookup, settings, bin) = (self.clone(), settings.clone(), bin.clone());
        Some(Box::pin(async move {
            let resource = Resource::of_key(&settings, &canonical.description.key);
            let mut is_allowed = false;
            if let Some(resource) = resource.filter(|_| settings.dedupe_enabled) {
                let ctx = RequestContext {
                    wanted: Wanted::Span(0, 1),
                    ..RequestContext::own(settings.clone(), resource, Default::default())
                };
                let result = lookup.find(&Arc::new(ctx), Recency::Usual).await;
                is_allowed =
                    matches!(result, Ok(LookupResult::Bin(found)) if Arc::ptr_eq(&found.bin, &canonical));
            }
            if !is_allowed || !may_stand_in(&settings, &canonical, &bin) {
                lookup.store.bins.unlink(&bin);
            }
        }))
    }
}
