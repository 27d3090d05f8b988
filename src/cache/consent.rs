//! Asking the origin whether a viewer may have bytes that are already here.
//!
//! The viewer's own request is sent, narrowed to the first few bytes. The origin consents by
//! offering the same bytes. If it offers this viewer others, those are stored beside the first, as
//! an alternate that is named by its [`Identity`].

use std::sync::Arc;
use std::time::Duration;

use http::{StatusCode, header};
use tokio::sync::oneshot;

use super::admission::{admit, is_refusal};
use super::fallback::{stale_timeout, wait_for_origin};
use super::found::{CachedResponse, Candidate, Recency};
use super::grants::{Grant, GrantKey, Grants, ViewerHeaders};
use super::heads::{head_of, identify, note_client, renew};
use super::passthrough::{pass, respond_with};
use super::playlist_index::{Naming, PlaylistIndex};
use super::response::failed_response;
use super::sharing::{Consent, Decision, Doubt, Ground, Objection, Occasion, decide};
use super::status::{CacheStatus, PassReason};
use super::visibility::{is_fresh, occasion_of};
use crate::http::identity::{Identity, SMALL_BODY, Sample};
use crate::http::range::Wanted;
use crate::http::{Audience, Directives, Head, Response, Unstorable, headers, vary};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, Requester};
use crate::store::{Bin, Store};
use crate::system::clock::Time;
use crate::system::{run_blocking, spawn};
use crate::upstream::{OriginError, OriginResponse, Upstream, is_failing};

pub enum ConsentResult {
    Granted(Candidate, Option<Box<ViewerHeaders>>),
    /// The viewer's bytes belong in this other bin, and are yet to be fetched.
    Elsewhere(BinId),
    Response(Response),
}

/// What the origin said to a request for consent.
enum ProbeResult {
    Offer(Box<Head>, StatusCode),
    Refusal(Box<OriginResponse>),
    Failure(Box<OriginResponse>),
    /// What it would give this viewer cannot come from the cache.
    Unshared(Unstorable),
}

/// Whether a few bytes can settle consent. Playlists and most pages are fetched anew instead, since
/// they are small, and an application may write a viewer's name anywhere in them.
pub fn is_probed(candidate: &Candidate) -> bool {
    let (head, kind) = (candidate.head(), candidate.kind());
    head.status == StatusCode::OK && !kind.is_playlist() && (kind.is_media() || head.strong_etag().is_some())
}

pub struct Consents {
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub grants: Arc<Grants>,
    pub playlists: Arc<dyn PlaylistIndex>,
}

impl Consents {
    fn naming(&self, ctx: &RequestContext) -> Option<Naming> {
        self.playlists.naming(ctx.resource.id, &ctx.resource.key)
    }

    /// The sharing decision with this viewer's consent, and the headers that came with that.
    pub fn judge(
        &self,
        ctx: &RequestContext,
        candidate: &Candidate,
        occasion: Occasion,
        recency: Recency,
    ) -> (Decision, Option<Box<ViewerHeaders>>) {
        let (head, naming) = (candidate.head(), self.naming(ctx));
        let is_live_segment = naming.is_some_and(|naming| naming.is_live);
        let is_too_old = match recency {
            Recency::Usual if !is_superseded(head, naming) => is_past_the_end(ctx, candidate),
            Recency::Usual if !is_live_segment => true,
            _ if matches!(occasion, Occasion::OriginFailed | Occasion::OriginErred) => {
                return (Decision::No(Objection::MustRevalidate), None);
            }
            Recency::Within(limit) => head.age(Time::now()).is_none_or(|age| age >= limit),
            Recency::Usual | Recency::Refetch => true,
        };
        let directives = Directives { no_cache: ctx.directives.no_cache || is_too_old, ..ctx.directives };
        let is_live = is_live_segment || matches!(recency, Recency::Within(_));
        let request = Requester { directives: &directives, is_live, ..ctx.requester(&head.headers) };
        let with = |consent| decide(head, candidate.kind(), &request, occasion, consent);
        let decision = with(Consent::None);
        if matches!(decision, Decision::Yes(Ground::Public) | Decision::AfterConsent(Doubt::Stale)) {
            return (decision, None);
        }
        let Some(grant) = self.grants.get(GrantKey::of_viewer(ctx)) else { return (decision, None) };
        let decision = with(grant.consent(ctx, head));
        (decision, (decision == Decision::Yes(Ground::Consented)).then_some(grant.fields))
    }

    /// `first` is what the URL leads to, under the id `first_id`.
    pub async fn seek_consent(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        (first_id, first): (BinId, Candidate),
        recency: Recency,
    ) -> Result<ConsentResult, OriginError> {
        let known = self.grants.get(GrantKey::of_viewer(ctx));
        let mut expected = first.clone();
        if let Some(grant) = known.as_ref().filter(|grant| !grant.is_for(first.head()))
            && let Some(alternate) = self.alternate(first_id, grant.identity).await
        {
            if grant.consent(ctx, alternate.head()) == Consent::Current
                && let (Decision::Yes(_), own) = self.judge(ctx, &alternate, Occasion::Stored, recency)
            {
                return Ok(ConsentResult::Granted(alternate, own));
            }
            expected = alternate;
        }
        let was_granted = known.is_some_and(|grant| grant.is_for(expected.head()));
        let (decision, _) = self.judge(ctx, &expected, Occasion::OriginFailed, recency);
        let timeout = match decision {
            Decision::Yes(_) => stale_timeout(&self.upstream, ctx, was_granted),
            _ => Duration::MAX,
        };

        // It runs on if the viewer stops waiting, so that a slow origin's word is heard all the same.
        let (tell, told) = oneshot::channel();
        let (edge, requester_ctx, subject) = (self.clone(), ctx.clone(), expected.clone());
        let mut probed = None;
        if !timeout.is_zero() {
            spawn(async move { tell.send(edge.probe(&requester_ctx, &subject).await).is_ok() });
            probed = wait_for_origin(&self.upstream, ctx, timeout, told).await.and_then(Result::ok);
        }
        let (offer, status) = match probed.unwrap_or(Err(OriginError::Timeout)) {
            Ok(ProbeResult::Offer(offer, status)) => (offer, status),
            Ok(ProbeResult::Refusal(reply)) if reply.is_for_any_range() => {
                return Ok(ConsentResult::Response(respond_with(
                    ctx,
                    *reply,
                    CacheStatus::Passed(PassReason::Denied),
                )));
            }
            Ok(ProbeResult::Refusal(_)) => {
                return pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Denied))
                    .await
                    .map(ConsentResult::Response);
            }
            Ok(ProbeResult::Unshared(reason)) => {
                return pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Unstorable(reason)))
                    .await
                    .map(ConsentResult::Response);
            }
            Ok(ProbeResult::Failure(reply)) => {
                return Ok(
                    match self.judge(ctx, &expected, occasion_of(&OriginError::Status(reply.status)), recency)
                    {
                        (Decision::Yes(_), own) => {
                            ConsentResult::Granted(expected.stale_unless_fresh(ctx), own)
                        }
                        _ => ConsentResult::Response(respond_with(
                            ctx,
                            *reply,
                            CacheStatus::Passed(PassReason::Unstorable(Unstorable::Status)),
                        )),
                    },
                );
            }
            Err(error) => {
                return Ok(match self.judge(ctx, &expected, occasion_of(&error), recency) {
                    (Decision::Yes(_), own) => ConsentResult::Granted(expected.stale_unless_fresh(ctx), own),
                    _ => ConsentResult::Response(failed_response(
                        error.status(),
                        format_args!("it is stored, but needs the origin's consent, and {error}"),
                    )),
                });
            }
        };

        let offered = offer.provenance.identity;
        let others = [Some(expected.clone()), Some(first.clone()), self.alternate(first_id, offered).await];
        for candidate in others.into_iter().flatten() {
            let identity = self.identity_of(&candidate).await;
            if offered.is_some_and(|offered| offered.matches(&identity)) {
                let own = self.grants.get(GrantKey::of_viewer(ctx)).map(|grant| grant.fields);
                // Credentials may have got a client what it would be refused without them.
                let is_for_its_kind =
                    ctx.is_anonymous() || candidate.head().provenance.audience != Audience::Public;
                if let Some(bin) =
                    candidate.bin().filter(|bin| is_for_its_kind && bin.head().varies_by_client())
                {
                    note_client(&self.store, bin, ctx, true);
                }
                return Ok(ConsentResult::Granted(
                    self.confirmed(ctx, candidate, identity, *offer, status),
                    own,
                ));
            }
        }
        let head = first.head();
        if head.varies_by_client() && !head.is_selected_by(ctx.request.headers()) {
            first.bin().inspect(|bin| note_client(&self.store, bin, ctx, false));
            return Ok(ConsentResult::Elsewhere(
                ctx.resource.id.child(&vary::variant(&head.varies, ctx.request.headers())),
            ));
        }
        let is_replaced = was_granted || is_superseded(expected.head(), self.naming(ctx));
        if let Some(bin) = expected.bin().filter(|_| is_replaced || has_changed(ctx, expected.head(), &offer))
        {
            self.store.bins.retire(bin);
            return Err(OriginError::Changed);
        }
        match offered.filter(|offered| expected.kind().is_media() && offered.can_recur()) {
            Some(offered) => Ok(ConsentResult::Elsewhere(first_id.child(&offered.name()))),
            None => pass(
                &self.upstream,
                ctx,
                CacheStatus::Passed(PassReason::Unstorable(Unstorable::Credentials)),
            )
            .await
            .map(ConsentResult::Response),
        }
    }

    async fn alternate(&self, first: BinId, identity: Option<Identity>) -> Option<Candidate> {
        let bin = self.store.loader.get(first.child(&identity?.name())).await?;
        Some(Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit)))
    }

    /// Asks the origin, and records its answer for this viewer.
    async fn probe(&self, ctx: &RequestContext, stored: &Candidate) -> Result<ProbeResult, OriginError> {
        let identity = self.identity_of(stored).await;
        let (mut reply, has_sample) = self.send_probe(ctx, stored, &identity).await?;
        if is_failing(reply.status) {
            return Ok(ProbeResult::Failure(Box::new(reply)));
        }
        let is_unmodified = reply.status == StatusCode::NOT_MODIFIED;
        let kind = if is_unmodified { stored.kind() } else { reply.kind(ctx.resource.path()) };
        if !is_unmodified && is_refusal(reply.status, kind, stored.kind()) {
            self.grants.note_refusal(ctx, stored.bin(), reply.status);
            return Ok(ProbeResult::Refusal(Box::new(reply)));
        }
        let mut offer = head_of(ctx, &reply, kind, Some(stored.head()).filter(|_| is_unmodified));
        match admit(&offer, kind, &ctx.requester(&offer.headers)) {
            Ok(audience) => offer.provenance.audience = audience,
            // These would keep the bytes from being stored, but not from being served.
            Err(Unstorable::Credentials | Unstorable::NoLifetime) => {}
            Err(reason) => {
                self.grants.note_withdrawal(ctx, stored.bin(), &offer);
                return Ok(ProbeResult::Unshared(reason));
            }
        }
        if is_unmodified && ctx.site().is_some() && !reply.headers.keys().any(headers::is_cors) {
            reply.headers.extend(headers::select(&stored.head().headers, headers::is_cors));
        }
        let (identity, fields) = match is_unmodified {
            true if ctx.is_only_signed() => (identity, ViewerHeaders::cors(&reply.headers)),
            true => (identity, ViewerHeaders::personal(&reply.headers)),
            false => (identify(&mut reply, kind, has_sample).await?, ViewerHeaders::personal(&reply.headers)),
        };
        offer.provenance.identity = Some(identity);
        self.grants.note_consent(ctx, Grant::new(Some(identity), fields));
        Ok(ProbeResult::Offer(Box::new(offer), reply.status))
    }

    /// Sends the cheapest request that can tell. Also returns whether it asked for a sample.
    async fn send_probe(
        &self,
        ctx: &RequestContext,
        stored: &Candidate,
        identity: &Identity,
    ) -> Result<(OriginResponse, bool), OriginError> {
        let head = stored.head();
        // A signature opens media and does not choose it, so validators are enough. A page may quote it.
        let is_selected = head.is_selected_by(ctx.request.headers());
        let is_by_validators = ctx.is_only_signed()
            && is_selected
            && stored.kind().is_media()
            && !head.conditions().is_empty()
            && head.provenance.moved_to.is_none();
        let len =
            if is_by_validators { 1 } else { Sample::len_for(stored.kind(), &head.headers, identity.len) };
        // It is always a GET. A signature often covers the method, and some origins guard no other.
        let request = ctx.origin_get(&self.upstream.node_name, Wanted::Span(0, len.max(1)));
        let mut request = stored.concern(&self.store, request);
        // An origin that may lack ranges would send the whole file until the connection is cut.
        let is_costly = is_selected
            && stored.bin().is_some_and(|bin| bin.len() > SMALL_BODY)
            && !head.headers.contains_key(header::ACCEPT_RANGES)
            && head.provenance.moved_to.is_none();
        let has_no_cors = head.provenance.site.is_some()
            && !head.headers.keys().any(headers::is_cors)
            && !vary::on_site(&head.headers);
        match head.strong_etag() {
            // A 304 need not carry CORS headers.
            _ if ctx.site().is_some() && !(is_costly && (has_no_cors || head.has_cors_for(ctx.site()))) => {}
            _ if is_by_validators => request.headers.extend(head.conditions()),
            Some(etag) if is_costly => _ = request.headers.insert(header::IF_NONE_MATCH, etag.clone()),
            _ => {}
        }
        Ok((self.upstream.fetch(&request, &ctx.settings).await?, !is_by_validators))
    }

    /// With a sample from the disk, where none was taken as the bytes came.
    async fn identity_of(&self, candidate: &Candidate) -> Identity {
        let head = candidate.head();
        let recorded = head.provenance.identity;
        if let Some(identity) = recorded.filter(|identity| identity.sample.is_some()) {
            return identity;
        }
        // A span's bin has its file's head, but neither its length nor its start.
        let bin = candidate.bin().filter(|bin| !bin.description.key.contains('#')).cloned();
        let len = bin.as_ref().map(|bin| bin.len());
        let (store, span) = (self.store.clone(), 0..Sample::len_for(candidate.kind(), &head.headers, len));
        let sample = run_blocking(move || {
            let blob = bin.as_ref()?.layer(Layer::Org).filter(|blob| !span.is_empty() && blob.has(0))?;
            let start = store.checker.check(bin.as_ref()?, &blob, 0)?;
            start.get(..span.end as usize).map(Sample::of)
        })
        .await;
        let moved_to = head.provenance.moved_to.as_ref().and_then(|url| url.parse().ok());
        recorded
            .filter(|_| sample.is_none())
            .unwrap_or_else(|| Identity::new(&head.headers, len, sample, moved_to.as_ref()))
    }

    /// Takes in that the origin has just offered the candidate's bytes under the head `offer`.
    fn confirmed(
        &self,
        ctx: &RequestContext,
        candidate: Candidate,
        identity: Identity,
        offer: Head,
        status: StatusCode,
    ) -> Candidate {
        let Candidate::Bin(found) = candidate else { return candidate };
        let (audience, latest) = (found.head.provenance.audience, offer.provenance.audience);
        let is_fresh = is_fresh(ctx, &found.head) && !is_superseded(&found.head, self.naming(ctx));
        let is_news = !is_fresh || (audience != Audience::Public && audience.after(latest) != audience);
        let mut head = if is_news && latest != Audience::Unrecorded { offer } else { (*found.head).clone() };
        if !is_news && head.provenance.identity == Some(identity) {
            return Candidate::Bin(found);
        }
        head.provenance.identity = Some(identity);
        renew(&self.store, &found.bin, head);
        let cache_status = if is_fresh || found.cache_status != CacheStatus::Hit {
            found.cache_status
        } else {
            CacheStatus::Revalidated(status)
        };
        Candidate::Bin(CachedResponse { head: found.bin.head(), cache_status, ..found })
    }
}

/// Whether a playlist may mean other bytes by this name than it did when these were fetched.
fn is_superseded(head: &Head, naming: Option<Naming>) -> bool {
    // A time in the future is from before the clock was set back.
    naming.is_some_and(|Naming { since, .. }| head.provenance.requested < since && since <= Time::now())
}

/// A viewer who asks for that may know that the file has grown.
fn is_past_the_end(ctx: &RequestContext, candidate: &Candidate) -> bool {
    let is_of_original = ctx.variant.takes_original();
    let is_past = |bin: &Arc<Bin>| matches!(ctx.wanted, Wanted::Span(start, _) if start > 0 && start >= bin.len() && bin.stand_in().is_none());
    is_of_original && !ctx.internal && candidate.kind().is_media() && candidate.bin().is_some_and(is_past)
}

/// Whether other bytes than the `stored` ones mean that the file has changed, and not that this
/// viewer gets another file than others do.
fn has_changed(ctx: &RequestContext, stored: &Head, offer: &Head) -> bool {
    let fetched = headers::date(&stored.headers, header::DATE);
    let is_newer = fetched.is_some() && headers::date(&offer.headers, header::LAST_MODIFIED) >= fetched;
    match stored.provenance.audience {
        Audience::Unrecorded => true,
        Audience::Public if ctx.is_anonymous() => true,
        Audience::Presumed if ctx.is_anonymous() && stored.provenance.sets_cookie => true,
        _ => !stored.varies_by_viewer() && !offer.varies_by_viewer() && (is_newer || ctx.is_only_signed()),
    }
}
