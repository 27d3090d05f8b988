//! Storing a response that has been admitted: as a new bin, or as news of a stored one.

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};

use super::admission::{admit, holds_signatures};
use super::fill::Spool;
use super::grants::{Grant, ViewerHeaders};
use super::heads::{first_bytes, identity_of, renew};
use super::intake::{FetchOutcome, Fetched, Intake, Refresh};
use super::sharing::{Decision, Doubt, Ground, Occasion};
use super::visibility::decide_for;
use crate::http::identity::{Identity, Sample};
use crate::http::range::Wanted;
use crate::http::{Audience, Head, Kind, Unstorable, Version, headers};
use crate::policy::Layer;
use crate::request::RequestContext;
use crate::store::Bin;
use crate::system::run_blocking;
use crate::upstream::{ExpectedFile, OriginResponse};

impl Intake {
    /// Takes in a 304, of which `head` was made.
    pub(super) fn revalidated(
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

    pub(super) async fn keep(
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
