//! A span of one version of one layer, from whichever sources can give it. When one breaks or
//! freezes, the next goes on from the very byte.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{TryStreamExt, stream};
use http::{StatusCode, header};

use super::reader::BlobReader;
use crate::cache;
use crate::cluster::{Loan, LoanRequest, Peer, Reach};
use crate::config::Origin;
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::find::CachedResponse;
use crate::edge::peers::origin_or_peers;
use crate::edge::trail::{CacheStatus, ServedFrom};
use crate::http::range::Wanted;
use crate::http::{Audience, Body, Directives, Kind, Version};
use crate::policy::Layer;
use crate::store::{Bin, VersionTag};
use crate::system::spawn;
use crate::upstream::{OriginError, OriginResponse, is_failing};

/// Bytes coming from one source.
pub struct SourceBody {
    body: Body,
    giver: Source,
    pub source: ServedFrom,
    has_delivered: bool,
}

enum Source {
    Peer(Arc<Peer>),
    Mirror(Origin),
    Disk,
}

impl From<Loan> for SourceBody {
    fn from(Loan { peer, offer, body }: Loan) -> SourceBody {
        let source = if offer.from_origin { ServedFrom::Origin } else { ServedFrom::Peer };
        SourceBody { body, giver: Source::Peer(peer), source, has_delivered: false }
    }
}

impl From<OriginResponse> for SourceBody {
    fn from(reply: OriginResponse) -> SourceBody {
        SourceBody {
            body: reply.body,
            giver: Source::Mirror(reply.mirror),
            source: ServedFrom::Origin,
            has_delivered: false,
        }
    }
}

/// What is wanted, and for whom.
pub struct FetchContext {
    pub edge: Arc<Edge>,
    pub ctx: Arc<RequestContext>,
    pub bin: Arc<Bin>,
    pub layer: Layer,
    /// For a derived layer.
    pub tag: Option<VersionTag>,
}

pub struct FailoverReader {
    context: FetchContext,
    left: Range<u64>,
    feed: Option<SourceBody>,
    /// Since the last byte came: the peers that were of no use, and the origin's answers with none.
    spent_peers: Vec<SocketAddr>,
    empty_responses: usize,
}

impl FailoverReader {
    /// `feed`, if any, starts at the start of `span`.
    pub fn new(context: FetchContext, span: Range<u64>, feed: Option<SourceBody>) -> FailoverReader {
        FailoverReader { context, left: span, feed, spent_peers: Vec::new(), empty_responses: 0 }
    }

    pub fn into_body(self) -> Body {
        Body::stream(stream::try_unfold(self, |mut relay| async move {
            if relay.left.is_empty() {
                return Ok(None);
            }
            let (bytes, _) = relay.next().await.map_err(io::Error::other)?;
            Ok(Some((bytes, relay)))
        }))
    }

    /// Lets the last source's connection be used again.
    pub fn finish(self) {
        if let Some(feed) = self.feed {
            spawn(feed.body.gather(0));
        }
    }

    /// The next bytes, of which there must be some left.
    pub async fn next(&mut self) -> Result<(Bytes, ServedFrom), OriginError> {
        loop {
            let mut feed = match self.feed.take() {
                Some(feed) => feed,
                None => self.context.open(self.left.clone(), &self.spent_peers).await?,
            };
            let outcome = self.context.read(&mut feed).await;
            if let Ok(Some(mut bytes)) = outcome {
                bytes.truncate(usize::try_from(self.left.end - self.left.start).unwrap_or(usize::MAX));
                self.left.start += bytes.len() as u64;
                (feed.has_delivered, self.empty_responses) = (true, 0);
                self.spent_peers.clear();
                return Ok((bytes, self.feed.insert(feed).source));
            }
            let FetchContext { edge, ctx, .. } = &self.context;
            match &feed.giver {
                Source::Peer(peer) => {
                    self.spent_peers.extend((!feed.has_delivered || outcome.is_ok()).then_some(peer.address));
                    if outcome.is_err() {
                        peer.mark_down();
                    }
                    continue;
                }
                Source::Mirror(mirror) => {
                    edge.upstream.health.mark_down(mirror);
                    self.empty_responses += usize::from(!feed.has_delivered);
                    if self.empty_responses < ctx.resource.route.mirrors.len()
                        && self.context.bin.can_resume()
                    {
                        continue;
                    }
                }
                Source::Disk => {}
            }
            return Err(outcome
                .err()
                .unwrap_or_else(|| OriginError::Broken("the body ended early".to_owned())));
        }
    }
}

impl FetchContext {
    /// A silent mirror is given up early only if there is another source. Peers have their own limit.
    async fn read(&self, feed: &mut SourceBody) -> Result<Option<Bytes>, OriginError> {
        let health = &self.edge.upstream.health;
        let mirror = if let Source::Mirror(mirror) = &feed.giver { Some(mirror) } else { None };
        loop {
            let timeout = mirror.map_or(Duration::MAX, |mirror| health.timeout(mirror));
            match tokio::time::timeout(timeout, feed.body.try_next()).await {
                Ok(Ok(Some(bytes))) if bytes.is_empty() => {}
                Ok(outcome) => return Ok(outcome?),
                Err(_silent) => {
                    let has_other = mirror
                        .is_some_and(|mirror| health.has_other(&self.ctx.resource.route, mirror))
                        || self.edge.any_peer_has(&self.ctx, self.bin.id, self.layer);
                    if has_other && feed.has_delivered && self.bin.can_resume() {
                        return Err(OriginError::Timeout);
                    }
                }
            }
        }
    }

    /// Boxed, because making a layer fills its original, which comes back here.
    fn open<'a>(
        &'a self,
        span: Range<u64>,
        spent: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<SourceBody, OriginError>> {
        Box::pin(async move {
            let near = if self.layer == Layer::Org { self.edge.near(&self.ctx) } else { Reach::LastResort };
            if let Some(feed) = self.open_at_peers(&span, spent, near).await {
                return Ok(feed);
            }
            if self.layer != Layer::Org {
                return self.remake(span).await;
            }
            let failed = |outcome: &Result<SourceBody, OriginError>| match outcome {
                Err(OriginError::Changed) => !self.bin.can_resume(),
                Err(OriginError::Status(status)) => is_failing(*status),
                outcome => outcome.is_err(),
            };
            let far = async { self.open_at_peers(&span, spent, Reach::LastResort).await.map(Ok) };
            let timeout = self.edge.upstream.health.route_timeout(&self.ctx.resource.route);
            origin_or_peers(self.open_at_origin(&span), failed, timeout, far).await
        })
    }

    async fn open_at_peers(
        &self,
        span: &Range<u64>,
        spent: &[SocketAddr],
        reach: Reach,
    ) -> Option<SourceBody> {
        let FetchContext { edge, ctx, bin, layer, tag } = self;
        let cluster = edge.cluster.as_ref()?;
        let holder = edge.holder(ctx).filter(|_| *layer == Layer::Org && matches!(reach, Reach::Before(_)));
        let others = edge
            .candidates(ctx, bin.id, &[*layer], reach)
            .into_iter()
            .map(|candidate| (candidate.peer, None));
        for (peer, order) in
            holder.map(|peer| (peer, Some(edge.order_for(ctx)))).into_iter().chain(others).collect::<Vec<_>>()
        {
            if spent.contains(&peer.address) {
                continue;
            }
            let wanted = Some(Wanted::Span(span.start, span.end));
            let request = LoanRequest {
                version: Some(bin.description.version),
                tag: *tag,
                order,
                ..LoanRequest::new(bin.id, *layer, wanted)
            };
            if let Some(loan) =
                cluster.borrow(&peer, request).await.filter(|loan| !loan.offer.span.is_empty())
            {
                return Some(loan.into());
            }
        }
        None
    }

    /// Encoding is repeatable, so a layer that no peer has any more may come out the same here.
    async fn remake(&self, span: Range<u64>) -> Result<SourceBody, OriginError> {
        let FetchContext { edge, ctx, bin, layer, tag } = self;
        if bin.layer(*layer).is_none() {
            edge.make_now(ctx, bin, *layer).await?;
        }
        let (blob, _) = bin
            .made(*layer)
            .filter(|(_, rendition)| Some(rendition.tag) == *tag)
            .ok_or(OriginError::Changed)?;
        let body = BlobReader::new(
            edge,
            ctx,
            &CachedResponse::new(bin.clone(), CacheStatus::Hit),
            &blob,
            span,
            ctx.access(),
        )
        .into_body();
        Ok(SourceBody { body, giver: Source::Disk, source: ServedFrom::Local, has_delivered: false })
    }

    /// The origin's bytes, checked to be of the bin's version.
    async fn open_at_origin(&self, span: &Range<u64>) -> Result<SourceBody, OriginError> {
        let FetchContext { edge, ctx, bin, .. } = self;
        if !bin.can_resume() {
            return Err(OriginError::Changed);
        }
        let (head, whole) = (bin.head(), *span == (0..bin.len()));
        let mut request = ctx
            .origin_get(&edge.name, if whole { Wanted::Whole } else { Wanted::Span(span.start, span.end) })
            .concerning(&head);
        request
            .headers
            .extend(head.strong_etag().filter(|_| !whole).map(|etag| (header::IF_RANGE, etag.clone())));
        if !head.headers.contains_key(header::CONTENT_ENCODING) {
            request.headers.remove(header::ACCEPT_ENCODING);
        }
        let mut reply = edge.upstream.fetch(&request, &ctx.settings).await?;
        let is_public = head.provenance.audience == Audience::Public && !ctx.resource.is_signed();
        let vanished = matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE) && is_public;
        if vanished || reply.status == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(OriginError::Changed);
        }
        if is_failing(reply.status) {
            return Err(OriginError::Status(reply.status));
        }
        if cache::is_refusal(reply.status, Kind::of(ctx.resource.path(), &reply.headers), bin.kind()) {
            edge.note_refusal(ctx, Some(bin), reply.status);
            let status = if reply.status.is_success() { StatusCode::FORBIDDEN } else { reply.status };
            return Err(OriginError::Status(status));
        }
        let said = Directives::targeted(&reply.headers).unwrap_or_else(|| Directives::of(&reply.headers));
        if said.private || (said.no_store && !said.must_understand) {
            // Other viewers read this transfer, so it must not bring what is only for this one.
            return Err(OriginError::Changed);
        }
        let chunked = (reply.status == StatusCode::OK).then(|| (0..bin.len(), bin.len()));
        let (sent, len) = super::carried(&reply)
            .or(chunked)
            .ok_or_else(|| OriginError::Broken("a bad range".to_owned()))?;
        if Version::of(&reply.headers, len) != Some(bin.description.version) {
            return Err(OriginError::Changed);
        }
        if !sent.contains(&span.start) {
            return Err(OriginError::Broken("it sent another range than was asked for".to_owned()));
        }
        if reply.status == StatusCode::OK && !whole {
            edge.store.edit_notes(bin, |notes| notes.ignores_ranges = true);
        }
        if sent != *span {
            reply.body = reply.body.cut(span.start - sent.start..span.end.min(sent.end) - sent.start);
        }
        Ok(reply.into())
    }
}
