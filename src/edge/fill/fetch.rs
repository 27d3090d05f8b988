//! One transfer of a span of an original: from its sources, through a window, onto the disk.

use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::relay::{FailoverReader, FetchContext, SourceBody};
use super::window::{AHEAD, FillBuffer};
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::trail::ServedFrom;
use crate::http::Version;
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Blob, SLICE, StoreError, slice_of};
use crate::system::{run_blocking, spawn};
use crate::upstream::OriginError;

/// How often a transfer that nobody pulls looks whether its readers are still there.
const LOOK: Duration = Duration::from_secs(5);
/// After this many looks, one that can be resumed lets go of its connection.
const LOOKS_BEFORE_PAUSE: u32 = 4;

/// Runs while anybody but its own task holds it.
pub struct Fetch {
    pub span: Range<u64>,
    pub window: FillBuffer,
    /// Where its first bytes came from.
    source: OnceLock<ServedFrom>,
}

/// Bins are told apart by their place in memory too. Viewers of a replaced one may still be filling
/// it, and its successor may have the same validators for another viewer's bytes.
type BinKey = (BinId, Version, usize);

#[derive(Default)]
pub struct Fetches(Mutex<HashMap<BinKey, Vec<Weak<Fetch>>>>);

fn key(bin: &Bin) -> BinKey {
    (bin.id, bin.description.version, std::ptr::from_ref(bin).addr())
}

fn takes_ranges(bin: &Bin) -> bool {
    !bin.notes().ignores_ranges && bin.can_resume()
}

impl Fetch {
    fn new(span: Range<u64>) -> Arc<Fetch> {
        Arc::new(Fetch { window: FillBuffer::new(span.start), span, source: OnceLock::new() })
    }

    /// Whether the byte at `offset` is in its window, or will be soon enough that a transfer of
    /// its own would gain little.
    fn will_bring(&self, offset: u64, takes_ranges: bool) -> bool {
        let held = self.window.held();
        let soon = !self.window.has_ended()
            && offset < self.span.end
            && (!takes_ranges || offset < held.end + AHEAD);
        offset >= held.start && (offset < held.end || soon)
    }
}

impl Fetches {
    fn of(&self, bin: &Bin) -> Vec<Arc<Fetch>> {
        self.0.lock().get(&key(bin)).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }

    pub fn forget_ended(&self) {
        self.0.lock().retain(|_, fetches| {
            fetches.retain(|fetch| fetch.strong_count() > 0);
            !fetches.is_empty()
        });
    }
}

/// Wakes a transfer's readers, however its task ends.
struct Pump(Arc<Fetch>);

impl Drop for Pump {
    fn drop(&mut self) {
        self.0.window.end(Err(OriginError::Broken("the transfer was cancelled".to_owned())));
    }
}

impl Edge {
    /// Whether all of `span` is on disk or in memory.
    pub(in crate::edge) fn has_arrived(&self, bin: &Bin, blob: &Blob, span: &Range<u64>) -> bool {
        if blob.is_whole()
            || bin.prefix_of(span).is_some_and(|(_, held)| held.end - held.start == span.end - span.start)
        {
            return true;
        }
        let held: Vec<_> = self.fetches.of(bin).iter().map(|fetch| fetch.window.held()).collect();
        (slice_of(span.start)..=slice_of(span.end - 1)).all(|slice| {
            let within = blob.span_of(slice);
            blob.has(slice)
                || held.iter().any(|held| held.start <= within.start && within.end.min(span.end) <= held.end)
        })
    }

    /// Where the missing bytes of `span` are coming from, or are likely to.
    pub(in crate::edge) fn source_of(
        &self,
        ctx: &RequestContext,
        bin: &Bin,
        span: &Range<u64>,
    ) -> ServedFrom {
        let overlaps = |fetch: &&Arc<Fetch>| fetch.span.start < span.end && span.start < fetch.span.end;
        let known =
            self.fetches.of(bin).iter().rev().filter(overlaps).find_map(|fetch| fetch.source.get().copied());
        let has_near_peer = || !self.candidates(ctx, bin.id, &[Layer::Org], self.near(ctx)).is_empty();
        known.unwrap_or_else(|| if has_near_peer() { ServedFrom::Peer } else { ServedFrom::Origin })
    }

    /// A transfer that brings the start of `span`, and whether it was started for this caller.
    /// `None` if the slice has meanwhile reached the disk.
    pub(super) fn fetch_for(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        span: Range<u64>,
    ) -> Result<Option<(Arc<Fetch>, bool)>, OriginError> {
        let (blob, takes_ranges) = (self.store.original(bin), takes_ranges(bin));
        let mut fetches = self.fetches.0.lock();
        let listed = fetches.entry(key(bin)).or_default();
        listed.retain(|fetch| fetch.strong_count() > 0);
        let others: Vec<Arc<Fetch>> = listed.iter().filter_map(Weak::upgrade).collect();
        if let Some(fetch) = others.iter().find(|fetch| fetch.will_bring(span.start, takes_ranges)) {
            return Ok(Some((fetch.clone(), false)));
        }
        let first = slice_of(span.start);
        if blob.has(first) {
            return Ok(None);
        }
        if !bin.can_resume() && !self.any_peer_has(ctx, bin.id, Layer::Org) {
            return Err(OriginError::Changed);
        }
        let span = if takes_ranges {
            let running = others.iter().filter(|fetch| !fetch.window.has_ended());
            let taken =
                running.map(|fetch| slice_of(fetch.window.held().start)).filter(|&slice| slice > first).min();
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
        drop(fetches);
        self.run(ctx, bin, &fetch, None);
        Ok(Some((fetch, true)))
    }

    /// Makes a transfer of the reply that brought a new bin's head.
    pub(in crate::edge) fn adopt_fetch(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        span: Range<u64>,
        feed: SourceBody,
    ) -> Arc<Fetch> {
        let fetch = Fetch::new(span);
        self.fetches.0.lock().entry(key(bin)).or_default().push(Arc::downgrade(&fetch));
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
        let (edge, ctx, bin, pump) = (self.clone(), ctx.clone(), bin.clone(), Pump(fetch.clone()));
        let (busy, blob) = (bin.busy(), self.store.original(&bin));
        spawn(async move {
            let fetch = &pump.0;
            let context = FetchContext {
                edge: edge.clone(),
                ctx: ctx.clone(),
                bin: bin.clone(),
                layer: Layer::Org,
                tag: None,
            };
            let outcome = edge
                .pump(&ctx, &bin, &blob, fetch, FailoverReader::new(context, fetch.span.clone(), feed))
                .await;
            if matches!(outcome, Err(OriginError::Changed)) {
                tracing::info!(path = bin.path(), "the origin changed a file");
                edge.store.retire(&bin);
            }
            drop(busy);
            if blob.is_whole() {
                edge.consider_layers(&bin);
            }
            fetch.window.end(outcome);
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
        let window = &fetch.window;
        let (mut settled, mut all_stored) = (fetch.span.start, true);
        let placed_elsewhere = self.holder(ctx).is_some();
        while settled < fetch.span.end {
            let slice = blob.span_of(slice_of(settled));
            let end = slice.end.min(fetch.span.end);
            while window.held().end < end {
                let (chunk, source) = relay.next().await?;
                fetch.source.get_or_init(|| source);
                window.push(chunk, &ctx.rate_limits).await;
            }
            // The ends of a span that the origin chose may not be those of slices.
            let keeps =
                (settled..end) == slice && (!placed_elsewhere || self.is_prefix(bin, slice_of(settled)));
            all_stored &= keeps && self.store_slice(bin, blob, slice_of(settled), window).await;
            settled = end;
            window.settle(settled, all_stored);
            if settled < fetch.span.end && !self.should_go_on(bin, blob, fetch, settled).await {
                return Ok(());
            }
        }
        relay.finish();
        Ok(())
    }

    async fn store_slice(&self, bin: &Arc<Bin>, blob: &Arc<Blob>, slice: usize, window: &FillBuffer) -> bool {
        if blob.has(slice) {
            return true;
        }
        let chunks = window.chunks(blob.span_of(slice));
        let (store, stored_in, target) = (self.store.clone(), bin.clone(), blob.clone());
        match run_blocking(move || store.fill(&stored_in, &target, slice, &chunks)).await {
            Ok(()) | Err(StoreError::Gone) => {}
            Err(error) => self.stats.unstored(bin.path(), &error),
        }
        blob.has(slice)
    }

    /// Waits at the edge of a slice until the next is needed, or surely is not.
    async fn should_go_on(&self, bin: &Bin, blob: &Blob, fetch: &Arc<Fetch>, at: u64) -> bool {
        let resumable = takes_ranges(bin);
        let overtaken = |other: &Arc<Fetch>| other.span.start == at && !other.window.has_ended();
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
            if fetch.window.pulled(LOOK).await {
                return true;
            }
            if deserted() || (resumable && look == LOOKS_BEFORE_PAUSE) {
                break;
            }
        }
        false
    }
}
