//! Asking peers or the origin for a resource that is absent or stale, and storing what may be stored.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;
use http::{StatusCode, header};
use parking_lot::Mutex;

use super::admission::{admit, holds_signatures, is_refusal};
use super::borrow::Borrower;
use super::fill::{Fetch, Fetcher, SourceBody, Spool};
use super::found::Recency;
use super::grants::{Grant, Grants, ViewerHeaders};
use super::heads::{concerning, first_bytes, head_of, identity_of, renew};
use super::lock::{CacheLock, Waiter, WritePermit};
use super::peers::origin_or_peers;
use super::sharing::{Decision, Doubt, Ground, Occasion};
use super::spans::{first_reach, is_one_transfer, slack, span_to_fetch};
use super::status::ServedFrom;
use super::visibility::decide_for;
use crate::cluster::Reach;
use crate::http::identity::{Identity, Sample};
use crate::http::range::{self, Wanted};
use crate::http::{Audience, Head, Kind, Unstorable, Version, headers};
use crate::policy::{BinId, Layer};
use crate::request::{CMCD_PARAM, RequestContext, RequestedVariant};
use crate::store::{Bin, Store};
use crate::system::{run_blocking, spawn};
use crate::upstream::{
    ExpectedFile, OriginError, OriginResponse, Priority, SharedPriority, Upstream, is_failing,
};

const MAX_UNSTORABLE: usize = 4096;

/// Every waiter learns the outcome. A response that was not stored goes only to the request that fetched it.
pub type FetchWaiter = Waiter<FetchOutcome, OriginResponse>;

pub struct Intake {
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub grants: Arc<Grants>,
    pub borrower: Arc<Borrower>,
    pub fetcher: Arc<Fetcher>,
    pub lock: CacheLock<FetchOutcome>,
    /// What could not be stored when it was last fetched. Bytes beyond the viewer's range would be wasted on it.
    pub unstorable: Mutex<HashSet<BinId>>,
}

/// One fetch of a resource that is absent or stale.
#[derive(Clone)]
struct Refresh {
    ctx: Arc<RequestContext>,
    id: BinId,
    stale: Option<Arc<Bin>>,
    recency: Recency,
    priority: SharedPriority,
}

type Fetched = Result<(FetchOutcome, Option<OriginResponse>), OriginError>;

impl Intake {
    /// Joins the fetch of `id`, or starts it. Once it has been sent, it runs on though its waiters leave.
    pub fn refresh(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        (id, stale): (BinId, Option<Arc<Bin>>),
        recency: Recency,
        priority: &Priority,
    ) -> FetchWaiter {
        let (waiter, permit) = self.lock.enter(id, priority);
        if let Some(permit) = permit {
            let refresh = Refresh { ctx: ctx.clone(), id, stale, recency, priority: permit.priority.clone() };
            let intake = self.clone();
            spawn(async move { conclude(permit, intake.fetch_from_any(refresh).await).await });
        }
        waiter
    }

    /// Fetches `id` for this viewer alone, and unconditionally: validators cannot tell one viewer's
    /// playlist or page from another's.
    pub fn refresh_alone(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Arc<Bin>>,
    ) -> FetchWaiter {
        let ((waiter, permit), intake) = (WritePermit::unshared(&ctx.priority), self.clone());
        let refresh = Refresh {
            ctx: ctx.clone(),
            id,
            stale,
            recency: Recency::Refetch,
            priority: permit.priority.clone(),
        };
        spawn(async move { conclude(permit, intake.fetch_from_origin(refresh).await).await });
        waiter
    }

    /// Near peers, then the origin, and far peers if that fails.
    async fn fetch_from_any(self: &Arc<Self>, refresh: Refresh) -> Fetched {
        if refresh.stale.is_some() {
            return self.fetch_from_origin(refresh).await;
        }
        let Refresh { ref ctx, id, recency, ref priority, .. } = refresh;
        // Another refresh may have ended between the look in the store and now.
        if let Some(bin) =
            self.store.loader.get(id).await.filter(|bin| bin.head().is_selected_by(ctx.request.headers()))
        {
            return Ok((FetchOutcome::AlreadyStored(bin), None));
        }
        let origin = self.fetch_from_origin(refresh.clone());
        if self.borrower.peers.cluster.is_none() || recency != Recency::Usual {
            return origin.await;
        }
        let borrow = async |reach| {
            let (bin, loan) = self.borrower.borrow_bin(ctx, id, reach).await?;
            let (span, body) = (loan.offer.span.clone(), SourceBody::from(loan));
            let source = body.served_from;
            let fetch = (!span.is_empty())
                .then(|| self.fetcher.adopt_fetch(ctx, &bin, span, (body, priority.clone())));
            Some(Ok((FetchOutcome::Borrowed(Borrowed { bin, fetch, source }), None)))
        };
        if let Some(borrowed) = borrow(self.borrower.peers.near(ctx)).await {
            return borrowed;
        }
        let failed = |outcome: &_| matches!(outcome, Err(_) | Ok((FetchOutcome::Failed(_), _)));
        origin_or_peers(
            origin,
            failed,
            self.upstream.health.route_timeout(&ctx.resource.route),
            borrow(Reach::LastResort),
        )
        .await
    }

    async fn fetch_from_origin(self: &Arc<Self>, refresh: Refresh) -> Fetched {
        let Refresh { ref ctx, ref stale, recency, .. } = refresh;
        let wanted = match ctx.wanted {
            exact @ Wanted::Span(..) if self.is_unstorable(ctx) => exact,
            _ => span_to_fetch(ctx, slack(&self.upstream, ctx), first_reach(ctx)),
        };
        let mut request = ctx.origin_get(&self.upstream.node_name, wanted);
        request.is_one_transfer = is_one_transfer(&self.upstream, ctx);
        request.priority = refresh.priority.clone();
        request.may_split =
            !ctx.resource.kind.is_playlist() && !request.headers.contains_key(header::ACCEPT_ENCODING);
        // No viewer is there to read a page, or to log in on it.
        request.expect_type =
            (ctx.priority.is_background() && ctx.resource.kind.is_media()).then(String::new);
        if let Some(bin) = stale {
            request = concerning(&self.store, request, bin);
            // A live playlist often keeps its length as it changes.
            request.expect_file.take_if(|_| recency != Recency::Usual || bin.kind().is_playlist());
        }
        let conditional = stale.as_ref().filter(|bin| match recency {
            Recency::Usual => true,
            // A live playlist can change twice within the second that its validators tell apart.
            Recency::Within(_) => bin.head().was_settled(),
            Recency::Refetch => false,
        });
        let mut first = request.clone();
        first.headers.extend(conditional.map(|bin| bin.head().conditions()).unwrap_or_default());
        let mut reply = self.upstream.fetch(&first, &ctx.settings).await?;

        if let Some(bin) = conditional.filter(|_| reply.status == StatusCode::NOT_MODIFIED) {
            let head = head_of(ctx, &reply, bin.kind(), Some(&bin.head()));
            if head.provenance.moved_url() == bin.head().provenance.moved_url() {
                return Ok((self.revalidated(ctx, bin, head, &reply), None));
            }
            // Redirects have led to another file, of which the stored validators say nothing.
            reply = self.upstream.fetch(&request, &ctx.settings).await?;
        }
        if reply.status == StatusCode::PARTIAL_CONTENT && !is_usable_part(&reply, ctx) {
            // Without validators, two ranges can never be joined. All of the file in one answer
            // can be kept, but is worth fetching only for a viewer who starts at its start.
            if !ctx.wanted.is_from_start() || range::content_range(&reply.headers).is_none() {
                return Ok((self.unshared(ctx, Unstorable::NoValidator), Some(reply)));
            }
            request.may_split = false;
            reply = self.upstream.fetch(&request.clone().with_range(Wanted::Whole), &ctx.settings).await?;
        }
        let kind = match reply.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => reply.kind(ctx.resource.path()),
            _ => Kind::Other,
        };
        let mut head = head_of(ctx, &reply, kind, None);
        let good = stale.as_ref().filter(|bin| bin.head().status.is_success());
        let is_refused = is_refusal(reply.status, kind, good.map_or(Kind::Other, |bin| bin.kind()));
        // One viewer's refusal must not cost the others their copy.
        let is_kept = |bin: &Arc<Bin>| {
            let is_guarded = bin.kind().is_media()
                || bin.head().provenance.audience != Audience::Public
                || self.store.bins.account(bin.id).pinned;
            is_failing(reply.status) || (is_refused && is_guarded)
        };
        let admitted = match admit(&head, kind, &ctx.requester(&head.headers)) {
            _ if good.is_some_and(is_kept) => Err(Unstorable::Status),
            // An encoder has made the file, and is about to write it.
            Ok(_) if kind.is_playlist() && headers::content_length(&reply.headers) == Some(0) => {
                Err(Unstorable::NoLifetime)
            }
            Ok(_)
                if headers::text(&head.headers, header::LOCATION)
                    .is_some_and(|to| to.contains(CMCD_PARAM)) =>
            {
                Err(Unstorable::Status)
            }
            // With media, each viewer's own cookie reaches them with their consent.
            Ok(_) if head.provenance.sets_cookie && !kind.is_media() => Err(Unstorable::SetsCookie),
            verdict => verdict,
        };
        let outcome = match admitted {
            Ok(audience) => {
                head.provenance.audience = audience;
                let ignores_ranges = reply.status == StatusCode::OK && wanted != Wanted::Whole;
                return self.keep(refresh.clone(), head, kind, reply, ignores_ranges).await;
            }
            Err(_) if is_failing(reply.status) => FetchOutcome::Failed(OriginError::Status(reply.status)),
            Err(reason) if is_refused => {
                self.grants.note_refusal(ctx, stale.as_ref(), reply.status);
                FetchOutcome::Refused(reason)
            }
            Err(reason) => {
                self.grants.note_withdrawal(ctx, stale.as_ref(), &head);
                if reply.redirected && !kind.is_media() {
                    FetchOutcome::Refused(reason)
                } else {
                    self.unshared(ctx, reason)
                }
            }
        };
        Ok((outcome, Some(reply)))
    }

    fn unshared(&self, ctx: &RequestContext, reason: Unstorable) -> FetchOutcome {
        let mut unstorable = self.unstorable.lock();
        if unstorable.len() >= MAX_UNSTORABLE {
            unstorable.clear();
        }
        unstorable.insert(ctx.resource.id);
        FetchOutcome::Unshared(reason)
    }

    fn is_unstorable(&self, ctx: &RequestContext) -> bool {
        let is_of_original =
            matches!(ctx.variant, RequestedVariant::Plain) && !ctx.resource.kind.is_playlist();
        is_of_original && self.unstorable.lock().contains(&ctx.resource.id)
    }

    /// Takes in a 304, of which `head` was made.
    fn revalidated(
        &self,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
        mut head: Head,
        reply: &OriginResponse,
    ) -> FetchOutcome {
        match admit(&head, bin.kind(), &ctx.requester(&head.headers)) {
            Ok(audience) => head.provenance.audience = audience,
            Err(reason @ (Unstorable::Private | Unstorable::Credentials)) => {
                self.grants.note_withdrawal(ctx, Some(bin), &head);
                return FetchOutcome::Unshared(reason);
            }
            Err(_) => {
                self.grants.note_withdrawal(ctx, Some(bin), &head);
                head.provenance.audience =
                    if ctx.is_anonymous() { Audience::Public } else { Audience::Restricted };
            }
        }
        renew(&self.store, bin, head);
        let head = bin.head();
        if head.has_cors_for(ctx.site()) {
            let mut fields = head.headers.clone();
            fields.extend(headers::select(&reply.headers, |name| name == header::SET_COOKIE));
            self.note_consent(ctx, &head, bin.kind(), ViewerHeaders::personal(&fields));
        }
        FetchOutcome::Confirmed(bin.clone(), reply.status)
    }

    /// The origin has given this viewer the bytes under `head`, so their next range need not ask.
    fn note_consent(&self, ctx: &RequestContext, head: &Head, kind: Kind, fields: Box<ViewerHeaders>) {
        let decision = decide_for(ctx, head, kind, Occasion::Collapsed);
        if matches!(decision, Decision::AfterConsent(doubt) if doubt != Doubt::NoCache) {
            self.grants.note_consent(ctx, Grant::new(head.provenance.identity, fields));
        }
    }

    /// The first bytes of the file of which a later range has come under `head`.
    async fn fetch_sample(&self, ctx: &RequestContext, head: &Head, kind: Kind, len: u64) -> Option<Bytes> {
        let wanted = Wanted::Span(0, Sample::len_for(kind, &head.headers, Some(len)));
        let mut request = ctx.origin_get(&self.upstream.node_name, wanted).concerning(head);
        request.expect_file = ExpectedFile::of(&head.headers, len);
        let mut reply = self.upstream.fetch(&request, &ctx.settings).await.ok()?;
        let is_same = reply.status.is_success()
            && !reply.is_other_version(&request)
            && reply.carried().map(|(_, len)| len) == Some(len);
        first_bytes(&mut reply, kind, is_same).await.ok()?
    }

    async fn keep(
        self: &Arc<Self>,
        refresh: Refresh,
        mut head: Head,
        kind: Kind,
        mut reply: OriginResponse,
        ignores_ranges: bool,
    ) -> Fetched {
        let Refresh { ref ctx, id, stale, priority, .. } = refresh;
        self.unstorable.lock().remove(&ctx.resource.id);
        // The bytes of a plain public miss go on to the viewer at once. Their sample can come from the disk.
        let is_plain = decide_for(ctx, &head, kind, Occasion::Collapsed) == Decision::Yes(Ground::Public)
            && !head.varies_by_viewer()
            && !head.varies_by_client()
            && stale.as_ref().is_none_or(|bin| bin.head().provenance.audience == Audience::Public);
        let mut start = first_bytes(&mut reply, kind, !is_plain || kind.is_playlist()).await?;
        if start.is_none()
            && !is_plain
            && !ctx.is_only_signed()
            && let Some((_, len)) = reply.carried()
        {
            // Two viewers' files may have the same validators, so they are never matched without a sample.
            start = self.fetch_sample(ctx, &head, kind, len).await;
            if start.is_none() {
                return Ok((FetchOutcome::Unshared(Unstorable::Credentials), Some(reply)));
            }
        }
        let identity = identity_of(&reply, kind, start.as_deref());
        head.provenance.identity = Some(identity);
        let moved_to = reply.redirected.then_some(&reply.url);
        if kind.is_playlist()
            && holds_signatures(
                &ctx.settings,
                &ctx.resource,
                &start.unwrap_or_default(),
                &head.headers,
                moved_to,
            )
        {
            head.provenance.audience = Audience::Personal;
        }
        self.note_consent(ctx, &head, kind, ViewerHeaders::personal(&reply.headers));
        let Some((span, len)) = reply.carried() else {
            if reply.status == StatusCode::PARTIAL_CONTENT {
                return Ok((FetchOutcome::Unshared(Unstorable::Status), Some(reply)));
            }
            return Ok((
                FetchOutcome::Spooling(Spool::start(
                    &self.fetcher,
                    ctx,
                    id,
                    Arc::new(head),
                    kind,
                    (reply.body, priority),
                )),
                None,
            ));
        };
        // Some origins ignore conditions, and that must not cost a video its layers. Nor need a
        // playlist be written again for each viewer who is given the same text.
        let is_same = |bin: &Arc<Bin>| {
            let stored = bin.head().provenance.identity;
            let is_sampled =
                stored.is_some_and(|stored| stored.sample.is_some() && stored.sample == identity.sample);
            let is_same_video =
                bin.kind().may_be_video() && Some(bin.description.version) == Version::of(&head.headers, len);
            // A CDN may move a public file from one path to the next.
            let is_public =
                [&*bin.head(), &head].iter().all(|head| head.provenance.audience == Audience::Public);
            let agrees =
                |stored: Identity| stored.matches(&identity) || (is_public && stored.looks_like(&identity));
            let is_same_text = kind.is_playlist() && is_sampled && bin.has_whole(Layer::Org);
            (is_same_video || is_same_text) && !bin.is_retired() && stored.is_none_or(agrees)
        };
        if let Some(bin) = stale.filter(is_same) {
            let sampled = bin.head().provenance.identity.filter(|stored| stored.sample.is_some());
            head.provenance.identity = sampled.filter(|_| identity.sample.is_none()).or(Some(identity));
            renew(&self.store, &bin, head);
            return Ok((FetchOutcome::Confirmed(bin, reply.status), None));
        }
        let bin = self.fetcher.start_bin(ctx, id, Arc::new(head), kind, len);
        if len == 0 {
            let (store, bin) = (self.store.clone(), bin.clone());
            // Unstored, it still answers for as long as it stays open.
            let _ = run_blocking(move || store.writer.fill(&bin, &store.bins.original(&bin), 0, &[], false))
                .await;
        }
        if ignores_ranges {
            self.store.bins.edit_notes(&bin, |notes| notes.ignores_ranges = true);
        }
        let fetch = (len > 0).then(|| self.fetcher.adopt_fetch(ctx, &bin, span, (reply.into(), priority)));
        Ok((FetchOutcome::Stored(bin, fetch), None))
    }
}

/// Wakes the waiters.
async fn conclude(mut permit: WritePermit<FetchOutcome, OriginResponse>, fetched: Fetched) {
    match fetched {
        Ok((FetchOutcome::Spooling(spool), reply)) => {
            // Until it is a bin, the lock is the only place where others can find it.
            permit.publish(FetchOutcome::Spooling(spool.clone()), reply);
            spool.while_joinable().await;
        }
        Ok((outcome, reply)) => permit.release(outcome, reply),
        Err(error) => permit.release(FetchOutcome::Failed(error), None),
    }
}

/// Whether a 206 can be the start of a bin.
fn is_usable_part(reply: &OriginResponse, ctx: &RequestContext) -> bool {
    range::content_range(&reply.headers).is_some_and(|(span, len)| {
        let sent_as_asked = span.start <= ctx.wanted.within(len).start;
        span == (0..len) || (sent_as_asked && Version::of(&reply.headers, len).is_some())
    })
}

#[derive(Clone)]
pub enum FetchOutcome {
    /// The stored bin is still current.
    Confirmed(Arc<Bin>, StatusCode),
    Stored(Arc<Bin>, Option<Arc<Fetch>>),
    /// A peer's copy, which may be stale.
    Borrowed(Borrowed),
    /// An answer of unknown length, which becomes a bin when it ends.
    Spooling(Arc<Spool>),
    /// Another refresh had just stored it, so the origin was not asked.
    AlreadyStored(Arc<Bin>),
    /// The answer is only for the one who asked, for this reason.
    Unshared(Unstorable),
    /// The origin turned away the one who asked, and may treat others otherwise.
    Refused(Unstorable),
    Failed(OriginError),
}

/// A new bin whose head came from a peer.
#[derive(Clone)]
pub struct Borrowed {
    pub bin: Arc<Bin>,
    pub fetch: Option<Arc<Fetch>>,
    pub source: ServedFrom,
}
