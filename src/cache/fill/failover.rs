//! A span of one version of one layer, from whichever sources can give it. When one breaks or
//! freezes, the next goes on from the very byte.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{StatusCode, header};

use crate::cache::admission::is_refusal;
use crate::cache::grants::Grants;
use crate::cache::heads::concerning;
use crate::cache::peers::{Peers, origin_or_peers};
use crate::cache::spans::{FAR, is_one_transfer};
use crate::cache::status::ServedFrom;
use crate::cluster::{Loan, LoanRequest, Peer, Reach};
use crate::config::Origin;
use crate::http::range::Wanted;
use crate::http::{Audience, Body, Directives, Version};
use crate::policy::Layer;
use crate::request::RequestContext;
use crate::store::{Bin, Store, VersionTag};
use crate::upstream::{Class, OriginError, OriginResponse, SharedPriority, Upstream, is_failing};

/// Bytes coming from one source.
pub struct SourceBody {
    body: Body,
    source: Source,
    pub served_from: ServedFrom,
    has_delivered: bool,
}

enum Source {
    Peer(Arc<Peer>),
    Mirror(Origin),
}

impl From<Loan> for SourceBody {
    fn from(Loan { peer, offer, body }: Loan) -> SourceBody {
        let served_from = if offer.from_origin { ServedFrom::Origin } else { ServedFrom::Peer };
        SourceBody { body, source: Source::Peer(peer), served_from, has_delivered: false }
    }
}

impl From<OriginResponse> for SourceBody {
    fn from(reply: OriginResponse) -> SourceBody {
        SourceBody {
            body: reply.body,
            source: Source::Mirror(reply.mirror),
            served_from: ServedFrom::Origin,
            has_delivered: false,
        }
    }
}

/// Where bytes can come from, and where to note what those sources say.
pub struct Sources {
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub peers: Arc<Peers>,
    pub grants: Arc<Grants>,
}

/// What is wanted, and for whom.
pub struct FetchContext {
    pub sources: Arc<Sources>,
    pub ctx: Arc<RequestContext>,
    pub bin: Arc<Bin>,
    pub layer: Layer,
    /// For a derived layer.
    pub tag: Option<VersionTag>,
    pub priority: SharedPriority,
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

    /// The next bytes, of which there must be some left.
    pub async fn next(&mut self) -> Result<(Bytes, ServedFrom), OriginError> {
        loop {
            let mut feed = match self.feed.take() {
                Some(feed) => feed,
                None => Box::pin(self.context.open(self.left.clone(), &self.spent_peers)).await?,
            };
            let outcome = self.context.read(&mut feed).await;
            if let Ok(Some(mut bytes)) = outcome {
                bytes.truncate(usize::try_from(self.left.end - self.left.start).unwrap_or(usize::MAX));
                self.left.start += bytes.len() as u64;
                (feed.has_delivered, self.empty_responses) = (true, 0);
                self.spent_peers.clear();
                return Ok((bytes, self.feed.insert(feed).served_from));
            }
            let FetchContext { sources, ctx, .. } = &self.context;
            match &feed.source {
                _ if matches!(outcome, Err(OriginError::Abandoned | OriginError::Quota)) => {}
                Source::Peer(peer) => {
                    self.spent_peers.extend((!feed.has_delivered || outcome.is_ok()).then_some(peer.address));
                    if outcome.is_err() {
                        peer.mark_down();
                    }
                    continue;
                }
                Source::Mirror(mirror) => {
                    sources.upstream.health.mark_down(mirror);
                    self.empty_responses += usize::from(!feed.has_delivered);
                    if self.empty_responses < ctx.resource.route.mirrors.len()
                        && self.context.bin.can_resume()
                    {
                        continue;
                    }
                }
            }
            return Err(match outcome {
                // An origin that sends a head and no more is no link that has dropped.
                Err(OriginError::Timeout) if !feed.has_delivered => {
                    OriginError::Broken("it sends no more".to_owned())
                }
                Err(error) => error,
                Ok(_) => OriginError::Broken("the body ended early".to_owned()),
            });
        }
    }
}

impl FetchContext {
    /// A silent mirror is given up early only if there is another source. Peers have their own limit.
    async fn read(&self, feed: &mut SourceBody) -> Result<Option<Bytes>, OriginError> {
        let health = &self.sources.upstream.health;
        let mirror = if let Source::Mirror(mirror) = &feed.source { Some(mirror) } else { None };
        loop {
            let timeout = mirror.map_or(Duration::MAX, |mirror| health.timeout(mirror));
            match tokio::time::timeout(timeout, feed.body.try_next()).await {
                Ok(Ok(Some(bytes))) if bytes.is_empty() => {}
                Ok(outcome) => return Ok(outcome?),
                Err(_) => {
                    let has_other = mirror
                        .is_some_and(|mirror| health.has_other(&self.ctx.resource.route, mirror))
                        || self.sources.peers.any_peer_has(&self.ctx, self.bin.id, self.layer);
                    // Any other body may only be waiting for its turn on the uplink.
                    let is_unhindered = self.priority.class() == Some(Class::Viewer)
                        && self.sources.upstream.uplink.limit().is_none();
                    if has_other && is_unhindered && feed.has_delivered && self.bin.can_resume() {
                        return Err(OriginError::Timeout);
                    }
                }
            }
        }
    }

    async fn open(&self, span: Range<u64>, spent: &[SocketAddr]) -> Result<SourceBody, OriginError> {
        let near =
            if self.layer == Layer::Org { self.sources.peers.near(&self.ctx) } else { Reach::LastResort };
        if let Some(feed) = self.open_at_peers(&span, spent, near).await {
            return Ok(feed);
        }
        if self.layer != Layer::Org {
            return Err(OriginError::Unreachable("no peer has the layer".to_owned()));
        }
        let failed = |outcome: &Result<SourceBody, OriginError>| match outcome {
            Err(OriginError::Changed) => !self.bin.can_resume(),
            Err(OriginError::Abandoned | OriginError::RangeIgnored) => false,
            Err(OriginError::Status(status)) => is_failing(*status),
            outcome => outcome.is_err(),
        };
        let far = async { self.open_at_peers(&span, spent, Reach::LastResort).await.map(Ok) };
        let timeout = self.sources.upstream.health.route_timeout(&self.ctx.resource.route);
        origin_or_peers(self.open_at_origin(&span), failed, timeout, far).await
    }

    async fn open_at_peers(
        &self,
        span: &Range<u64>,
        spent: &[SocketAddr],
        reach: Reach,
    ) -> Option<SourceBody> {
        let FetchContext { sources, ctx, bin, layer, tag, .. } = self;
        let cluster = sources.peers.cluster.as_ref()?;
        let holder =
            sources.peers.holder(ctx).filter(|_| *layer == Layer::Org && matches!(reach, Reach::Before(_)));
        let others = sources
            .peers
            .candidates(ctx, bin.id, &[*layer], reach)
            .into_iter()
            .map(|candidate| (candidate.peer, None));
        for (peer, order) in holder
            .map(|peer| (peer, Some(sources.peers.order_for(ctx))))
            .into_iter()
            .chain(others)
            .collect::<Vec<_>>()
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
                cluster.loans.borrow(&peer, request).await.filter(|loan| !loan.offer.span.is_empty())
            {
                return Some(loan.into());
            }
        }
        None
    }

    /// The origin's bytes, checked to be of the bin's version.
    async fn open_at_origin(&self, span: &Range<u64>) -> Result<SourceBody, OriginError> {
        let FetchContext { sources, ctx, bin, .. } = self;
        if !bin.can_resume() {
            return Err(OriginError::Changed);
        }
        let (head, whole) = (bin.head(), *span == (0..bin.len()));
        let wanted = if whole { Wanted::Whole } else { Wanted::Span(span.start, span.end) };
        let mut request =
            concerning(&sources.store, ctx.origin_get(&sources.upstream.node_name, wanted), bin);
        (request.priority, request.may_split) = (self.priority.clone(), !{ bin.notes().ignores_ranges });
        request.is_one_transfer = is_one_transfer(&sources.upstream, ctx);
        request
            .headers
            .extend(head.strong_etag().filter(|_| !whole).map(|etag| (header::IF_RANGE, etag.clone())));
        if !head.headers.contains_key(header::CONTENT_ENCODING) {
            request.headers.remove(header::ACCEPT_ENCODING);
        }
        let mut reply = sources.upstream.fetch(&request, &ctx.settings).await?;
        let is_public = head.provenance.audience == Audience::Public && !ctx.resource.is_signed();
        let vanished = matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE)
            && is_public
            && !sources.store.bins.account(bin.id).pinned;
        if vanished || reply.status == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(OriginError::Changed);
        }
        if is_failing(reply.status) {
            return Err(OriginError::Status(reply.status));
        }
        if is_refusal(reply.status, reply.kind(ctx.resource.path()), bin.kind()) {
            sources.grants.note_refusal(ctx, Some(bin), reply.status);
            let status = if reply.status.is_success() { StatusCode::FORBIDDEN } else { reply.status };
            return Err(OriginError::Status(status));
        }
        let said = Directives::targeted(&reply.headers).unwrap_or_else(|| Directives::of(&reply.headers));
        if said.private || (said.no_store && !said.must_understand) {
            // Other viewers read this transfer, so it must not bring what is only for this one.
            return Err(OriginError::Changed);
        }
        let chunked = (reply.status == StatusCode::OK).then(|| (0..bin.len(), bin.len()));
        let (sent, len) =
            reply.carried().or(chunked).ok_or_else(|| OriginError::Broken("a bad range".to_owned()))?;
        if Version::of(&reply.headers, len) != Some(bin.description.version) {
            return Err(OriginError::Changed);
        }
        if !sent.contains(&span.start) {
            return Err(OriginError::Broken("it sent another range than was asked for".to_owned()));
        }
        let is_ignored = reply.status == StatusCode::OK;
        if !whole && is_ignored != { bin.notes().ignores_ranges } {
            sources.store.bins.edit_notes(bin, |notes| notes.ignores_ranges = is_ignored);
        }
        if is_ignored && span.start > FAR {
            // The bytes before the span are too many to fetch and throw away.
            return Err(OriginError::RangeIgnored);
        }
        if sent != *span {
            reply.body = reply.body.cut(span.start - sent.start..span.end.min(sent.end) - sent.start);
        }
        Ok(reply.into())
    }
}
