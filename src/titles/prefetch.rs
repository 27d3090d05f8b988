//! Fetching titles ahead of their viewers, on the operator's word.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::loader::{LoadResult, PlaylistLoader};
use super::lookahead::Lookahead;
use super::manifest::Manifest;
use crate::cache::{Cache, Completion, FillError, Recency};
use crate::config::{ByteRate, Hours, LiveSettings};
use crate::http::Kind;
use crate::policy::{BinId, Layer};
use crate::request::{MediaSegment, RequestContext, Resource, ResourceError, is_elsewhere};
use crate::store::Store;
use crate::system::clock::local_minute;
use crate::system::run_blocking;
use crate::transcode::TranscodeQueue;
use crate::upstream::{OriginError, RateLimiter, RateLimits};

/// Playlists that name playlists are followed only so far: a real title has a few dozen.
const MAX_PLAYLISTS: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrefetchOrder {
    pub urls: Vec<String>,
    /// Whether to pin or unpin what is fetched, or leave that as it is.
    pub pin: Option<bool>,
    pub rate: Option<ByteRate>,
    pub off_peak: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum PrefetchEvent {
    Waiting(Hours),
    /// Of the title under way. `share` is from 0 to 1, of what is known of it so far.
    Progress {
        bytes: u64,
        share: f64,
    },
    /// One for each URL, in order.
    Ended {
        bytes: u64,
        error: Option<String>,
    },
}

enum PrefetchItem {
    /// The URL itself, or a playlist or file that a playlist names.
    Resource(Resource),
    Segment {
        segment: Box<MediaSegment>,
        layers: bool,
    },
}

struct TitlePrefetch<'a> {
    prefetcher: &'a Prefetcher,
    order: &'a PrefetchOrder,
    rate_limits: &'a RateLimits,
    ports: &'a [u16],
    events: &'a mpsc::Sender<PrefetchEvent>,
    waiting: VecDeque<PrefetchItem>,
    seen: HashSet<BinId>,
    /// What this run has pinned, to be let go if it fails.
    pinned: Vec<BinId>,
    playlists: usize,
    items_done: usize,
    bytes: u64,
}

pub struct Prefetcher {
    pub settings: LiveSettings,
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub queue: Arc<TranscodeQueue>,
    pub loader: Arc<PlaylistLoader>,
    pub lookahead: Arc<Lookahead>,
}

impl Prefetcher {
    /// Fetches each URL in turn. `ports` are those that the edge listens on. Dropping the future stops it,
    /// and what has come stays.
    pub async fn prefetch(&self, order: &PrefetchOrder, ports: &[u16], events: &mpsc::Sender<PrefetchEvent>) {
        let own_limiter = Arc::new(RateLimiter::default());
        own_limiter.set_rate(order.rate);
        let rate_limits = self.cache.background.rate_limits().with(own_limiter);
        for url in &order.urls {
            let (waiting, seen, pinned) = Default::default();
            let mut title = TitlePrefetch {
                prefetcher: self,
                order,
                rate_limits: &rate_limits,
                ports,
                events,
                waiting,
                seen,
                pinned,
                playlists: 0,
                items_done: 0,
                bytes: 0,
            };
            let error = title.fetch(url).await.err();
            if error.is_some() {
                title.pinned.iter().for_each(|&id| self.store.bins.pin(id, false));
            }
            let store = self.store.clone();
            run_blocking(move || store.saver.save()).await;
            title.tell(PrefetchEvent::Ended { bytes: title.bytes, error }).await;
        }
    }
}

impl TitlePrefetch<'_> {
    async fn tell(&self, event: PrefetchEvent) {
        // The operator may have left.
        let _ = self.events.send(event).await;
    }

    async fn fetch(&mut self, url: &str) -> Result<(), String> {
        let settings = self.prefetcher.settings.get();
        let resource = Resource::typed(&settings, url).map_err(|error| error.to_string())?;
        if is_elsewhere(&settings, url, self.ports) {
            return Err(ResourceError::ForeignHost.to_string());
        }
        self.add_resource(resource);
        while let Some(item) = self.waiting.pop_front() {
            self.wait_for_hours().await;
            let resource = match &item {
                PrefetchItem::Resource(resource) => resource,
                PrefetchItem::Segment { segment, .. } => &segment.media.resource,
            };
            let ctx = Arc::new(RequestContext::own(
                self.prefetcher.settings.get(),
                resource.clone(),
                self.rate_limits.clone(),
            ));
            self.claim(resource.id);
            let outcome = match &item {
                PrefetchItem::Resource(_) => match self.fetch_resource(&ctx, Recency::Usual).await {
                    Err(FillError::Origin(OriginError::Changed)) => {
                        self.fetch_resource(&ctx, Recency::Refetch).await
                    }
                    outcome => outcome,
                },
                PrefetchItem::Segment { segment, layers } => self.fetch_segment(&ctx, segment, *layers).await,
            };
            // A key follows its own headers, and may be for viewers only.
            let is_key = self.items_done > 0
                && resource.kind == Kind::Other
                && matches!(item, PrefetchItem::Resource(_));
            match outcome {
                Err(FillError::Unstorable | FillError::Origin(OriginError::Status(_))) if is_key => {}
                Err(error) if self.items_done == 0 => return Err(error.to_string()),
                Err(error) => return Err(format!("{}: {error}", resource.path())),
                Ok(()) => {}
            }
            self.items_done += 1;
            self.progress(0.0).await;
        }
        Ok(())
    }

    fn add_resource(&mut self, resource: Resource) {
        if self.seen.insert(resource.id) {
            self.waiting.push_back(PrefetchItem::Resource(resource));
        }
    }

    /// Counts the operator as one viewer, and pins first, so that the title's own later parts
    /// cannot push out its earlier ones.
    fn claim(&mut self, id: BinId) {
        let store = &self.prefetcher.store;
        let account = store.bins.account(id);
        if account.demand.ncc() < 1.0 {
            store.bins.want(id, Layer::Base, 1.0, 1.0);
        }
        if let Some(pin) = self.order.pin.filter(|&pin| pin != account.pinned) {
            store.bins.pin(id, pin);
            self.pinned.extend(pin.then_some(id));
        }
    }

    async fn fetch_resource(&mut self, ctx: &Arc<RequestContext>, recency: Recency) -> Result<(), FillError> {
        let found = match self.prefetcher.loader.load_playlist(ctx, recency, None).await? {
            LoadResult::Playlist(loaded) => {
                self.bytes += loaded.bytes.len() as u64;
                self.add_stream(ctx, &loaded.stream);
                return Ok(());
            }
            LoadResult::Other(result) => result.stored()?,
        };
        let len = found.bin.len();
        let mut completion =
            Completion::new(&self.prefetcher.cache.fetcher, ctx, &found.bin, found.fetch, 0..len)?;
        let mut done = 0;
        while let Some(bytes) = completion.step().await? {
            (done, self.bytes) = (done + bytes, self.bytes + bytes);
            self.progress(done as f64 / len as f64).await;
            self.wait_for_hours().await;
        }
        Ok(())
    }

    fn add_stream(&mut self, ctx: &RequestContext, stream: &Manifest) {
        self.playlists += 1;
        if self.playlists > MAX_PLAYLISTS {
            return;
        }
        for resource in stream.ladder.iter().map(|rung| &rung.playlist).chain(&stream.others) {
            self.add_resource(resource.clone());
        }
        let has_small_rung = self.prefetcher.lookahead.inventory.has_small_rung(ctx, stream);
        for (at, segment) in stream.segments().enumerate() {
            if self.seen.insert(segment.id) {
                let layers =
                    !has_small_rung && self.prefetcher.lookahead.inventory.merits_layers(ctx, stream, at);
                self.waiting.push_back(PrefetchItem::Segment { segment: segment.clone().into(), layers });
            }
        }
    }

    async fn fetch_segment(
        &mut self,
        ctx: &RequestContext,
        segment: &MediaSegment,
        layers: bool,
    ) -> Result<(), FillError> {
        if let Some(init) = &segment.init {
            self.claim(init.resource.id);
        }
        let job = self.prefetcher.lookahead.gather_segment(ctx, segment, 0, self.rate_limits).await?;
        self.bytes += job.media.span.end - job.media.span.start;
        if layers {
            self.prefetcher.queue.submit(job, false);
        }
        Ok(())
    }

    /// `part` is how much of the item in hand is done.
    async fn progress(&self, part: f64) {
        let known = self.items_done + self.waiting.len() + usize::from(part > 0.0);
        self.tell(PrefetchEvent::Progress {
            bytes: self.bytes,
            share: (self.items_done as f64 + part) / known.max(1) as f64,
        })
        .await;
    }

    async fn wait_for_hours(&self) {
        if !self.order.off_peak {
            return;
        }
        let mut told = None;
        loop {
            let hours = self.prefetcher.settings.get().off_peak;
            // Local time reads the time zone's file.
            if hours.contain(run_blocking(local_minute).await) {
                return;
            }
            if told.replace(hours) != Some(hours) {
                self.tell(PrefetchEvent::Waiting(hours)).await;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
