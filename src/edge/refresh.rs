//! Asking peers or the origin for a resource that is absent or stale, once for all who want it.

use std::sync::Arc;

use foldhash::HashMap;
use http::{StatusCode, header};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use url::Position;

use super::Edge;
use super::ask::{Ask, Wish};
use super::fill::{Fetch, Spool, first_span};
use super::find::Recency;
use super::peers::{Borrowed, origin_or_peers};
use crate::cluster::Reach;
use crate::http::range::{self, Wanted};
use crate::http::{Head, Kind, Provenance, Unstorable, Version, headers};
use crate::policy::BinId;
use crate::store::{Bin, Description};
use crate::system::clock::Time;
use crate::system::{off_loop, spawn};
use crate::upstream::{OriginError, Reply, is_failing};

#[derive(Clone)]
pub enum Outcome {
    /// The stored bin is still current.
    Confirmed(Arc<Bin>, StatusCode),
    Stored(Arc<Bin>, Option<Arc<Fetch>>),
    /// A peer's copy, which may be stale.
    Borrowed(Borrowed),
    /// An answer of unknown length, which becomes a bin when it ends.
    Spooling(Arc<Spool>),
    /// The answer is only for the one who asked, for this reason.
    Unshared(&'static str),
    Failed(OriginError),
}

type Board = watch::Receiver<Option<Outcome>>;

#[derive(Default)]
pub struct Refreshes(Mutex<HashMap<BinId, Board>>);

/// A place among those who wait for one refresh.
pub struct Ticket {
    board: Board,
    /// For the one whose request was sent: the origin's reply, if it was not stored.
    reply: Option<oneshot::Receiver<Reply>>,
}

impl Ticket {
    pub fn leads(&self) -> bool {
        self.reply.is_some()
    }

    pub async fn outcome(mut self) -> (Outcome, Option<Reply>) {
        let outcome = self.board.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        (
            outcome.unwrap_or(Outcome::Unshared("unshared")),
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

impl Edge {
    /// Joins the refresh of `id`, or starts it. It runs on though its viewers leave.
    pub(super) fn refresh(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        recency: Recency,
    ) -> Ticket {
        let mut refreshes = self.refreshes.0.lock();
        if let Some(board) = refreshes.get(&id) {
            return Ticket { board: board.clone(), reply: None };
        }
        let (announce, board) = watch::channel(None);
        let (hand_over, reply) = oneshot::channel();
        refreshes.insert(id, board.clone());
        drop(refreshes);
        let (listed, ask) = (Listed(self.clone(), id), ask.clone());
        spawn(async move {
            let asked = listed.0.ask_sources(&ask, id, stale, recency).await;
            let (outcome, reply) = asked.unwrap_or_else(|error| (Outcome::Failed(error), None));
            if let Some(reply) = reply {
                // If the viewer has left, so does the reply.
                let _ = hand_over.send(reply);
            }
            if let Outcome::Spooling(spool) = outcome.clone() {
                // Until it is a bin, this list is the only place where others can find it.
                announce.send_replace(Some(outcome));
                spool.while_joinable().await;
            } else {
                drop(listed);
                announce.send_replace(Some(outcome));
            }
        });
        Ticket { board, reply: Some(reply) }
    }

    /// Near peers, then the origin, and far peers if that fails.
    async fn ask_sources(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        recency: Recency,
    ) -> Result<(Outcome, Option<Reply>), OriginError> {
        if stale.is_some() {
            return self.ask_origin(ask, id, stale, recency).await;
        }
        // Another refresh may have ended between the look in the store and now.
        if let Some(bin) = self.store.get(id).await.filter(|bin| super::find::suits(ask, &bin.head())) {
            return Ok((Outcome::Stored(bin, None), None));
        }
        let origin = self.ask_origin(ask, id, None, recency);
        if self.cluster.is_none() || recency != Recency::Usual {
            return origin.await;
        }
        let borrow = async |reach| {
            self.borrow_bin(ask, id, reach).await.map(|borrowed| Ok((Outcome::Borrowed(borrowed), None)))
        };
        if let Some(borrowed) = borrow(self.near(ask)).await {
            return borrowed;
        }
        let failed = |outcome: &_| matches!(outcome, Err(_) | Ok((Outcome::Failed(_), _)));
        origin_or_peers(
            origin,
            failed,
            self.upstream.standings.route_patience(&ask.resource.route),
            borrow(Reach::LastResort),
        )
        .await
    }

    async fn ask_origin(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        recency: Recency,
    ) -> Result<(Outcome, Option<Reply>), OriginError> {
        let mut request = ask.fetch(&self.name, span_to_fetch(ask));
        if let Some(bin) = &stale {
            request = request.concerning(&bin.head());
        }
        // A live playlist can change twice within the second that its validators tell apart.
        let conditional = stale.as_ref().filter(|_| recency == Recency::Usual);
        request.headers.extend(conditional.iter().flat_map(|bin| Some(bin.head().conditions())).flatten());
        let mut reply = self.upstream.ask(&request, &ask.settings).await?;

        if let Some(bin) = conditional.filter(|_| reply.status == StatusCode::NOT_MODIFIED) {
            return Ok((self.confirm(ask, bin, &reply), None));
        }
        if reply.status == StatusCode::PARTIAL_CONTENT && !is_usable_part(&reply, ask) {
            // Without validators, two ranges can never be joined. All of the file in one answer
            // can be kept, but is worth fetching only for a viewer who starts at its start.
            if !ask.wanted.is_from_start() || range::content_range(&reply.headers).is_none() {
                return Ok((Outcome::Unshared("no-validator"), Some(reply)));
            }
            reply = self.upstream.ask(&ask.fetch(&self.name, Wanted::Whole), &ask.settings).await?;
        }
        let failing = is_failing(reply.status);
        let head = Head::new(reply.status, reply.headers.clone(), &ask.request, provenance(ask, &reply));
        let kind = if head.status == StatusCode::OK {
            Kind::of(ask.resource.path(), &head.headers)
        } else {
            Kind::Other
        };
        let old = stale.as_ref().map(|bin| bin.head());
        // An error may be about one viewer's signature, and say nothing of the resource.
        let personal = ask.resource.is_signed() || old.as_ref().is_some_and(|old| old.provenance.signed);
        let storable = match head.storable(ask.request.headers(), kind, ask.settings.default_ttl) {
            _ if failing && old.is_some_and(|old| old.status.is_success()) => Err(Unstorable::Status),
            _ if personal && !head.status.is_success() => Err(Unstorable::Status),
            Ok(()) if sets_cookie(ask, &reply) => Err(Unstorable::SetsCookie),
            verdict => verdict,
        };
        match storable {
            Err(_) if failing => Ok((Outcome::Failed(OriginError::Status(reply.status)), Some(reply))),
            Err(reason) => {
                let gone = matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE) && !personal;
                let withdrawn =
                    head.status.is_success() && (head.directives.no_store || head.directives.private);
                let anonymous = !ask.request.headers().contains_key(header::AUTHORIZATION);
                if let Some(bin) = stale.filter(|_| (gone || withdrawn) && anonymous) {
                    self.store.retire(&bin);
                }
                Ok((Outcome::Unshared(reason.name()), Some(reply)))
            }
            Ok(()) => self.keep(ask, id, stale, head, kind, reply).await,
        }
    }

    fn confirm(&self, ask: &Ask, bin: &Arc<Bin>, reply: &Reply) -> Outcome {
        let head = bin.head().refreshed(reply.headers.clone(), &ask.request, provenance(ask, reply));
        match head.storable(ask.request.headers(), bin.kind(), ask.settings.default_ttl) {
            Err(reason @ (Unstorable::Credentials | Unstorable::Private)) => {
                if !ask.request.headers().contains_key(header::AUTHORIZATION) && reason == Unstorable::Private
                {
                    self.store.retire(bin);
                }
                return Outcome::Unshared(reason.name());
            }
            Err(Unstorable::NoStore) if head.directives.no_store => self.store.retire(bin),
            _ => {}
        }
        self.grants.note_signature(ask, &head);
        self.store.set_head(bin, head);
        Outcome::Confirmed(bin.clone(), reply.status)
    }

    async fn keep(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        head: Head,
        kind: Kind,
        reply: Reply,
    ) -> Result<(Outcome, Option<Reply>), OriginError> {
        self.grants.note_signature(ask, &head);
        let Some((span, len)) = super::fill::carried(&reply) else {
            if reply.status == StatusCode::PARTIAL_CONTENT {
                return Ok((Outcome::Unshared("status"), Some(reply)));
            }
            return Ok((Outcome::Spooling(self.spool(ask, id, Arc::new(head), kind, reply.body)), None));
        };
        let version = Version::of(&head.headers, len);
        // Some origins ignore conditions. That must not cost a video its layers.
        if let Some(bin) =
            stale.filter(|bin| bin.kind().may_be_video() && Some(bin.description.version) == version)
        {
            self.store.set_head(&bin, head);
            return Ok((Outcome::Confirmed(bin, reply.status), None));
        }
        let bin = self.start_bin(ask, id, Arc::new(head), kind, len);
        if len == 0 {
            let (store, bin) = (self.store.clone(), bin.clone());
            // Unstored, it still answers for as long as it stays open.
            let _ = off_loop(move || store.fill(&bin, &store.original(&bin), 0, &[])).await;
        }
        if reply.status == StatusCode::OK && span_to_fetch(ask) != Wanted::Whole {
            self.store.edit_notes(&bin, |notes| notes.ignores_ranges = true);
        }
        let fetch = (len > 0).then(|| self.adopt_fetch(ask, &bin, span, reply.into()));
        Ok((Outcome::Stored(bin, fetch), None))
    }

    pub(super) fn start_bin(&self, ask: &Ask, id: BinId, head: Arc<Head>, kind: Kind, len: u64) -> Arc<Bin> {
        let version = Version::of(&head.headers, len).unwrap_or_else(Version::unique);
        let bin =
            self.store.insert(id, Description { key: ask.resource.key.clone(), version, len, kind }, head);
        self.is_in_playlist(&bin);
        bin
    }
}

/// Whole slices around what the viewer will read.
pub fn span_to_fetch(ask: &Ask) -> Wanted {
    match &ask.wish {
        _ if ask.resource.kind.is_playlist() => Wanted::Whole,
        // The range is one in the layer, and making that takes all of the original.
        Wish::Layer(crate::policy::Layer::Org) | Wish::Plain | Wish::View(_) | Wish::Auto(_) => {
            first_span(ask.wanted, &ask.pacing)
        }
        _ => Wanted::Whole,
    }
}

/// Whether a 206 can be the start of a bin.
fn is_usable_part(reply: &Reply, ask: &Ask) -> bool {
    range::content_range(&reply.headers).is_some_and(|(span, len)| {
        let sent_as_asked = span.start <= ask.wanted.within(len).start;
        span == (0..len) || (sent_as_asked && Version::of(&reply.headers, len).is_some())
    })
}

fn sets_cookie(ask: &Ask, reply: &Reply) -> bool {
    !ask.settings.ignore_set_cookie && headers::sets_cookie(&reply.headers)
}

fn provenance(ask: &Ask, reply: &Reply) -> Provenance {
    Provenance {
        requested: reply.requested,
        received: Time::now(),
        site: ask.site().map(str::to_owned),
        signed: ask.resource.is_signed(),
        had_credentials: ask.request.headers().contains_key(header::AUTHORIZATION),
        mirror: Some(reply.mirror.base().to_owned()),
        moved_to: reply.redirected.then(|| reply.url[..Position::AfterPath].to_owned()),
    }
}
