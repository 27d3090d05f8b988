//! Taking in the origin's reply to a request for a resource that is absent or stale.

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};
use url::Position;

use super::Edge;
use super::ask::RequestContext;
use super::fill::{carried, first_span};
use super::find::{Recency, decide};
use super::grants::{Grant, ViewerHeaders};
use super::refresh::FetchOutcome;
use super::wish::RequestedVariant;
use crate::cache::{self, Decision, Doubt, Occasion};
use crate::http::identity::{Identity, Sample};
use crate::http::range::{self, Wanted};
use crate::http::{Audience, Head, Kind, Provenance, Unstorable, Version, headers};
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Description};
use crate::system::clock::Time;
use crate::system::run_blocking;
use crate::upstream::{OriginError, OriginResponse, is_failing};

impl Edge {
    pub(super) async fn fetch_from_origin(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        recency: Recency,
    ) -> Result<(FetchOutcome, Option<OriginResponse>), OriginError> {
        let mut request = ctx.origin_get(&self.name, span_to_fetch(ctx));
        if let Some(bin) = &stale {
            request = request.concerning(&bin.head());
        }
        // A live playlist can change twice within the second that its validators tell apart.
        let conditional = stale.as_ref().filter(|_| recency == Recency::Usual);
        let mut first = request.clone();
        first.headers.extend(conditional.map(|bin| bin.head().conditions()).unwrap_or_default());
        let mut reply = self.upstream.fetch(&first, &ctx.settings).await?;

        if let Some(bin) = conditional.filter(|_| reply.status == StatusCode::NOT_MODIFIED) {
            let head = head_of(ctx, &reply, bin.kind(), Some(&bin.head()));
            if head.provenance.moved_to == bin.head().provenance.moved_to {
                return Ok((self.revalidated(ctx, bin, head, &reply), None));
            }
            // Redirects have led to another file, of which the stored validators say nothing.
            reply = self.upstream.fetch(&request, &ctx.settings).await?;
        }
        if reply.status == StatusCode::PARTIAL_CONTENT && !is_usable_part(&reply, ctx) {
            // Without validators, two ranges can never be joined. All of the file in one answer
            // can be kept, but is worth fetching only for a viewer who starts at its start.
            if !ctx.wanted.is_from_start() || range::content_range(&reply.headers).is_none() {
                return Ok((FetchOutcome::Unshared(Unstorable::NoValidator), Some(reply)));
            }
            reply = self.upstream.fetch(&ctx.origin_get(&self.name, Wanted::Whole), &ctx.settings).await?;
        }
        let kind = match reply.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => Kind::of(ctx.resource.path(), &reply.headers),
            _ => Kind::Other,
        };
        let mut head = head_of(ctx, &reply, kind, None);
        let good = stale.as_ref().filter(|bin| bin.head().status.is_success());
        let is_refusal = cache::is_refusal(reply.status, kind, good.map_or(Kind::Other, |bin| bin.kind()));
        // One viewer's refusal must not cost the others their copy.
        let is_kept = |bin: &Arc<Bin>| {
            let is_guarded = bin.kind().is_media() || bin.head().provenance.audience != Audience::Public;
            is_failing(reply.status) || (is_refusal && is_guarded)
        };
        let admitted = match cache::admit(&head, kind, &ctx.requester(&head.headers)) {
            _ if good.is_some_and(is_kept) => Err(Unstorable::Status),
            // A viewer's own session cookie reaches them with their consent, and is not stored.
            Ok(audience)
                if sets_cookie(ctx, &reply) && (audience == Audience::Public || !kind.is_media()) =>
            {
                Err(Unstorable::SetsCookie)
            }
            verdict => verdict,
        };
        let outcome = match admitted {
            Ok(audience) => {
                head.provenance.audience = audience;
                return self.keep(ctx, id, stale, head, kind, reply).await;
            }
            Err(_) if is_failing(reply.status) => FetchOutcome::Failed(OriginError::Status(reply.status)),
            Err(reason) if is_refusal => {
                self.note_refusal(ctx, stale.as_ref(), reply.status);
                FetchOutcome::Refused(reason)
            }
            Err(reason) => {
                self.note_withdrawal(ctx, stale.as_ref(), &head);
                if reply.redirected && !kind.is_media() {
                    FetchOutcome::Refused(reason)
                } else {
                    FetchOutcome::Unshared(reason)
                }
            }
        };
        Ok((outcome, Some(reply)))
    }

    /// Takes in a 304, of which `head` was made.
    fn revalidated(
        &self,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
        mut head: Head,
        reply: &OriginResponse,
    ) -> FetchOutcome {
        match cache::admit(&head, bin.kind(), &ctx.requester(&head.headers)) {
            Ok(audience) => head.provenance.audience = audience,
            Err(reason @ (Unstorable::Private | Unstorable::Credentials)) => {
                self.note_withdrawal(ctx, Some(bin), &head);
                return FetchOutcome::Unshared(reason);
            }
            Err(_) => {
                self.note_withdrawal(ctx, Some(bin), &head);
                head.provenance.audience =
                    if ctx.is_anonymous() { Audience::Public } else { Audience::Restricted };
            }
        }
        self.renew(bin, head);
        let head = bin.head();
        if head.has_cors_for(ctx.site()) {
            self.note_consent(ctx, &head, bin.kind(), ViewerHeaders::personal(&head.headers));
        }
        FetchOutcome::Confirmed(bin.clone(), reply.status)
    }

    /// Gives stored bytes the head with which the origin has just offered them again.
    pub(super) fn renew(&self, bin: &Bin, mut head: Head) {
        head.provenance.audience = bin.head().provenance.audience.after(head.provenance.audience);
        self.store.set_head(bin, head);
    }

    /// The origin has given this viewer the bytes under `head`, so their next range need not ask.
    fn note_consent(&self, ctx: &RequestContext, head: &Head, kind: Kind, fields: Box<ViewerHeaders>) {
        let decision = decide(ctx, head, kind, Occasion::Collapsed);
        if matches!(decision, Decision::AfterConsent(doubt) if doubt != Doubt::NoCache) {
            self.grants.note_consent(ctx, Grant::new(head.provenance.identity, fields));
        }
    }

    async fn keep(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        stale: Option<Arc<Bin>>,
        mut head: Head,
        kind: Kind,
        mut reply: OriginResponse,
    ) -> Result<(FetchOutcome, Option<OriginResponse>), OriginError> {
        // The bytes of a plain public miss go on to the viewer at once. Their sample can come from the disk.
        let is_plain = decide(ctx, &head, kind, Occasion::Collapsed) == Decision::Yes(cache::Ground::Public)
            && !head.varies_by_viewer()
            && stale.as_ref().is_none_or(|bin| bin.head().provenance.audience == Audience::Public);
        let start = first_bytes(&mut reply, kind, !is_plain || kind.is_playlist()).await?;
        let identity = identity_of(&reply, kind, start.as_deref());
        head.provenance.identity = Some(identity);
        if kind.is_playlist()
            && cache::holds_signatures(&start.unwrap_or_default(), &head.headers, &ctx.settings)
        {
            head.provenance.audience = Audience::Personal;
        }
        self.note_consent(ctx, &head, kind, ViewerHeaders::personal(&reply.headers));
        let Some((span, len)) = carried(&reply) else {
            if reply.status == StatusCode::PARTIAL_CONTENT {
                return Ok((FetchOutcome::Unshared(Unstorable::Status), Some(reply)));
            }
            return Ok((FetchOutcome::Spooling(self.spool(ctx, id, Arc::new(head), kind, reply.body)), None));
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
            self.renew(&bin, head);
            return Ok((FetchOutcome::Confirmed(bin, reply.status), None));
        }
        let bin = self.start_bin(ctx, id, Arc::new(head), kind, len);
        if len == 0 {
            let (store, bin) = (self.store.clone(), bin.clone());
            // Unstored, it still answers for as long as it stays open.
            let _ = run_blocking(move || store.fill(&bin, &store.original(&bin), 0, &[])).await;
        }
        if reply.status == StatusCode::OK && span_to_fetch(ctx) != Wanted::Whole {
            self.store.edit_notes(&bin, |notes| notes.ignores_ranges = true);
        }
        let fetch = (len > 0).then(|| self.adopt_fetch(ctx, &bin, span, reply.into()));
        Ok((FetchOutcome::Stored(bin, fetch), None))
    }

    pub(super) fn start_bin(
        &self,
        ctx: &RequestContext,
        id: BinId,
        head: Arc<Head>,
        kind: Kind,
        len: u64,
    ) -> Arc<Bin> {
        let version = Version::of(&head.headers, len).unwrap_or_else(Version::unique);
        let bin =
            self.store.insert(id, Description { key: ctx.resource.key.clone(), version, len, kind }, head);
        self.is_in_playlist(&bin);
        bin
    }
}

/// Whole slices around what the viewer will read.
pub fn span_to_fetch(ctx: &RequestContext) -> Wanted {
    match &ctx.variant {
        _ if ctx.resource.kind.is_playlist() => Wanted::Whole,
        // The range is one in the layer, and making that takes all of the original.
        RequestedVariant::Layer(Layer::Org)
        | RequestedVariant::Plain
        | RequestedVariant::View(_)
        | RequestedVariant::Auto(_) => first_span(ctx.wanted, &ctx.rate_limits),
        _ => Wanted::Whole,
    }
}

/// Whether a 206 can be the start of a bin.
fn is_usable_part(reply: &OriginResponse, ctx: &RequestContext) -> bool {
    range::content_range(&reply.headers).is_some_and(|(span, len)| {
        let sent_as_asked = span.start <= ctx.wanted.within(len).start;
        span == (0..len) || (sent_as_asked && Version::of(&reply.headers, len).is_some())
    })
}

fn sets_cookie(ctx: &RequestContext, reply: &OriginResponse) -> bool {
    !ctx.settings.ignore_set_cookie && headers::sets_cookie(&reply.headers)
}

/// The head that a reply makes, or for a 304, that it makes of the `stored` one. It has no audience yet.
pub fn head_of(ctx: &RequestContext, reply: &OriginResponse, kind: Kind, stored: Option<&Head>) -> Head {
    let provenance = Provenance {
        requested: reply.requested,
        received: Time::now(),
        site: ctx.site().map(str::to_owned),
        audience: Audience::Unrecorded,
        identity: None,
        mirror: Some(reply.mirror.base().to_owned()),
        moved_to: reply.redirected.then(|| reply.url[..Position::AfterPath].to_owned()),
    };
    let head = match stored {
        Some(stored) => stored.refreshed(reply.headers.clone(), provenance),
        None => Head::new(reply.status, reply.headers.clone(), provenance),
    };
    head.key_on(ctx.request.headers(), kind.is_media(), &ctx.settings)
}

/// Whether a reply that is kept outside the cache, such as a catalogue, may go to others than its
/// requester. It needs no lifetime, because it is kept current in its own way.
pub fn may_be_kept(ctx: &RequestContext, reply: &OriginResponse) -> bool {
    let head = head_of(ctx, reply, Kind::Opaque, None);
    let admitted = cache::admit(&head, Kind::Opaque, &ctx.requester(&head.headers));
    matches!(admitted, Ok(_) | Err(Unstorable::NoLifetime))
}

/// What is known of a reply's bytes. With `sample`, it waits for the first of them.
pub async fn identify(reply: &mut OriginResponse, kind: Kind, sample: bool) -> Result<Identity, OriginError> {
    let start = first_bytes(reply, kind, sample).await?;
    Ok(identity_of(reply, kind, start.as_deref()))
}

fn identity_of(reply: &OriginResponse, kind: Kind, start: Option<&[u8]>) -> Identity {
    let (len, moved_to) = (carried(reply).map(|(_, len)| len), reply.redirected.then_some(&reply.url));
    // A playlist's relative URLs depend on where it came from, so that place is part of its content.
    let base = moved_to.filter(|_| kind.is_playlist()).map_or("", |url| &url[..Position::AfterPath]);
    let sample = start.map(|start| Sample::of(&[start, base.as_bytes()].concat()));
    Identity::new(&reply.headers, len, sample, moved_to)
}

/// The bytes that make a reply's sample, if they are `wanted` and it carries them. A body of unknown
/// length that ends among them is given its `Content-Length`.
async fn first_bytes(
    reply: &mut OriginResponse,
    kind: Kind,
    wanted: bool,
) -> Result<Option<Bytes>, OriginError> {
    let carried = carried(reply);
    let len = Sample::len_for(kind, &reply.headers, carried.as_ref().map(|(_, len)| *len));
    let is_carried = match &carried {
        Some((span, _)) => span.start == 0 && span.end >= len,
        None => reply.status == StatusCode::OK,
    };
    if !wanted || !is_carried {
        return Ok(None);
    }
    let start = reply.body.peek(len as usize).await?;
    if carried.is_none() && (start.len() as u64) < len {
        reply.headers.insert(header::CONTENT_LENGTH, start.len().into());
    }
    Ok(Some(start))
}
