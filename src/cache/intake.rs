//! Asking peers or the origin for a resource that is absent or stale.

use std::sync::Arc;

use foldhash::HashSet;
use http::{StatusCode, header};
use parking_lot::Mutex;

use super::admission::{admit, is_refusal};
use super::borrow::Borrower;
use super::fill::{Fetch, Fetcher, SourceBody, Spool};
use super::found::Recency;
use super::grants::Grants;
use super::heads::{concerning, head_of};
use super::lock::{CacheLock, Waiter, WritePermit};
use super::peers::origin_or_peers;
use super::spans::{first_reach, is_one_transfer, slack, span_to_fetch};
use super::status::ServedFrom;
use crate::cluster::Reach;
use crate::http::range::{self, Wanted};
use crate::http::{Audience, Kind, Unstorable, Version, headers};
use crate::policy::BinId;
use crate::request::{CMCD_PARAM, RequestContext, RequestedVariant};
use crate::store::{Bin, Store};
use crate::system::spawn;
use crate::upstream::{OriginError, OriginResponse, Priority, SharedPriority, Upstream, is_failing};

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
pub(super) struct Refresh {
    pub ctx: Arc<RequestContext>,
    pub id: BinId,
    pub stale: Option<Arc<Bin>>,
    pub recency: Recency,
    pub priority: SharedPriority,
}

pub(super) type Fetched = Result<(FetchOutcome, Option<OriginResponse>), OriginError>;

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
