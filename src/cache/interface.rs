//! The cache as the handler and the features see it: finding responses, filling them, and reading their bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderMap};
use tokio::sync::mpsc;

use super::background::{BackgroundTasks, TaskKind};
use super::borrow::Borrower;
use super::consent::Consents;
use super::fallback::{stale_timeout, wait_for_origin};
use super::fill::{BlobReader, Completion, Fetcher, FillError, Sources, WholeHook};
use super::found::{CachedResponse, Candidate, LookupResult, Recency};
use super::gaps::fill_gaps;
use super::grants::Grants;
use super::intake::Intake;
use super::lock::CacheLock;
use super::lookup::CacheLookup;
use super::peers::Peers;
use super::playbacks::Playbacks;
use super::playlist_index::PlaylistIndex;
use super::response::with_first_bytes;
use super::sharing::{Decision, Ground, Occasion};
use super::status::CacheStatus;
use super::takeover;
use crate::config::Settings;
use crate::http::range::{self, Wanted};
use crate::http::{Body, Response, headers, spelling};
use crate::policy::Layer;
use crate::policy::serving::{self, Shortfall};
use crate::request::{RequestContext, RequestedVariant, Resource};
use crate::store::{Access, Bin, Blob, Lookup, Purge, SLICE, Store};
use crate::system::spawn;
use crate::upstream::{OriginError, Upstream};

/// Gaps that may wait to be queued.
const GAPS: usize = 256;

pub struct Cache {
    store: Arc<Store>,
    peers: Arc<Peers>,
    lookup: Arc<CacheLookup>,
    pub fetcher: Arc<Fetcher>,
    pub borrower: Arc<Borrower>,
    pub background: Arc<BackgroundTasks>,
}

impl Cache {
    pub fn new(
        store: &Arc<Store>,
        upstream: &Arc<Upstream>,
        playlists: Arc<dyn PlaylistIndex>,
        peers: &Arc<Peers>,
        playbacks: &Arc<Playbacks>,
        on_whole: WholeHook,
    ) -> Cache {
        let grants = Arc::new(Grants::new(store.clone()));
        let sources = Sources {
            store: store.clone(),
            upstream: upstream.clone(),
            peers: peers.clone(),
            grants: grants.clone(),
        };
        let ((tell, gaps), background) = (mpsc::channel(GAPS), Arc::<BackgroundTasks>::default());
        let fetcher = Arc::new(Fetcher::new(Arc::new(sources), playlists.clone(), on_whole, tell));
        spawn(fill_gaps(gaps, Arc::downgrade(&fetcher), background.clone()));
        let borrower = Arc::new(Borrower { store: store.clone(), peers: peers.clone() });
        let consents = Arc::new(Consents {
            store: store.clone(),
            upstream: upstream.clone(),
            grants: grants.clone(),
            playlists,
        });
        let intake = Arc::new(Intake {
            store: store.clone(),
            upstream: upstream.clone(),
            grants: grants.clone(),
            borrower: borrower.clone(),
            fetcher: fetcher.clone(),
            lock: CacheLock::default(),
            unstorable: Default::default(),
        });
        let lookup = Arc::new(CacheLookup {
            store: store.clone(),
            upstream: upstream.clone(),
            grants,
            peers: peers.clone(),
            playbacks: playbacks.clone(),
            consents,
            intake,
        });
        Cache { store: store.clone(), peers: peers.clone(), lookup, fetcher, borrower, background }
    }

    /// Finds a bin that is current and that this viewer may have, or else returns the origin's own response.
    pub fn find(
        &self,
        ctx: &Arc<RequestContext>,
        recency: Recency,
    ) -> impl Future<Output = Result<LookupResult, OriginError>> + Send {
        self.lookup.find(ctx, recency)
    }

    /// The resource under the spelling by which it is stored, if that is not the viewer's. An operator types a name
    /// plainly, and a link to it may have any characters escaped.
    pub async fn stored_spelling(&self, ctx: &RequestContext) -> Option<Resource> {
        if let Some(plain) = ctx.resource.respelled(&ctx.settings, spelling::plain) {
            // An error may be the origin's word on that spelling alone.
            let is_media = |bin: Arc<Bin>| bin.kind().is_media() && bin.head().status == StatusCode::OK;
            if self.lookup.consents.playlists.names(plain.id)
                || self.store.loader.get(plain.id).await.is_some_and(is_media)
            {
                return Some(plain);
            }
        }
        // Any redirect leads to this spelling.
        let is_absent = || matches!(self.store.bins.lookup(ctx.resource.id), Lookup::Absent);
        ctx.resource.respelled(&ctx.settings, spelling::ascii).filter(|_| is_absent())
    }

    /// Finds what something is made from. Its first byte stands for it, so that the video's
    /// freshness and access rules apply.
    pub async fn find_source(
        &self,
        ctx: &RequestContext,
        recency: Recency,
    ) -> Result<LookupResult, OriginError> {
        // A live encode goes on to read the file's start.
        let len = if matches!(ctx.variant, RequestedVariant::Auto(_)) { SLICE } else { 1 };
        let mut inner = ctx.about(ctx.resource.clone(), Wanted::Span(0, len), ctx.priority.clone());
        Arc::make_mut(&mut inner).variant = ctx.variant.clone();
        self.find(&inner, recency).await
    }

    /// `bin` as it is stored, if the viewer may have it on this occasion with no word from the origin.
    pub async fn find_stored(
        &self,
        ctx: &Arc<RequestContext>,
        bin: Arc<Bin>,
        occasion: Occasion,
        recency: Recency,
    ) -> Option<Result<LookupResult, OriginError>> {
        let candidate = Candidate::Bin(CachedResponse::new(bin, CacheStatus::Hit));
        match self.lookup.consents.judge(ctx, &candidate, occasion, recency) {
            (Decision::Yes(ground), own) if ground != Ground::WhileRevalidating => {
                let candidate =
                    if occasion == Occasion::Stored { candidate } else { candidate.stale_unless_fresh(ctx) };
                Some(self.lookup.let_through(ctx, candidate, own).await)
            }
            _ => None,
        }
    }

    /// Undoes the bin's merge with another encoding, if that is no longer allowed.
    pub async fn review_merge(&self, settings: &Arc<Settings>, bin: &Arc<Bin>) {
        if let Some(review) = self.lookup.review_merge(settings, bin) {
            review.await;
        }
    }

    /// The bin for a request of the edge's own, once all that it asks for is on disk.
    pub async fn obtain(&self, ctx: &Arc<RequestContext>, recency: Recency) -> Result<Arc<Bin>, FillError> {
        let CachedResponse { bin, fetch, .. } = self.find(ctx, recency).await?.stored()?;
        Completion::new(&self.fetcher, ctx, &bin, fetch, ctx.wanted.within(bin.len()))?.finish().await?;
        Ok(bin)
    }

    /// Fetches what a bin lacks of its original.
    pub fn complete_later(self: &Arc<Self>, ctx: &RequestContext, bin: &Arc<Bin>, kind: TaskKind) {
        let ctx = ctx.about(ctx.resource.clone(), Wanted::Whole, kind.priority());
        let (cache, bin) = (self.clone(), bin.clone());
        self.background.submit(kind, bin.id, async move {
            // With no validator, the original comes back only as a new version.
            match Completion::new(&cache.fetcher, &ctx, &bin, None, 0..bin.len())?.finish().await {
                Err(FillError::Origin(OriginError::Changed)) if !bin.can_resume() && !bin.is_retired() => {
                    cache.obtain(&ctx, Recency::Refetch).await.map(drop)
                }
                outcome => outcome,
            }
        });
    }

    /// A pinned file that has changed at the origin must be whole again before the link next goes.
    pub fn renew_pinned(self: &Arc<Self>, ctx: &RequestContext, found: &CachedResponse) {
        let is_new = matches!(found.cache_status, CacheStatus::Fetched { collapsed: false, .. });
        if is_new && self.store.bins.account(found.bin.id).pinned {
            tracing::info!(path = found.bin.path(), "fetching the new version of a pinned file");
            self.complete_later(ctx, &found.bin, TaskKind::Pinned);
        }
    }

    /// Starts the background work that a playback of a whole file calls for as it begins.
    pub fn follow_up(self: &Arc<Self>, ctx: &RequestContext, found: &CachedResponse, is_degraded: bool) {
        let bin = &found.bin;
        if !bin.kind().may_be_video() {
            return;
        }
        let began_the_fetch = matches!(
            found.cache_status,
            CacheStatus::Fetched { collapsed: false, .. } | CacheStatus::Borrowed { collapsed: false }
        );
        let shortfall = match bin.layer(Layer::Org) {
            Some(original) if original.is_whole() => return self.fetcher.note_whole(bin),
            _ if is_degraded => Shortfall::Degraded,
            Some(_) if !began_the_fetch => {
                Shortfall::Partial(self.store.bins.account(bin.id).held[Layer::Org])
            }
            _ => Shortfall::Miss,
        };
        let pays = serving::demand_to_refill(shortfall)
            .is_some_and(|least| self.store.bins.deserves_original(bin, least));
        if pays && self.peers.holder(ctx).is_none() {
            self.complete_later(ctx, bin, TaskKind::Complete);
        }
    }

    /// A span of one of the bin's blobs. What an original lacks is fetched as the body is read.
    pub fn read(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        blob: &Arc<Blob>,
        span: Range<u64>,
        access: Access,
    ) -> Body {
        BlobReader::new(&self.fetcher, ctx, (&found.bin, found.fetch.clone()), blob, span, access).into_body()
    }

    /// A span of an original, in memory.
    pub async fn read_original(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        span: std::ops::Range<u64>,
    ) -> Result<Bytes, OriginError> {
        let body = self.read(ctx, found, &self.store.bins.original(&found.bin), span, Access::Copied);
        Ok(body.gather(usize::MAX).await?.unwrap_or_default())
    }

    pub async fn send_original(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
    ) -> Result<Response, OriginError> {
        let blob = self.store.bins.original(&found.bin);
        self.send_blob(ctx, found, &blob, 0..blob.len, found.fields(ctx)).await
    }

    /// Sends the bytes at `within` of a layer that stands in, as if they were all there is.
    pub async fn send_layer(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        blob: &Arc<Blob>,
        within: Range<u64>,
    ) -> Result<Response, OriginError> {
        let mut fields = found.layer_fields(ctx, blob.part.layer(), found.bin.rendition_of(blob));
        if let (RequestedVariant::Versioned(Layer::Org, tag), Some(canonical)) =
            (&ctx.variant, found.bin.canonical())
        {
            fields
                .extend(headers::select(&canonical.bin.head().headers, |name| name == header::CONTENT_TYPE));
            fields.insert(header::ETAG, headers::value(format!("\"org-{tag}\"")));
        }
        self.send_blob(ctx, found, blob, within, fields).await
    }

    pub async fn send_blob(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        blob: &Arc<Blob>,
        within: Range<u64>,
        fields: HeaderMap,
    ) -> Result<Response, OriginError> {
        let mut missing = None;
        let mut response =
            range::answer(&ctx.request, found.head.status, fields, within.end - within.start, |span| {
                let span = within.start + span.start..within.start + span.end;
                match blob.read_now(span.clone(), ctx.access()) {
                    Some(bytes) if bytes.len() as u64 == span.end - span.start => bytes.into(),
                    _ => {
                        if !self.fetcher.has_arrived(&found.bin, blob, &span) {
                            missing = Some(span.clone());
                        }
                        let body = self.read(ctx, found, blob, span.clone(), ctx.access());
                        match blob.is_whole() {
                            true => body,
                            false => takeover::guard(&self.lookup.upstream, ctx, &found.bin, span, body),
                        }
                    }
                }
            });
        if matches!(response.body(), Body::Stream(_)) {
            response = with_first_bytes(response).await?;
        }
        let cache_status = match missing.map(|span| self.fetcher.source_of(ctx, &found.bin, &span)) {
            Some(source) if source != found.cache_status.source() && found.fetch.is_none() => {
                CacheStatus::Partial(source)
            }
            _ => found.cache_status,
        };
        cache_status.stamp(response.headers_mut(), blob.part.layer());
        Ok(response)
    }

    /// `relayed`, unless this is a CORS preflight for a GET or HEAD and the origin is away. A site that the origin
    /// is known to allow then gets the node's own answer, without which its player could not have what is stored.
    pub async fn or_preflight<E>(
        &self,
        ctx: &RequestContext,
        relayed: impl Future<Output = Result<Response, E>>,
    ) -> Result<Response, E> {
        let Some(answer) = self.lookup.grants.sites.preflight(ctx) else { return relayed.await };
        let upstream = &self.lookup.upstream;
        let timeout = stale_timeout(upstream, ctx, true);
        if timeout.is_zero() {
            return Ok(answer);
        }
        let response = wait_for_origin(upstream, ctx, timeout, relayed).await.and_then(Result::ok);
        Ok(response.filter(|response| !response.status().is_server_error()).unwrap_or(answer))
    }

    /// Gives an error of the node's own the CORS headers that the origin is known to give the viewer's site.
    pub fn add_cors(&self, ctx: &RequestContext, error: &mut Response) {
        if !error.headers().contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN) {
            error.headers_mut().extend(self.lookup.grants.sites.cors_for(ctx));
        }
    }

    /// Purges here and on every other node. Returns how many bins that touched here. Blocks.
    pub fn purge(&self, purge: Purge) -> usize {
        // Logged first, so that nothing purged can be borrowed back meanwhile.
        if self.store.purger.log_purge(&purge)
            && let Some(cluster) = &self.peers.cluster
        {
            cluster.publisher.spread(purge.clone());
        }
        self.store.purger.purge(&purge)
    }
}
