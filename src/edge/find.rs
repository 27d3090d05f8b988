//! Finding a response that a request may have: in the store, or by way of a peer or the origin.
//!
//! Whatever was not fetched by this very request passes [`cache::decide`] before it leaves here.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::ask::RequestContext;
use super::consent::{self, ConsentResult};
use super::fill::{Fetch, Spool};
use super::grants::{GrantKey, ViewerHeaders};
use super::peers::Borrowed;
use super::refresh::FetchOutcome;
use super::resource::Resource;
use super::trail::{CacheStatus, ServedFrom};
use super::wish::RequestedVariant;
use super::{Edge, cors};
use crate::cache::{self, Consent, Decision, Doubt, Ground, Objection, Occasion, Requester};
use crate::config::{Settings, Sharing};
use crate::http::{Directives, Head, Kind, Response, text_response, vary};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Lookup, Store};
use crate::system::clock::Time;
use crate::upstream::OriginError;

/// How long a viewer waits for a silent origin when stale bytes could serve.
pub const STALE_TIMEOUT: Duration = Duration::from_secs(2);
/// Enough to wait on another viewer's fetch, be sent to an alternate, and wait on that one's too.
const STEPS: usize = 12;

/// How recent an answer must be, beyond what its headers say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recency {
    Usual,
    /// A live playlist: nothing older than this, even if the origin fails.
    Within(Duration),
    /// What is stored will not do.
    Refetch,
}

#[derive(Clone)]
pub struct CachedResponse {
    pub bin: Arc<Bin>,
    pub head: Arc<Head>,
    pub cache_status: CacheStatus,
    pub viewer_headers: Option<Box<ViewerHeaders>>,
    /// The fetch that brought the head, which runs on only while somebody holds it.
    pub fetch: Option<Arc<Fetch>>,
}

impl CachedResponse {
    pub fn new(bin: Arc<Bin>, cache_status: CacheStatus) -> CachedResponse {
        CachedResponse { head: bin.head(), bin, cache_status, viewer_headers: None, fetch: None }
    }
}

pub enum LookupResult {
    Bin(CachedResponse),
    /// There is no bin, and this is the viewer's answer.
    Response(Response),
}

impl LookupResult {
    /// `None` for anything but the resource itself, such as an error page.
    pub fn kind(&self, ctx: &RequestContext) -> Option<Kind> {
        match self {
            LookupResult::Bin(found) => (found.head.status == StatusCode::OK).then(|| found.bin.kind()),
            LookupResult::Response(response) => (response.status() == StatusCode::OK)
                .then(|| Kind::of(ctx.resource.path(), response.headers())),
        }
    }
}

/// A stored or in-flight response that has yet to be let through to the viewer.
#[derive(Clone)]
pub enum Candidate {
    Bin(CachedResponse),
    Spool(Arc<Spool>, CacheStatus),
}

impl Candidate {
    pub fn head(&self) -> &Head {
        match self {
            Candidate::Bin(found) => &found.head,
            Candidate::Spool(spool, _) => &spool.head,
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Candidate::Bin(found) => found.bin.kind(),
            Candidate::Spool(spool, _) => spool.kind,
        }
    }

    pub fn bin(&self) -> Option<&Arc<Bin>> {
        if let Candidate::Bin(found) = self { Some(&found.bin) } else { None }
    }

    pub fn stale_unless_fresh(self, ctx: &RequestContext) -> Candidate {
        match self {
            Candidate::Bin(found) if !consent::is_fresh(ctx, &found.head) => {
                Candidate::Bin(CachedResponse { cache_status: CacheStatus::Stale, ..found })
            }
            other => other,
        }
    }
}

enum LookupStep {
    /// Look in the store, under this id or else the URL's own.
    Look(Option<BinId>),
    Judge(BinId, Candidate, Occasion),
    /// Ask for what belongs under this id, in the place of any candidate.
    Fetch(BinId, Option<Candidate>, Doubt),
    Deliver(Candidate, Option<Box<ViewerHeaders>>),
    Response(Response),
}

/// A gateway's error means that the origin behind it is out of reach. Any other is the origin's own word.
pub fn occasion_of(error: &OriginError) -> Occasion {
    match error {
        OriginError::Status(status) if !(502..=504).contains(&status.as_u16()) => Occasion::OriginErred,
        _ => Occasion::OriginFailed,
    }
}

/// The sharing decision for `ask`, before any consent is counted.
pub fn decide(ctx: &RequestContext, head: &Head, kind: Kind, occasion: Occasion) -> Decision {
    cache::decide(head, kind, &ctx.requester(&head.headers), occasion, Consent::None)
}

/// Whether a viewer without credentials may have a bin once it is current, with no word from the origin.
pub fn is_open_to_all(settings: &Arc<Settings>, bin: &Bin) -> bool {
    Resource::of_key(settings, &bin.description.key).is_some_and(|resource| {
        let (anonymous, head) =
            (RequestContext::own(settings.clone(), resource, Default::default()), bin.head());
        // An alternate or a variant is not what its URL gives everyone.
        bin.id == anonymous.resource.id
            && decide(&anonymous, &head, bin.kind(), Occasion::Collapsed) == Decision::Yes(Ground::Public)
    })
}

/// The first variant of a resource is kept under the resource's own id, and tells by which headers
/// the others are found.
pub async fn find_variant(store: &Arc<Store>, ctx: &RequestContext) -> (BinId, Option<Arc<Bin>>) {
    let suits = |bin: &Arc<Bin>| {
        decide(ctx, &bin.head(), bin.kind(), Occasion::Stored) != Decision::No(Objection::OtherVariant)
    };
    let first = store.get(ctx.resource.id).await;
    let head = first.as_ref().map(|bin| bin.head());
    let Some(head) = head.filter(|head| !head.is_selected_by(ctx.request.headers())) else {
        return (ctx.resource.id, first);
    };
    let id = ctx.resource.id.child(&vary::variant(&head.varies, ctx.request.headers()));
    match (store.get(id).await.filter(suits), first.filter(suits)) {
        (None, Some(first)) => (ctx.resource.id, Some(first)),
        (own, _) => (id, own),
    }
}

impl Edge {
    /// A bin that is current, and that the origin lets this viewer have.
    pub(super) async fn find(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
    ) -> Result<LookupResult, OriginError> {
        if let Lookup::Open(bin) = self.store.lookup(ctx.resource.id) {
            let hit = Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit));
            if let (Decision::Yes(Ground::Public | Ground::Consented), own) =
                self.judge(ctx, &hit, Occasion::Stored, recency)
            {
                return self.let_through(ctx, hit, own).await;
            }
        }
        Box::pin(self.search(ctx, recency)).await
    }

    /// The sharing decision with this viewer's consent, and the headers that came with that.
    pub(super) fn judge(
        &self,
        ctx: &RequestContext,
        candidate: &Candidate,
        occasion: Occasion,
        recency: Recency,
    ) -> (Decision, Option<Box<ViewerHeaders>>) {
        let head = candidate.head();
        let is_too_old = match recency {
            Recency::Usual => false,
            _ if matches!(occasion, Occasion::OriginFailed | Occasion::OriginErred) => {
                return (Decision::No(Objection::MustRevalidate), None);
            }
            Recency::Within(limit) => head.age(Time::now()).is_none_or(|age| age >= limit),
            Recency::Refetch => true,
        };
        let directives = Directives { no_cache: ctx.directives.no_cache || is_too_old, ..ctx.directives };
        let request = Requester { directives: &directives, ..ctx.requester(&head.headers) };
        let decide = |consent| cache::decide(head, candidate.kind(), &request, occasion, consent);
        let decision = decide(Consent::None);
        if matches!(decision, Decision::Yes(Ground::Public) | Decision::AfterConsent(Doubt::Stale)) {
            return (decision, None);
        }
        let Some(grant) = self.grants.get(GrantKey::of_viewer(ctx)) else { return (decision, None) };
        let decision = decide(grant.consent(ctx, head));
        (decision, (decision == Decision::Yes(Ground::Consented)).then_some(grant.fields))
    }

    /// Finishes a candidate that the viewer may have. `own_fields` came with their consent.
    pub(super) async fn let_through(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        candidate: Candidate,
        mut viewer_headers: Option<Box<ViewerHeaders>>,
    ) -> Result<LookupResult, OriginError> {
        if viewer_headers.is_none() && !candidate.head().has_cors_for(ctx.site()) {
            match Box::pin(self.cors_for(ctx, candidate.head())).await {
                Ok(cors::CorsResult::Allowed(fields)) => viewer_headers = Some(fields),
                Ok(cors::CorsResult::Denied(response)) => return Ok(LookupResult::Response(*response)),
                Err(changed) => {
                    candidate.bin().inspect(|bin| self.store.retire(bin));
                    return Err(changed);
                }
            }
        }
        match candidate {
            Candidate::Bin(found) => {
                if let Some(review) = self.review_tie(&ctx.settings, &found.bin) {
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
            return self.pass(ctx, CacheStatus::Bypassed).await.map(LookupResult::Response);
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
        self.pass(ctx, CacheStatus::Passed("unshared")).await.map(LookupResult::Response)
    }

    async fn look(&self, ctx: &RequestContext, id: Option<BinId>) -> LookupStep {
        let (id, stored) = match id {
            Some(id) => (id, self.store.get(id).await),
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
        let (decision, viewer_headers) = self.judge(ctx, &candidate, occasion, recency);
        Ok(match decision {
            Decision::Yes(Ground::WhileRevalidating) => {
                self.refresh(ctx, id, candidate.bin().cloned(), recency);
                LookupStep::Deliver(candidate.stale_unless_fresh(ctx), None)
            }
            Decision::Yes(_) => LookupStep::Deliver(candidate, viewer_headers),
            Decision::No(Objection::OtherVariant) if occasion == Occasion::Collapsed => {
                LookupStep::Look(None)
            }
            Decision::No(Objection::OtherVariant) => {
                LookupStep::Response(self.pass(ctx, CacheStatus::Passed("unshared")).await?)
            }
            Decision::No(_) => LookupStep::Response(self.pass(ctx, CacheStatus::Bypassed).await?),
            Decision::AfterConsent(doubt)
                if doubt == Doubt::Stale
                    || ctx.directives.only_if_cached
                    || !consent::is_probed(&candidate) =>
            {
                LookupStep::Fetch(id, Some(candidate), doubt)
            }
            Decision::AfterConsent(_) => match self.seek_consent(ctx, (id, candidate), recency).await? {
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
            },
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
            && !self.any_peer_has(ctx, id, Layer::Org)
        {
            return self.pass(ctx, CacheStatus::Passed("head")).await.map(LookupStep::Response);
        }
        let reason = match &stale {
            Some(_) => "stale",
            None if id == ctx.resource.id => "uri-miss",
            None => "vary-miss",
        };
        let bin = stale.as_ref().and_then(Candidate::bin).cloned();
        let borrowed = match &stale {
            Some(Candidate::Bin(found)) if found.cache_status != CacheStatus::Hit => Some(found.clone()),
            _ => None,
        };
        let waiter = match doubt {
            Doubt::Stale => self.refresh(ctx, id, bin, recency),
            _ => self.refresh_alone(ctx, id, bin),
        };
        let fallback = |occasion| match self.judge(ctx, stale.as_ref()?, occasion, recency) {
            (Decision::Yes(ground), viewer_headers) => Some((ground, stale.clone()?, viewer_headers)),
            _ => None,
        };
        let timeout = match fallback(Occasion::OriginFailed) {
            Some((ground, ..)) => self.timeout(ctx, doubt == Doubt::Stale || ground == Ground::Consented),
            None => Duration::MAX,
        };
        let collapsed = !waiter.leads();
        let waited = tokio::time::timeout(timeout, waiter.outcome()).await;
        let (outcome, reply) = waited.unwrap_or((FetchOutcome::Failed(OriginError::Timeout), None));
        let fallback =
            if let FetchOutcome::Failed(error) = &outcome { fallback(occasion_of(error)) } else { None };
        let fetched = CacheStatus::Fetched { reason, collapsed };
        let candidate = match (outcome, reply, fallback) {
            (FetchOutcome::Confirmed(bin, status), ..) => Candidate::Bin(match borrowed {
                // Whatever else it took to know it current, it was not here before.
                Some(found) if Arc::ptr_eq(&found.bin, &bin) => CachedResponse { head: bin.head(), ..found },
                _ => CachedResponse::new(bin, CacheStatus::Revalidated(status)),
            }),
            (FetchOutcome::Stored(bin, fetch), ..) => {
                Candidate::Bin(CachedResponse { fetch, ..CachedResponse::new(bin, fetched) })
            }
            (FetchOutcome::Spooling(spool), ..) => Candidate::Spool(spool, fetched),
            (FetchOutcome::Borrowed(Borrowed { bin, fetch, source }), ..) => {
                let cache_status =
                    if source == ServedFrom::Peer { CacheStatus::Borrowed { collapsed } } else { fetched };
                let found = CachedResponse { fetch, ..CachedResponse::new(bin, cache_status) };
                return Ok(LookupStep::Judge(id, Candidate::Bin(found), Occasion::Stored));
            }
            (FetchOutcome::AlreadyStored(bin), ..) => {
                return Ok(LookupStep::Judge(
                    id,
                    Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit)),
                    Occasion::Stored,
                ));
            }
            (FetchOutcome::Failed(_), _, Some((_, stale, viewer_headers))) => {
                return Ok(LookupStep::Deliver(stale.stale_unless_fresh(ctx), viewer_headers));
            }
            (FetchOutcome::Unshared(reason) | FetchOutcome::Refused(reason), Some(reply), _) => {
                return self
                    .hand_over(ctx, reply, CacheStatus::Passed(reason.name()))
                    .await
                    .map(LookupStep::Response);
            }
            (FetchOutcome::Failed(_), Some(reply), _) => {
                return self
                    .hand_over(ctx, reply, CacheStatus::Passed("status"))
                    .await
                    .map(LookupStep::Response);
            }
            (FetchOutcome::Failed(error), None, None) => return Err(error),
            // The origin may have refused only the other viewer.
            (FetchOutcome::Refused(_), None, _) if !ctx.is_anonymous() => {
                return Ok(LookupStep::Look(None));
            }
            (FetchOutcome::Refused(_) | FetchOutcome::Unshared(_), None, _) => {
                return self.pass(ctx, CacheStatus::Passed("unshared")).await.map(LookupStep::Response);
            }
        };
        Ok(match collapsed {
            true => LookupStep::Judge(id, candidate, Occasion::Collapsed),
            false => {
                let grant = self.grants.get(GrantKey::of_viewer(ctx)).filter(|_| !ctx.is_anonymous());
                let viewer_headers =
                    grant.filter(|grant| grant.is_for(candidate.head())).map(|grant| grant.fields);
                LookupStep::Deliver(candidate, viewer_headers)
            }
        })
    }

    /// How long a silent origin is waited for when stored bytes could serve. A viewer who is not
    /// known to be allowed them waits longer, because a slow origin may yet refuse.
    pub(super) fn timeout(&self, ctx: &RequestContext, is_allowed: bool) -> Duration {
        if is_allowed || self.upstream.health.is_down(&ctx.resource.route) {
            STALE_TIMEOUT
        } else {
            2 * STALE_TIMEOUT
        }
    }
}
