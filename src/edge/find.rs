//! Finding a current bin for a request: in the store, or by way of a peer or the origin.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use super::access::Verdict;
use super::ask::{Ask, Wish};
use super::fill::Fetch;
use super::peers::Borrowed;
use super::refresh::Outcome;
use super::trail::Trail;
use super::{Edge, Source};
use crate::http::{Head, Kind, Response, Reuse, text_response, vary};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Lookup};
use crate::system::clock::Time;
use crate::upstream::OriginError;

/// How long a viewer waits for a silent origin when stale bytes could serve.
const PATIENCE: Duration = Duration::from_secs(2);

/// How recent an answer must be, beyond what its headers say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recency {
    Usual,
    /// A live playlist: nothing older than this, even if the origin fails.
    Within(Duration),
    /// Ask the origin for a new copy, but fall back on the old.
    Renew,
    /// What is stored will not do.
    Refetch,
}

pub struct Found {
    pub bin: Arc<Bin>,
    pub head: Arc<Head>,
    pub trail: Trail,
    /// The CORS headers for this viewer's site, where they are not those in the head.
    pub cors: Option<Box<HeaderMap>>,
    /// The fetch that brought the head, which runs on only while somebody holds it.
    pub fetch: Option<Arc<Fetch>>,
}

pub enum Finding {
    Bin(Found),
    /// There is no bin, and this is the viewer's answer.
    Answer(Response),
}

impl Finding {
    /// `None` for anything but the resource itself, such as an error page.
    pub fn kind(&self, ask: &Ask) -> Option<Kind> {
        match self {
            Finding::Bin(found) => (found.head.status == StatusCode::OK).then(|| found.bin.kind()),
            Finding::Answer(response) => (response.status() == StatusCode::OK)
                .then(|| Kind::of(ask.resource.path(), response.headers())),
        }
    }
}

impl Found {
    pub fn new(bin: Arc<Bin>, trail: Trail) -> Found {
        Found { head: bin.head(), bin, trail, cors: None, fetch: None }
    }
}

/// Whether `head` was selected by a request like this one.
pub fn suits(ask: &Ask, head: &Head) -> bool {
    head.varies.is_empty() || head.variant == vary::variant(&head.varies, ask.request.headers())
}

/// An answer fetched without credentials may not be the one for a viewer who has some.
pub fn may_share(ask: &Ask, head: &Head) -> bool {
    head.shareable() || !ask.request.headers().contains_key(header::AUTHORIZATION)
}

impl Edge {
    /// A bin that is current, and that the origin lets this viewer have.
    pub(super) async fn find(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        recency: Recency,
    ) -> Result<Finding, OriginError> {
        let hit = match self.store.lookup(ask.resource.id) {
            Lookup::Open(bin) => Some(Found::new(bin, Trail::Hit)),
            _ => None,
        };
        let finding =
            match hit.filter(|hit| suits(ask, &hit.head) && reuse(ask, &hit.head, recency) == Reuse::Fresh) {
                Some(hit) => Finding::Bin(hit),
                None => Box::pin(self.search(ask, recency)).await?,
            };
        match finding {
            Finding::Bin(found) => self.let_through(ask, found).await,
            answer => Ok(answer),
        }
    }

    pub(super) async fn let_through(&self, ask: &Ask, found: Found) -> Result<Finding, OriginError> {
        match self.authorise(ask, &found.head).await {
            Ok(Verdict::Allowed(cors)) => Ok(Finding::Bin(Found { cors, ..found })),
            Ok(Verdict::Denied(response)) => Ok(Finding::Answer(*response)),
            Err(OriginError::Changed) => {
                self.store.retire(&found.bin);
                Err(OriginError::Changed)
            }
            Err(error) => Err(error),
        }
    }

    /// The first variant of a resource is kept under the resource's own id, and tells by which
    /// headers the others are found.
    async fn variant(&self, ask: &Ask) -> (BinId, Option<Arc<Bin>>) {
        let first = self.store.get(ask.resource.id).await;
        match first.as_ref().map(|bin| bin.head()).filter(|head| !suits(ask, head)) {
            None => (ask.resource.id, first),
            Some(head) => {
                let id = ask.resource.id.child(&vary::variant(&head.varies, ask.request.headers()));
                (id, self.store.get(id).await.filter(|bin| suits(ask, &bin.head())))
            }
        }
    }

    async fn search(self: &Arc<Self>, ask: &Arc<Ask>, recency: Recency) -> Result<Finding, OriginError> {
        let mut borrowed = None;
        let finding = self.search_rounds(ask, recency, &mut borrowed).await?;
        Ok(match (finding, borrowed) {
            // Whatever else it took to know it current, it was not here before.
            (Finding::Bin(found), Some(Found { bin, trail, fetch, .. })) if Arc::ptr_eq(&found.bin, &bin) => {
                Finding::Bin(Found { trail, fetch, ..found })
            }
            (finding, _) => finding,
        })
    }

    async fn search_rounds(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        recency: Recency,
        borrowed: &mut Option<Found>,
    ) -> Result<Finding, OriginError> {
        // Further rounds are for one who waited on a fetch of another variant, and to judge the
        // freshness of a peer's copy.
        for _ in 0..3 {
            let (id, stored) = self.variant(ask).await;
            let stored = stored.map(|bin| Found::new(bin, Trail::Stale));
            let bin = stored.as_ref().map(|stored| stored.bin.clone());
            match stored.as_ref().map(|stored| reuse(ask, &stored.head, recency)).zip(bin.clone()) {
                Some((Reuse::Fresh, bin)) => return Ok(Finding::Bin(Found::new(bin, Trail::Hit))),
                Some((Reuse::WhileRevalidating, bin)) => {
                    self.refresh(ask, id, Some(bin.clone()), recency);
                    return Ok(Finding::Bin(Found::new(bin, Trail::Stale)));
                }
                _ if ask.directives.only_if_cached => {
                    return Ok(Finding::Answer(text_response(
                        StatusCode::GATEWAY_TIMEOUT,
                        "not in the cache",
                    )));
                }
                None if !ask.is_get()
                    && matches!(ask.wish, Wish::Plain)
                    && !ask.resource.kind.is_playlist()
                    && !self.any_peer_has(ask, id, Layer::Org) =>
                {
                    return self.pass(ask, Trail::Passed("head")).await.map(Finding::Answer);
                }
                _ => {}
            }
            let fallback = stored.filter(|stored| stands_in(ask, &stored.head, recency));
            let reason = match &bin {
                Some(_) => "stale",
                None if id == ask.resource.id => "uri-miss",
                None => "vary-miss",
            };
            let ticket = self.refresh(ask, id, bin, recency);
            let collapsed = !ticket.leads();
            let patience = if fallback.is_some() { PATIENCE } else { Duration::MAX };
            let waited = tokio::time::timeout(patience, ticket.outcome()).await;
            let (outcome, reply) = waited.unwrap_or((Outcome::Failed(OriginError::Timeout), None));
            let fetched = Trail::Fetched { reason, collapsed };
            let usable = |head: &Head| !collapsed || (suits(ask, head) && may_share(ask, head));
            match (outcome, reply, fallback) {
                (Outcome::Confirmed(bin, status), ..) if usable(&bin.head()) => {
                    return Ok(Finding::Bin(Found::new(bin, Trail::Revalidated(status))));
                }
                (Outcome::Stored(bin, fetch), ..) if usable(&bin.head()) => {
                    return Ok(Finding::Bin(Found { fetch, ..Found::new(bin, fetched) }));
                }
                (Outcome::Borrowed(Borrowed { bin, fetch, source }), ..) => {
                    let trail = if source == Source::Peer { Trail::Borrowed { collapsed } } else { fetched };
                    *borrowed = Some(Found { fetch, ..Found::new(bin, trail) });
                }
                (Outcome::Spooling(spool), ..) if usable(&spool.head) => {
                    return self.join_spool(ask, spool, fetched).await;
                }
                (Outcome::Failed(_), _, Some(fallback)) => return Ok(Finding::Bin(fallback)),
                (Outcome::Unshared(reason), Some(reply), _) => {
                    return self.hand_over(ask, reply, Trail::Passed(reason)).await.map(Finding::Answer);
                }
                (Outcome::Failed(_), Some(reply), _) => {
                    return self.hand_over(ask, reply, Trail::Passed("status")).await.map(Finding::Answer);
                }
                (Outcome::Failed(error), None, None) => return Err(error),
                // The origin may have refused only the other viewer's signature.
                (Outcome::Unshared("status"), None, _) if ask.resource.is_signed() => {}
                (Outcome::Unshared(_), None, _) => break,
                _ => {}
            }
        }
        self.pass(ask, Trail::Passed("unshared")).await.map(Finding::Answer)
    }
}

pub fn reuse(ask: &Ask, head: &Head, recency: Recency) -> Reuse {
    let now = Time::now();
    let recent_enough = match recency {
        Recency::Usual => true,
        Recency::Within(limit) => head.age(now).is_some_and(|age| age < limit),
        Recency::Renew | Recency::Refetch => false,
    };
    if recent_enough && may_share(ask, head) {
        head.reuse(&ask.directives, now, ask.settings.default_ttl)
    } else {
        Reuse::AfterRevalidating
    }
}

/// Whether `head` may be served if the origin fails.
pub fn stands_in(ask: &Ask, head: &Head, recency: Recency) -> bool {
    matches!(recency, Recency::Usual | Recency::Renew)
        && head.status.is_success()
        && may_share(ask, head)
        && head.outlives_origin(Time::now(), ask.settings.default_ttl)
}
