//! Finding a response that a request may have: in the store, or by way of a peer or the origin.
//!
//! Whatever was not fetched by this very request passes [`cache::decide`] before it leaves here.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::ask::{Ask, Wish};
use super::consent::{self, Verdict};
use super::fill::{Fetch, Spool};
use super::grants::{GrantKey, OwnFields};
use super::peers::Borrowed;
use super::refresh::Outcome;
use super::trail::Trail;
use super::{Edge, Resource, Source, cors};
use crate::cache::{self, Consent, Decision, Doubt, Ground, Objection, Occasion, Requester};
use crate::config::{Settings, Sharing};
use crate::http::{Directives, Head, Kind, Response, text_response, vary};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Lookup, Store};
use crate::system::clock::Time;
use crate::upstream::OriginError;

/// How long a viewer waits for a silent origin when stale bytes could serve.
pub const PATIENCE: Duration = Duration::from_secs(2);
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
pub struct Found {
    pub bin: Arc<Bin>,
    pub head: Arc<Head>,
    pub trail: Trail,
    pub own_fields: Option<Box<OwnFields>>,
    /// The fetch that brought the head, which runs on only while somebody holds it.
    pub fetch: Option<Arc<Fetch>>,
}

impl Found {
    pub fn new(bin: Arc<Bin>, trail: Trail) -> Found {
        Found { head: bin.head(), bin, trail, own_fields: None, fetch: None }
    }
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

/// A stored or in-flight response that has yet to be let through to the viewer.
#[derive(Clone)]
pub enum Candidate {
    Bin(Found),
    Spool(Arc<Spool>, Trail),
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

    pub fn stale_unless_fresh(self, ask: &Ask) -> Candidate {
        match self {
            Candidate::Bin(found) if !consent::is_fresh(ask, &found.head) => {
                Candidate::Bin(Found { trail: Trail::Stale, ..found })
            }
            other => other,
        }
    }
}

enum Step {
    /// Look in the store, under this id or else the URL's own.
    Look(Option<BinId>),
    Judge(BinId, Candidate, Occasion),
    /// Ask for what belongs under this id, in the place of any candidate.
    Fetch(BinId, Option<Candidate>, Doubt),
    Deliver(Candidate, Option<Box<OwnFields>>),
    Answer(Response),
}

/// A gateway's error means that the origin behind it is out of reach. Any other is the origin's own word.
pub fn occasion_of(error: &OriginError) -> Occasion {
    match error {
        OriginError::Status(status) if !(502..=504).contains(&status.as_u16()) => Occasion::OriginErred,
        _ => Occasion::OriginFailed,
    }
}

/// The sharing decision for `ask`, before any consent is counted.
pub fn decide(ask: &Ask, head: &Head, kind: Kind, occasion: Occasion) -> Decision {
    cache::decide(head, kind, &ask.requester(&head.headers), occasion, Consent::None)
}

/// Whether a viewer without credentials may have a bin once it is current, with no word from the origin.
pub fn is_open_to_all(settings: &Arc<Settings>, bin: &Bin) -> bool {
    Resource::of_key(settings, &bin.description.key).is_some_and(|resource| {
        let (anonymous, head) = (Ask::own(settings.clone(), resource, Default::default()), bin.head());
        // An alternate or a variant is not what its URL gives everyone.
        bin.id == anonymous.resource.id
            && decide(&anonymous, &head, bin.kind(), Occasion::Collapsed) == Decision::Yes(Ground::Public)
    })
}

/// The first variant of a resource is kept under the resource's own id, and tells by which headers
/// the others are found.
pub async fn variant(store: &Arc<Store>, ask: &Ask) -> (BinId, Option<Arc<Bin>>) {
    let suits = |bin: &Arc<Bin>| {
        decide(ask, &bin.head(), bin.kind(), Occasion::Stored) != Decision::No(Objection::OtherVariant)
    };
    let first = store.get(ask.resource.id).await;
    let head = first.as_ref().map(|bin| bin.head());
    let Some(head) = head.filter(|head| !head.is_selected_by(ask.request.headers())) else {
        return (ask.resource.id, first);
    };
    let id = ask.resource.id.child(&vary::variant(&head.varies, ask.request.headers()));
    match (store.get(id).await.filter(suits), first.filter(suits)) {
        (None, Some(first)) => (ask.resource.id, Some(first)),
        (own, _) => (id, own),
    }
}

impl Edge {
    /// A bin that is current, and that the origin lets this viewer have.
    pub(super) async fn find(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        recency: Recency,
    ) -> Result<Finding, OriginError> {
        if let Lookup::Open(bin) = self.store.lookup(ask.resource.id) {
            let hit = Candidate::Bin(Found::new(bin, Trail::Hit));
            if let (Decision::Yes(Ground::Public | Ground::Consented), own) =
                self.judge(ask, &hit, Occasion::Stored, recency)
            {
                return self.let_through(ask, hit, own).await;
            }
        }
        Box::pin(self.search(ask, recency)).await
    }

    /// The sharing decision with this viewer's consent, and the headers that came with that.
    pub(super) fn judge(
        &self,
        ask: &Ask,
        candidate: &Candidate,
        occasion: Occasion,
        recency: Recency,
    ) -> (Decision, Option<Box<OwnFields>>) {
        let head = candidate.head();
        let is_too_old = match recency {
            Recency::Usual => false,
            _ if matches!(occasion, Occasion::OriginFailed | Occasion::OriginErred) => {
                return (Decision::No(Objection::MustRevalidate), None);
            }
            Recency::Within(limit) => head.age(Time::now()).is_none_or(|age| age >= limit),
            Recency::Refetch => true,
        };
        let directives = Directives { no_cache: ask.directives.no_cache || is_too_old, ..ask.directives };
        let request = Requester { directives: &directives, ..ask.requester(&head.headers) };
        let decide = |consent| cache::decide(head, candidate.kind(), &request, occasion, consent);
        let decision = decide(Consent::None);
        if matches!(decision, Decision::Yes(Ground::Public) | Decision::AfterConsent(Doubt::Stale)) {
            return (decision, None);
        }
        let Some(grant) = self.grants.get(GrantKey::of_viewer(ask)) else { return (decision, None) };
        let decision = decide(grant.consent(ask, head));
        (decision, (decision == Decision::Yes(Ground::Consented)).then_some(grant.fields))
    }

    /// Finishes a candidate that the viewer may have. `own_fields` came with their consent.
    pub(super) async fn let_through(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        candidate: Candidate,
        mut own_fields: Option<Box<OwnFields>>,
    ) -> Result<Finding, OriginError> {
        if own_fields.is_none() && !candidate.head().has_cors_for(ask.site()) {
            match Box::pin(self.cors_for(ask, candidate.head())).await {
                Ok(cors::Verdict::Allowed(fields)) => own_fields = Some(fields),
                Ok(cors::Verdict::Denied(response)) => return Ok(Finding::Answer(*response)),
                Err(changed) => {
                    candidate.bin().inspect(|bin| self.store.retire(bin));
                    return Err(changed);
                }
            }
        }
        match candidate {
            Candidate::Bin(found) => {
                if let Some(review) = self.review_tie(&ask.settings, &found.bin) {
                    review.await;
                }
                Ok(Finding::Bin(Found { own_fields, ..found }))
            }
            Candidate::Spool(spool, trail) => Box::pin(self.join_spool(ask, spool, trail, own_fields)).await,
        }
    }

    async fn search(self: &Arc<Self>, ask: &Arc<Ask>, recency: Recency) -> Result<Finding, OriginError> {
        if ask.actions().sharing == Some(Sharing::Bypass) {
            return self.pass(ask, Trail::Bypassed).await.map(Finding::Answer);
        }
        let mut step = Step::Look(None);
        for _ in 0..STEPS {
            step = match step {
                Step::Look(id) => self.look(ask, id).await,
                Step::Judge(id, candidate, occasion) => {
                    self.weigh(ask, id, candidate, occasion, recency).await?
                }
                Step::Fetch(id, stale, doubt) => self.await_fetch(ask, id, stale, doubt, recency).await?,
                Step::Deliver(candidate, own_fields) => {
                    return self.let_through(ask, candidate, own_fields).await;
                }
                Step::Answer(response) => return Ok(Finding::Answer(response)),
            };
        }
        self.pass(ask, Trail::Passed("unshared")).await.map(Finding::Answer)
    }

    async fn look(&self, ask: &Ask, id: Option<BinId>) -> Step {
        let (id, stored) = match id {
            Some(id) => (id, self.store.get(id).await),
            None => variant(&self.store, ask).await,
        };
        match stored {
            Some(bin) => Step::Judge(id, Candidate::Bin(Found::new(bin, Trail::Hit)), Occasion::Stored),
            None => Step::Fetch(id, None, Doubt::Stale),
        }
    }

    /// Acts on the sharing decision.
    async fn weigh(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        id: BinId,
        candidate: Candidate,
        occasion: Occasion,
        recency: Recency,
    ) -> Result<Step, OriginError> {
        let (decision, own_fields) = self.judge(ask, &candidate, occasion, recency);
        Ok(match decision {
            Decision::Yes(Ground::WhileRevalidating) => {
                self.refresh(ask, id, candidate.bin().cloned(), recency);
                Step::Deliver(candidate.stale_unless_fresh(ask), None)
            }
            Decision::Yes(_) => Step::Deliver(candidate, own_fields),
            Decision::No(Objection::OtherVariant) if occasion == Occasion::Collapsed => Step::Look(None),
            Decision::No(Objection::OtherVariant) => {
                Step::Answer(self.pass(ask, Trail::Passed("unshared")).await?)
            }
            Decision::No(_) => Step::Answer(self.pass(ask, Trail::Bypassed).await?),
            Decision::AfterConsent(doubt)
                if doubt == Doubt::Stale
                    || ask.directives.only_if_cached
                    || !consent::is_probed(&candidate) =>
            {
                Step::Fetch(id, Some(candidate), doubt)
            }
            Decision::AfterConsent(_) => match self.seek_consent(ask, (id, candidate), recency).await? {
                Verdict::Granted(Candidate::Bin(found), _)
                    if recency == Recency::Refetch && occasion == Occasion::Stored =>
                {
                    Step::Fetch(found.bin.id, Some(Candidate::Bin(found)), Doubt::Stale)
                }
                Verdict::Granted(candidate, own_fields) => Step::Deliver(candidate, own_fields),
                Verdict::Elsewhere(id) => Step::Fetch(id, None, Doubt::Stale),
                Verdict::Answer(response) => Step::Answer(response),
            },
        })
    }

    /// Only a doubt about staleness can be settled by another viewer's request.
    async fn await_fetch(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        id: BinId,
        stale: Option<Candidate>,
        doubt: Doubt,
        recency: Recency,
    ) -> Result<Step, OriginError> {
        if ask.directives.only_if_cached {
            return Ok(Step::Answer(text_response(StatusCode::GATEWAY_TIMEOUT, "not in the cache")));
        }
        if stale.is_none()
            && !ask.is_get()
            && matches!(ask.wish, Wish::Plain)
            && !ask.resource.kind.is_playlist()
            && !self.any_peer_has(ask, id, Layer::Org)
        {
            return self.pass(ask, Trail::Passed("head")).await.map(Step::Answer);
        }
        let reason = match &stale {
            Some(_) => "stale",
            None if id == ask.resource.id => "uri-miss",
            None => "vary-miss",
        };
        let bin = stale.as_ref().and_then(Candidate::bin).cloned();
        let borrowed = match &stale {
            Some(Candidate::Bin(found)) if found.trail != Trail::Hit => Some(found.clone()),
            _ => None,
        };
        let ticket = match doubt {
            Doubt::Stale => self.refresh(ask, id, bin, recency),
            _ => self.refresh_alone(ask, id, bin),
        };
        let fallback = |occasion| match self.judge(ask, stale.as_ref()?, occasion, recency) {
            (Decision::Yes(ground), own_fields) => Some((ground, stale.clone()?, own_fields)),
            _ => None,
        };
        let patience = match fallback(Occasion::OriginFailed) {
            Some((ground, ..)) => self.patience(ask, doubt == Doubt::Stale || ground == Ground::Consented),
            None => Duration::MAX,
        };
        let collapsed = !ticket.leads();
        let waited = tokio::time::timeout(patience, ticket.outcome()).await;
        let (outcome, reply) = waited.unwrap_or((Outcome::Failed(OriginError::Timeout), None));
        let fallback =
            if let Outcome::Failed(error) = &outcome { fallback(occasion_of(error)) } else { None };
        let fetched = Trail::Fetched { reason, collapsed };
        let candidate = match (outcome, reply, fallback) {
            (Outcome::Confirmed(bin, status), ..) => Candidate::Bin(match borrowed {
                // Whatever else it took to know it current, it was not here before.
                Some(found) if Arc::ptr_eq(&found.bin, &bin) => Found { head: bin.head(), ..found },
                _ => Found::new(bin, Trail::Revalidated(status)),
            }),
            (Outcome::Stored(bin, fetch), ..) => Candidate::Bin(Found { fetch, ..Found::new(bin, fetched) }),
            (Outcome::Spooling(spool), ..) => Candidate::Spool(spool, fetched),
            (Outcome::Borrowed(Borrowed { bin, fetch, source }), ..) => {
                let trail = if source == Source::Peer { Trail::Borrowed { collapsed } } else { fetched };
                let found = Found { fetch, ..Found::new(bin, trail) };
                return Ok(Step::Judge(id, Candidate::Bin(found), Occasion::Stored));
            }
            (Outcome::AlreadyStored(bin), ..) => {
                return Ok(Step::Judge(id, Candidate::Bin(Found::new(bin, Trail::Hit)), Occasion::Stored));
            }
            (Outcome::Failed(_), _, Some((_, stale, own_fields))) => {
                return Ok(Step::Deliver(stale.stale_unless_fresh(ask), own_fields));
            }
            (Outcome::Unshared(reason) | Outcome::Refused(reason), Some(reply), _) => {
                return self.hand_over(ask, reply, Trail::Passed(reason.name())).await.map(Step::Answer);
            }
            (Outcome::Failed(_), Some(reply), _) => {
                return self.hand_over(ask, reply, Trail::Passed("status")).await.map(Step::Answer);
            }
            (Outcome::Failed(error), None, None) => return Err(error),
            // The origin may have refused only the other viewer.
            (Outcome::Refused(_), None, _) if !ask.is_anonymous() => {
                return Ok(Step::Look(None));
            }
            (Outcome::Refused(_) | Outcome::Unshared(_), None, _) => {
                return self.pass(ask, Trail::Passed("unshared")).await.map(Step::Answer);
            }
        };
        Ok(match collapsed {
            true => Step::Judge(id, candidate, Occasion::Collapsed),
            false => {
                let grant = self.grants.get(GrantKey::of_viewer(ask)).filter(|_| !ask.is_anonymous());
                let own_fields =
                    grant.filter(|grant| grant.is_for(candidate.head())).map(|grant| grant.fields);
                Step::Deliver(candidate, own_fields)
            }
        })
    }

    /// How long a silent origin is waited for when stored bytes could serve. A viewer who is not
    /// known to be allowed them waits longer, because a slow origin may yet refuse.
    pub(super) fn patience(&self, ask: &Ask, is_allowed: bool) -> Duration {
        if is_allowed || self.upstream.standings.is_down(&ask.resource.route) {
            PATIENCE
        } else {
            2 * PATIENCE
        }
    }
}
