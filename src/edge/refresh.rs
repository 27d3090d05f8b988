//! Asking peers or the origin for a resource that is absent or stale, once for all who want it.

use std::sync::Arc;

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::Edge;
use super::ask::RequestContext;
use super::fill::{Fetch, Spool};
use super::find::Recency;
use super::peers::{Borrowed, origin_or_peers};
use crate::cluster::Reach;
use crate::http::Unstorable;
use crate::policy::BinId;
use crate::store::Bin;
use crate::system::spawn;
use crate::upstream::{OriginError, OriginResponse};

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

type Board = watch::Receiver<Option<FetchOutcome>>;

#[derive(Default)]
pub struct CacheLock(Mutex<HashMap<BinId, Board>>);

/// A place among those who wait for one refresh.
pub struct Waiter {
    board: Board,
    /// For the one whose request was sent: the origin's reply, if it was not stored.
    reply: Option<oneshot::Receiver<OriginResponse>>,
}

impl Waiter {
    pub fn leads(&self) -> bool {
        self.reply.is_some()
    }

    pub async fn outcome(mut self) -> (FetchOutcome, Option<OriginResponse>) {
        let outcome = self.board.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        (
            outcome.unwrap_or(FetchOutcome::Unshared(Unstorable::Status)),
            self.reply.and_then(|mut reply| reply.try_recv().ok()),
        )
    }
}

/// Takes a refresh off the list, however its task ends.
struct Listed(Arc<Edge>, BinId);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.refreshes.0.lock().remove(&self.1);
    }
}

/// Gives any unstored reply to the viewer whose request it answers. If they have left, so does the reply.
fn hand_on(
    asked: Result<(FetchOutcome, Option<OriginResponse>), OriginError>,
    viewer: oneshot::Sender<OriginResponse>,
) -> FetchOutcome {
    let (outcome, reply) = asked.unwrap_or_else(|error| (FetchOutcome::Failed(error), None));
    if let Some(reply) = reply {
        let _ = viewer.send(reply);
    }
    outcome
}

impl Edge {
    /// Joins the refresh of `id`, or starts it. It runs on though its viewers leave.
    pub(super) fn refresh(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        recency: Recency,
    ) -> Waiter {
        let mut refreshes = self.refreshes.0.lock();
        if let Some(board) = refreshes.get(&id) {
            return Waiter { board: board.clone(), reply: None };
        }
        let (announce, board) = watch::channel(None);
        let (hand_over, reply) = oneshot::channel();
        refreshes.insert(id, board.clone());
        drop(refreshes);
        let (listed, ctx) = (Listed(self.clone(), id), ctx.clone());
        spawn(async move {
            let outcome = hand_on(listed.0.fetch_from_any(&ctx, id, stale, recency).await, hand_over);
            if let FetchOutcome::Spooling(spool) = outcome.clone() {
                // Until it is a bin, this list is the only place where others can find it.
                announce.send_replace(Some(outcome));
                spool.while_joinable().await;
            } else {
                drop(listed);
                announce.send_replace(Some(outcome));
            }
        });
        Waiter { board, reply: Some(reply) }
    }

    /// Fetches `id` for this viewer alone, and unconditionally: validators cannot tell one viewer's
    /// playlist or page from another's.
    pub(super) fn refresh_alone(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Arc<Bin>>,
    ) -> Waiter {
        let ((announce, board), (hand_over, reply)) = (watch::channel(None), oneshot::channel());
        let (edge, ctx) = (self.clone(), ctx.clone());
        spawn(async move {
            let outcome = hand_on(edge.fetch_from_origin(&ctx, id, stale, Recency::Refetch).await, hand_over);
            announce.send_replace(Some(outcome));
        });
        Waiter { board, reply: Some(reply) }
    }

    /// Near peers, then the origin, and far peers if that fails.
    async fn fetch_from_any(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        recency: Recency,
    ) -> Result<(FetchOutcome, Option<OriginResponse>), OriginError> {
        if stale.is_some() {
            return self.fetch_from_origin(ctx, id, stale, recency).await;
        }
        // Another refresh may have ended between the look in the store and now.
        if let Some(bin) =
            self.store.get(id).await.filter(|bin| bin.head().is_selected_by(ctx.request.headers()))
        {
            return Ok((FetchOutcome::AlreadyStored(bin), None));
        }
        let origin = self.fetch_from_origin(ctx, id, None, recency);
        if self.cluster.is_none() || recency != Recency::Usual {
            return origin.await;
        }
        let borrow = async |reach| {
            self.borrow_bin(ctx, id, reach).await.map(|borrowed| Ok((FetchOutcome::Borrowed(borrowed), None)))
        };
        if let Some(borrowed) = borrow(self.near(ctx)).await {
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
}
