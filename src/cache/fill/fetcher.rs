//! Running transfers: each takes a span of an original from its sources, through a buffer, onto the disk.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::StatusCode;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::mpsc;

use super::buffer::AHEAD;
use super::failover::{FailoverReader, FetchContext, SourceBody, Sources};
use super::partial::PartialSlices;
use super::transfer::{Fetch, Fetches, JoinedFetch};
use crate::cache::heads::expire_if_older;
use crate::cache::playlist_index::PlaylistIndex;
use crate::cache::spans::{FAR, rounded, slack};
use crate::cache::status::ServedFrom;
use crate::cache::unshared::UnsharedBytes;
use crate::http::identity::SMALL_BODY;
use crate::http::{Head, Kind, Version};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, RequestedVariant};
use crate::store::{Bin, Blob, Description, SLICE, Store, StoreError, slice_of};
use crate::system::clock::tick;
use crate::system::{run_blocking, spawn};
use crate::upstream::{Class, OriginError, SharedPriority};

/// A transfer that cannot be resumed waits this long for a viewer who may come back, as after a seek.
const LINGER: Duration = Duration::from_secs(5);
/// The rest of a slice is fetched for any request if it takes the link less than this.
const CHEAP: Duration = Duration::from_millis(500);
/// A transfer that is this near to a viewer's first byte serves them as well as a new one would.
const LEAST_NEAR: u64 = 32 * 1024;

pub fn takes_ranges(bin: &Bin) -> bool {
    !bin.notes().ignores_ranges && bin.can_resume()
}

/// A CDN ignores a range while it lacks the file, and soon takes them. Returns whether it is time to try one.
fn begin_range_trial(bin: &Bin) -> bool {
    const PAUSE: u32 = 5;
    let mut notes = bin.notes();
    let is_due = tick() >= notes.next_range_trial;
    if is_due {
        notes.next_range_trial = tick() + PAUSE;
    }
    is_due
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

/// A slice of which a viewer's fetch has brought only a part.
pub struct Gap {
    pub ctx: Arc<RequestContext>,
    pub bin: Arc<Bin>,
    pub slice: usize,
}

pub struct Fetcher {
    pub sources: Arc<Sources>,
    pub store: Arc<Store>,
    pub playlists: Arc<dyn PlaylistIndex>,
    fetches: Fetches,
    pub partial: PartialSlices,
    gaps: mpsc::Sender<Gap>,
    on_whole: WholeHook,
    /// Slices that were passed on but not stored.
    pub unstored: Counter,
    pub unshared: Arc<UnsharedBytes>,
    quiet_until: AtomicU32,
}

impl Fetcher {
    pub fn new(
        sources: Arc<Sources>,
        playlists: Arc<dyn PlaylistIndex>,
        on_whole: WholeHook,
        gaps: mpsc::Sender<Gap>,
    ) -> Fetcher {
        let (fetches, partial, unstored, unshared, quiet_until) = Default::default();
        Fetcher {
            store: sources.store.clone(),
            sources,
            playlists,
            fetches,
            partial,
            gaps,
            on_whole,
            unstored,
            unshared,
            quiet_until,
        }
    }

    pub fn note_whole(&self, bin: &Arc<Bin>) {
        (self.on_whole)(bin);
    }

    pub fn forget_ended(&self) {
        self.fetches.forget_ended();
        self.partial.forget_old();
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
        if kind.is_media() && !kind.is_playlist() && head.status == StatusCode::OK {
            self.unshared.note_copy(&ctx.resource, id, &head, len);
        }
        let is_on_demand =
            |_: &_| self.playlists.naming(id, &ctx.resource.key).is_some_and(|naming| !naming.is_live);
        if let Some(position) = self.playlists.position(id).filter(is_on_demand) {
            expire_if_older(&self.store, position.playlist, &head);
        }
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
            let lacking = self.partial.first_gap(bin, within.start.max(span.start)..within.end.min(span.end));
            blob.has(slice)
                || lacking.is_empty()
                || held.iter().any(|held| held.start <= lacking.start && within.end.min(span.end) <= held.end)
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
    /// `None` if that byte has meanwhile been stored.
    pub fn fetch_for(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        span: Range<u64>,
    ) -> Result<Option<(JoinedFetch, bool)>, OriginError> {
        let blob = self.store.bins.original(bin);
        let is_far = || {
            span.start > FAR && !self.fetches.of(bin).iter().any(|fetch| fetch.will_bring(span.start, FAR))
        };
        let takes_ranges = takes_ranges(bin) || (bin.can_resume() && is_far() && begin_range_trial(bin));
        let (uplink, route) = (&self.sources.upstream.uplink, &ctx.resource.route);
        let slack = slack(&self.sources.upstream, ctx);
        let near = match takes_ranges {
            true => uplink
                .bytes_in(route, uplink.round_trip(route).unwrap_or_default())
                .max(slack)
                .clamp(LEAST_NEAR, AHEAD),
            false => u64::MAX,
        };
        let mut listed = self.fetches.lock(bin);
        listed.retain(|fetch| fetch.strong_count() > 0);
        let others: Vec<Arc<Fetch>> = listed.iter().filter_map(Weak::upgrade).collect();
        if let Some(fetch) = others.iter().find(|fetch| fetch.will_bring(span.start, near)) {
            return Ok(Some((fetch.join(&ctx.priority), false)));
        }
        if blob.has(slice_of(span.start)) || self.partial.read(bin, span.start).is_some() {
            return Ok(None);
        }
        if !bin.can_resume() && !self.sources.peers.any_peer_has(ctx, bin.id, Layer::Org) {
            return Err(OriginError::Changed);
        }
        let span = if takes_ranges { self.lacking(bin, &blob, span, slack, &others) } else { 0..bin.len() };
        let joined = Fetch::new(span, SharedPriority::default()).join(&ctx.priority);
        listed.push(Arc::downgrade(&joined.fetch));
        drop(listed);
        self.run(ctx, bin, &joined.fetch, None);
        Ok(Some((joined, true)))
    }

    /// The run of bytes at the start of `span` that are neither here nor coming by one of `others`.
    fn lacking(
        &self,
        bin: &Bin,
        blob: &Blob,
        span: Range<u64>,
        slack: u64,
        others: &[Arc<Fetch>],
    ) -> Range<u64> {
        let (first, wide) = (slice_of(span.start), rounded(span.clone(), slack));
        let running =
            others.iter().filter(|fetch| !fetch.buffer.has_ended()).map(|fetch| (fetch.buffer.held(), fetch));
        let running: Vec<Range<u64>> = running.map(|(held, fetch)| held.start..fetch.span.end).collect();
        let is_begun = self.partial.has(bin, first)
            || running.iter().any(|other| other.start < span.start && other.end > wide.start);
        // A viewer who is playing a prefix cannot wait for the part of a slice before its end.
        let follows_prefix = span.start > 0 && bin.prefix_of(&(span.start - 1..span.start)).is_some();
        let start = if is_begun || follows_prefix { span.start } else { wide.start };
        let stored = (first + 1..=slice_of(span.end - 1)).find(|&slice| blob.has(slice));
        let taken = running.iter().map(|other| other.start).filter(|&other| other > span.start);
        let end = taken
            .chain(stored.map(|slice| blob.span_of(slice).start))
            .fold(wide.end.min(bin.len()), u64::min);
        start..self.partial.first_gap(bin, span.start..end).end
    }

    /// Makes a transfer of the reply that brought a new bin's head.
    pub fn adopt_fetch(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        span: Range<u64>,
        (feed, priority): (SourceBody, SharedPriority),
    ) -> Arc<Fetch> {
        let fetch = Fetch::new(span, priority);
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
                priority: fetch.priority.clone(),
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
            // A player that gives a segment up has changed to another rendition.
            let is_given_up = fetch.buffer.held().end < fetch.span.end && fetcher.playlists.contains(&bin);
            fetch.buffer.end(outcome);
            let is_watched =
                !ctx.priority.is_background() && !matches!(ctx.variant, RequestedVariant::View(_));
            for slice in fetcher.slices_to_complete(&ctx, &bin, fetch).filter(|_| is_watched && !is_given_up)
            {
                // With too many waiting, it is left for a later viewer.
                let _ = fetcher.gaps.try_send(Gap { ctx: ctx.kept(), bin: bin.clone(), slice });
            }
        });
    }

    /// Of the two at the ends of a fetch that is over. The one where a viewer began to watch is likely to be
    /// wanted again. Any other must be half here, or cost the link little time.
    fn slices_to_complete(
        &self,
        ctx: &RequestContext,
        bin: &Bin,
        fetch: &Fetch,
    ) -> impl Iterator<Item = usize> + use<> {
        let arrived = fetch.span.start..fetch.buffer.held().end;
        let cheap =
            (self.sources.upstream.uplink.likely_rate(&ctx.resource.route) * CHEAP.as_secs_f64()) as u64;
        let is_watched = fetch.span.end - fetch.span.start > SMALL_BODY;
        [(arrived.start, is_watched), (arrived.end, false)]
            .map(|(offset, is_start)| {
                let lacking = self.partial.lacking(bin, slice_of(offset)).filter(|_| takes_ranges(bin))?;
                (is_start || lacking <= cheap.max(SLICE / 2)).then_some(slice_of(offset))
            })
            .into_iter()
            .flatten()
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
            let end = blob.span_of(slice_of(settled)).end.min(fetch.span.end);
            let outcome = receive(fetch, &mut relay, end).await;
            let arrived = settled..buffer.held().end.min(end);
            let keeps = !placed_elsewhere || self.sources.peers.is_prefix(bin, slice_of(settled));
            settled = arrived.end;
            self.unshared.note_fetched(bin.id, arrived.end - arrived.start);
            all_stored &= keeps && !arrived.is_empty() && self.keep(bin, blob, arrived, fetch).await;
            buffer.settle(settled, all_stored);
            outcome?;
            if settled < fetch.span.end && !self.should_go_on(bin, blob, fetch, settled).await {
                break;
            }
        }
        Ok(())
    }

    /// Puts bytes of one slice on the disk, or with the slice's other parts. Returns whether they are in either.
    async fn keep(&self, bin: &Arc<Bin>, blob: &Arc<Blob>, span: Range<u64>, fetch: &Fetch) -> bool {
        let slice = slice_of(span.start);
        if blob.has(slice) {
            return true;
        }
        let mut chunks = fetch.buffer.chunks(span.clone());
        if span != blob.span_of(slice) {
            if !bin.can_resume() {
                return false;
            }
            let Some(whole) = self.partial.add(bin, blob.span_of(slice), span.start, &chunks.concat()) else {
                return true;
            };
            chunks = whole;
        }
        self.partial.forget(bin, slice);
        let (store, stored_in, target) = (self.store.clone(), bin.clone(), blob.clone());
        let is_ordered = fetch.priority.includes(Class::Operator);
        match run_blocking(move || store.writer.fill(&stored_in, &target, slice, &chunks, is_ordered)).await {
            Ok(()) | Err(StoreError::Gone) => {}
            Err(error) => self.note_unstored(bin.path(), &error),
        }
        blob.has(slice)
    }

    /// Waits at the end of a slice until the next is needed, or surely is not.
    async fn should_go_on(&self, bin: &Bin, blob: &Blob, fetch: &Arc<Fetch>, at: u64) -> bool {
        let resumable = takes_ranges(bin);
        let reached = fetch.buffer.held().end;
        let overtaken = |other: &Arc<Fetch>| {
            let is_ahead = other.span.start == at || other.buffer.held().end > reached;
            !Arc::ptr_eq(other, fetch) && other.span.contains(&at) && is_ahead && !other.buffer.has_ended()
        };
        if resumable && (blob.has(slice_of(at)) || self.fetches.of(bin).iter().any(overtaken)) {
            return false;
        }
        // A last slice is left to the source, which ends it unless that is nearly done.
        match fetch.priority.class() {
            None if resumable => fetch.span.end - at <= SLICE,
            _ => fetch.buffer.pulled(&fetch.priority, if resumable { Duration::ZERO } else { LINGER }).await,
        }
    }
}

/// Reads until the fetch has reached `end`.
async fn receive(fetch: &Fetch, relay: &mut FailoverReader, end: u64) -> Result<(), OriginError> {
    while fetch.buffer.held().end < end {
        let (chunk, source) = relay.next().await?;
        fetch.source.get_or_init(|| source);
        fetch.buffer.push(chunk);
        fetch.priority.set_position(fetch.buffer.held().end);
    }
    Ok(())
}

/// A failing disk is logged at most once in this many seconds.
const QUIET: u32 = 60;
