//! Running transfers: each takes a span of an original from its sources, through a buffer, onto the disk.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;

use super::buffer::FillBuffer;
use super::failover::{FailoverReader, FetchContext, SourceBody, Sources};
use super::transfer::{Fetch, Fetches};
use crate::cache::playlist_index::PlaylistIndex;
use crate::cache::status::ServedFrom;
use crate::http::{Head, Kind, Version};
use crate::policy::{BinId, Layer};
use crate::request::RequestContext;
use crate::store::{Bin, Blob, Description, SLICE, Store, StoreError, slice_of};
use crate::system::clock::tick;
use crate::system::{run_blocking, spawn};
use crate::upstream::OriginError;

/// How often a transfer that nobody pulls looks whether its readers are still there.
const LOOK: Duration = Duration::from_secs(5);
/// After this many looks, one that can be resumed lets go of its connection.
const LOOKS_BEFORE_PAUSE: u32 = 4;

pub fn takes_ranges(bin: &Bin) -> bool {
    !bin.notes().ignores_ranges && bin.can_resume()
}

/// Wakes a transfer's readers, however its task ends.
struct Pump(Arc<Fetch>);

impl Drop for Pump {
    fn drop(&mut self) {
        self.0.buffer.end(Err(OriginError::Broken("the transfer was cancelled".to_owned())));
    }
}

/// Is told of each original that has become whole, or that a new playback finds whole.
pub type WholeHook = Box<dyn Fn(&Arc<Bin>) + Send + Sync>;

pub struct Fetcher {
    pub sources: Arc<Sources>,
    pub store: Arc<Store>,
    playlists: Arc<dyn PlaylistIndex>,
    fetches: Fetches,
    on_whole: WholeHook,
    /// Slices that were passed on but not stored.
    pub unstored: Counter,
    quiet_until: AtomicU32,
}

impl Fetcher {
    pub fn new(sources: Arc<Sources>, playlists: Arc<dyn PlaylistIndex>, on_whole: WholeHook) -> Fetcher {
        let (fetches, unstored, quiet_until) = Default::default();
        Fetcher { store: sources.store.clone(), sources, playlists, fetches, on_whole, unstored, quiet_until }
    }

    pub fn note_whole(&self, bin: &Arc<Bin>) {
        (self.on_whole)(bin);
    }

    pub fn forget_ended(&self) {
        self.fetches.forget_ended();
    }

    pub fn note_unstored(&self, path: &str, error: &StoreError) {
        self.unstored.inc();
        let now = tick();
        if self
            .quiet_until
            .fetch_update(Relaxed, Relaxed, |until| (now >= until).then_some(now + QUIET))
            .is_ok()
        {
            tracing::warn!(%error, path, "passing bytes through without storing them");
        }
    }

    pub fn start_bin(
        &self,
        ctx: &RequestContext,
        id: BinId,
        head: Arc<Head>,
        kind: Kind,
        len: u64,
    ) -> Arc<Bin> {
        let version = Version::of(&head.headers, len).unwrap_or_else(Version::unique);
        let bin = self.store.bins.insert(
            id,
            Description { key: ctx.resource.key.clone(), version, len, kind },
            head,
        );
        self.playlists.record(&self.store, &bin);
        bin
    }

    /// Whether all of `span` is on disk or in memory.
    pub fn has_arrived(&self, bin: &Bin, blob: &Blob, span: &Range<u64>) -> bool {
        if blob.is_whole()
            || bin.prefix_of(span).is_some_and(|(_, held)| held.end - held.start == span.end - span.start)
        {
            return true;
        }
        let held: Vec<_> = self.fetches.of(bin).iter().map(|fetch| fetch.buffer.held()).collect();
        (slice_of(span.start)..=slice_of(span.end - 1)).all(|slice| {
            let within = blob.span_of(slice);
            blob.has(slice)
                || held.iter().any(|held| held.start <= within.start && within.end.min(span.end) <= held.end)
        })
    }

    /// Where the missing bytes of `span` are coming from, or are likely to.
    pub fn source_of(&self, ctx: &RequestContext, bin: &Bin, span: &Range<u64>) -> ServedFrom {
        let overlaps = |fetch: &&Arc<Fetch>| fetch.span.start < span.end && span.start < fetch.span.end;
        let known =
            self.fetches.of(bin).iter().rev().filter(overlaps).find_map(|fetch| fetch.source.get().copied());
        let has_near_peer = || {
            !self
                .sources
                .peers
                .candidates(ctx, bin.id, &[Layer::Org], self.sources.peers.near(ctx))
                .is_empty()
        };
        known.unwrap_or_else(|| if has_near_peer() { ServedFrom::Peer } else { ServedFrom::Origin })
    }

    /// A transfer that brings the start of `span`, and whether it was started for this caller.
    /// `None` if the slice has meanwhile reached the disk.
    pub fn fetch_for(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        span: Range<u64>,
    ) -> Result<Option<(Arc<Fetch>, bool)>, OriginError> {
        let (blob, takes_ranges) = (self.store.bins.original(bin), takes_ranges(bin));
        let mut listed = self.fetches.lock(bin);
        listed.retain(|fetch| fetch.strong_count() > 0);
        let others: Vec<Arc<Fetch>> = listed.iter().filter_map(Weak::upgrade).collect();
        if let Some(fetch) = others.iter().find(|fetch| fetch.will_bring(span.start, takes_ranges)) {
            return Ok(Some((fetch.clone(), false)));
        }
        let first = slice_of(span.start);
        if blob.has(first) {
            return Ok(None);
        }
        if !bin.can_resume() && !self.sources.peers.any_peer_has(ctx, bin.id, Layer::Org) {
            return Err(OriginError::Changed);
        }
        let span = if takes_ranges {
            let running = others.iter().filter(|fetch| !fetch.buffer.has_ended());
            let taken =
                running.map(|fetch| slice_of(fetch.buffer.held().start)).filter(|&slice| slice > first).min();
            let last = slice_of(span.end - 1);
            let stop =
                (first + 1..=last).find(|&slice| blob.has(slice) || Some(slice) == taken).unwrap_or(last + 1);
            // A viewer who is playing a prefix cannot wait for the part of a slice before its end.
            let follows_prefix =
                span.start % SLICE > SLICE / 8 && bin.prefix_of(&(span.start - 1..span.start)).is_some();
            (if follows_prefix { span.start } else { blob.span_of(first).start })..blob.span_of(stop - 1).end
        } else {
            0..bin.len()
        };
        let fetch = Fetch::new(span);
        listed.push(Arc::downgrade(&fetch));
        drop(listed);
        self.run(ctx, bin, &fetch, None);
        Ok(Some((fetch, true)))
    }

    /// Makes a transfer of the reply that brought a new bin's head.
    pub fn adopt_fetch(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        span: Range<u64>,
        feed: SourceBody,
    ) -> Arc<Fetch> {
        let fetch = Fetch::new(span);
        self.fetches.lock(bin).push(Arc::downgrade(&fetch));
        self.run(ctx, bin, &fetch, Some(feed));
        fetch
    }

    fn run(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        fetch: &Arc<Fetch>,
        feed: Option<SourceBody>,
    ) {
        let (fetcher, ctx, bin, pump) = (self.clone(), ctx.clone(), bin.clone(), Pump(fetch.clone()));
        let (busy, blob) = (bin.busy(), self.store.bins.original(&bin));
        spawn(async move {
            let fetch = &pump.0;
            let context = FetchContext {
                sources: fetcher.sources.clone(),
                ctx: ctx.clone(),
                bin: bin.clone(),
                layer: Layer::Org,
                tag: None,
            };
            let outcome = fetcher
                .pump(&ctx, &bin, &blob, fetch, FailoverReader::new(context, fetch.span.clone(), feed))
                .await;
            if matches!(outcome, Err(OriginError::Changed)) {
                tracing::info!(path = bin.path(), "the origin changed a file");
                fetcher.store.bins.retire(&bin);
            }
            drop(busy);
            if blob.is_whole() {
                fetcher.note_whole(&bin);
            }
            fetch.buffer.end(outcome);
        });
    }

    async fn pump(
        &self,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
        blob: &Arc<Blob>,
        fetch: &Arc<Fetch>,
        mut relay: FailoverReader,
    ) -> Result<(), OriginError> {
        let buffer = &fetch.buffer;
        let (mut settled, mut all_stored) = (fetch.span.start, true);
        let placed_elsewhere = self.sources.peers.holder(ctx).is_some();
        while settled < fetch.span.end {
            let slice = blob.span_of(slice_of(settled));
            let end = slice.end.min(fetch.span.end);
            while buffer.held().end < end {
                let (chunk, source) = relay.next().await?;
                fetch.source.get_or_init(|| source);
                buffer.push(chunk, &ctx.rate_limits).await;
            }
            // The ends of a span that the origin chose may not be those of slices.
            let keeps = (settled..end) == slice
                && (!placed_elsewhere || self.sources.peers.is_prefix(bin, slice_of(settled)));
            all_stored &= keeps && self.store_slice(bin, blob, slice_of(settled), buffer).await;
            settled = end;
            buffer.settle(settled, all_stored);
            if settled < fetch.span.end && !self.should_go_on(bin, blob, fetch, settled).await {
                return Ok(());
            }
        }
        relay.finish();
        Ok(())
    }

    async fn store_slice(&self, bin: &Arc<Bin>, blob: &Arc<Blob>, slice: usize, buffer: &FillBuffer) -> bool {
        if blob.has(slice) {
            return true;
        }
        let chunks = buffer.chunks(blob.span_of(slice));
        let (store, stored_in, target) = (self.store.clone(), bin.clone(), blob.clone());
        match run_blocking(move || store.writer.fill(&stored_in, &target, slice, &chunks)).await {
            Ok(()) | Err(StoreError::Gone) => {}
            Err(error) => self.note_unstored(bin.path(), &error),
        }
        blob.has(slice)
    }

    /// Waits at the fetcher of a slice until the next is needed, or surely is not.
    async fn should_go_on(&self, bin: &Bin, blob: &Blob, fetch: &Arc<Fetch>, at: u64) -> bool {
        let resumable = takes_ranges(bin);
        let overtaken = |other: &Arc<Fetch>| other.span.start == at && !other.buffer.has_ended();
        if resumable && (blob.has(slice_of(at)) || self.fetches.of(bin).iter().any(overtaken)) {
            return false;
        }
        // What is nearly done is finished even for nobody: it may soon be wanted, and the
        // connection stays usable.
        let deserted = || Arc::strong_count(fetch) == 1;
        if deserted() && resumable {
            return fetch.span.end - at <= SLICE;
        }
        for look in 1.. {
            if fetch.buffer.pulled(LOOK).await {
                return true;
            }
            if deserted() || (resumable && look == LOOKS_BEFORE_PAUSE) {
                break;
            }
        }
        false
    }
}

/// A failing disk is logged at most once in this many seconds.
const QUIET: u32 = 60;
