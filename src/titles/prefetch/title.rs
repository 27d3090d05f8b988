//! One try at fetching all that a title needs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use tokio::sync::watch;

use super::job::{Job, TitleOutcome, TitleProgress, Wait};
use super::offline::OfflineCheck;
use super::selection::NoSuchLanguage;
use crate::cache::{Cache, Completion, FillError, LookupResult, Recency};
use crate::config::LiveSettings;
use crate::http::Kind;
use crate::http::playlist::{Content, Medium};
use crate::policy::BinId;
use crate::request::{MediaSegment, RequestContext, Resource, ResourceError, is_elsewhere};
use crate::store::Store;
use crate::system::clock::local_minute;
use crate::system::run_blocking;
use crate::titles::loader::{LoadResult, PlaylistLoader};
use crate::titles::lookahead::Lookahead;
use crate::titles::manifest::Manifest;
use crate::titles::title::TitleReader;
use crate::transcode::TranscodeQueue;
use crate::upstream::{OriginError, Priority};

/// Playlists that name playlists are followed only so far: a real title has a few dozen.
const MAX_PLAYLISTS: usize = 1000;

/// What the tries at a title have pinned, to be let go if it fails.
pub type Pins = Vec<BinId>;

#[derive(Debug, thiserror::Error)]
pub enum TitleError {
    #[error(transparent)]
    Resource(#[from] ResourceError),
    #[error(transparent)]
    Language(#[from] NoSuchLanguage),
    /// With the path that failed and a colon, unless that is the title's own.
    #[error("{0}{1}")]
    Fill(String, FillError),
}

impl TitleError {
    /// Whether it is what a thin uplink does every day.
    pub fn is_normal(&self) -> bool {
        matches!(self, TitleError::Fill(_, FillError::Origin(error)) if error.is_outage() || matches!(error, OriginError::Quota))
    }
}

enum PrefetchItem {
    /// The URL itself, or a playlist or file that a playlist names.
    Resource(Resource),
    Segment {
        segment: Box<MediaSegment>,
        layers: bool,
    },
}

pub struct TitlePrefetch<'a> {
    prefetcher: &'a Prefetcher,
    job: &'a watch::Sender<Job>,
    priority: &'a Priority,
    pinned: &'a mut Pins,
    url: String,
    waiting: VecDeque<PrefetchItem>,
    seen: HashSet<BinId>,
    offline: OfflineCheck,
    /// The top playlist, and how many of its videos are taken in one period.
    root: Option<(Arc<Manifest>, usize)>,
    refusal: Option<NoSuchLanguage>,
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
    pub fn release(&self, pins: Pins) {
        pins.into_iter().for_each(|id| self.store.bins.pin(id, false));
    }
}

impl<'a> TitlePrefetch<'a> {
    pub fn new(
        prefetcher: &'a Prefetcher,
        job: &'a watch::Sender<Job>,
        priority: &'a Priority,
        pinned: &'a mut Pins,
    ) -> TitlePrefetch<'a> {
        let (url, waiting, seen, offline, root, refusal, playlists, items_done, bytes) = Default::default();
        TitlePrefetch {
            prefetcher,
            job,
            priority,
            pinned,
            url,
            waiting,
            seen,
            offline,
            root,
            refusal,
            playlists,
            items_done,
            bytes,
        }
    }

    /// `ports` are those that the edge listens on. Dropping the future stops it, and what has come stays.
    pub async fn fetch(mut self, url: &str, ports: &[u16]) -> (TitleOutcome, Option<TitleError>) {
        self.url = url.to_owned();
        let error = self.fetch_items(ports).await.err();
        self.describe().await;
        let is_pinned = error.is_none() && self.job.borrow().order.pin == Some(true);
        let offline_faults = if is_pinned { self.offline.faults() } else { Vec::new() };
        let describe = |error: &TitleError| match (error, self.offline.faults().pop()) {
            (TitleError::Fill(_, FillError::Unstorable), Some(fault)) => format!("{error}: {fault}"),
            _ => error.to_string(),
        };
        (
            TitleOutcome {
                url: url.to_owned(),
                bytes: self.bytes,
                error: error.as_ref().map(describe),
                offline_faults,
            },
            error,
        )
    }

    async fn fetch_items(&mut self, ports: &[u16]) -> Result<(), TitleError> {
        let settings = self.prefetcher.settings.get();
        let resource = Resource::typed(&settings, &self.url)?;
        if is_elsewhere(&settings, &self.url, ports) {
            return Err(ResourceError::ForeignHost.into());
        }
        let mut shared = HashSet::default();
        if self.job.borrow().order.pin == Some(false) && !matches!(resource.kind, Kind::Video | Kind::Piece) {
            let (store, key) = (self.prefetcher.store.clone(), resource.key.clone());
            shared = run_blocking(move || {
                TitleReader { store: &store, settings: &settings }.pinned_by_others(&key)
            })
            .await;
        }
        self.add_resource(resource);
        self.progress(0.0);
        while let Some(item) = self.waiting.pop_front() {
            let resource = match &item {
                PrefetchItem::Resource(resource) => resource,
                PrefetchItem::Segment { segment, .. } => &segment.media.resource,
            };
            let ctx = Arc::new(RequestContext::own(
                self.prefetcher.settings.get(),
                resource.clone(),
                self.priority.clone(),
            ));
            if self.job.borrow().order.pin == Some(false) {
                self.unpin(&ctx, &item, &shared).await;
                continue;
            }
            self.wait_for_hours().await;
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
                Err(FillError::Unstorable) if is_key => {}
                Err(FillError::Origin(OriginError::Status(status))) if is_key && status.as_u16() < 429 => {}
                Err(error) if self.items_done == 0 => return Err(TitleError::Fill(String::new(), error)),
                Err(error) => return Err(TitleError::Fill(format!("{}: ", resource.path()), error)),
                Ok(()) => {}
            }
            self.refusal.take().map_or(Ok(()), Err)?;
            self.items_done += 1;
            self.progress(0.0);
        }
        Ok(())
    }

    /// From now on, what has come is evicted as one title.
    async fn describe(&self) {
        let Prefetcher { settings, loader, store, .. } = self.prefetcher;
        let resource = Resource::typed(&settings.get(), &self.url).ok();
        if let Some(((root, _), resource)) = self.root.as_ref().zip(resource) {
            let ctx = RequestContext::own(settings.get(), resource, self.priority.clone());
            loader
                .ladder(&ctx, loader.registry.master_of(root).unwrap_or(root.clone()))
                .await
                .describe(store);
        }
    }

    /// It goes by the playlists that are stored, and asks no origin. What is `shared` keeps its pin.
    async fn unpin(&mut self, ctx: &RequestContext, item: &PrefetchItem, shared: &HashSet<String>) {
        let store = &self.prefetcher.store;
        let init =
            if let PrefetchItem::Segment { segment, .. } = item { segment.init.as_ref() } else { None };
        for resource in init.map(|init| &init.resource).into_iter().chain([&ctx.resource]) {
            if store.bins.account(resource.id).pinned && !shared.contains(&resource.key) {
                store.bins.pin(resource.id, false);
            }
        }
        if matches!(item, PrefetchItem::Resource(_))
            && let Some(stream) = self.prefetcher.loader.stored_stream(ctx, &ctx.resource).await
        {
            self.add_stream(ctx, &stream);
        }
    }

    fn add_resource(&mut self, resource: Resource) {
        if self.seen.insert(resource.id) {
            self.waiting.push_back(PrefetchItem::Resource(resource));
        }
    }

    /// Counts the operator as one viewer of the title, and pins first, so that the title's own later parts
    /// cannot push out its earlier ones.
    fn claim(&mut self, id: BinId) {
        let store = &self.prefetcher.store;
        store.bins.claim(id, self.root.as_ref().map_or(1.0, |(_, videos)| 1.0 / *videos as f32));
        if self.job.borrow().order.pin == Some(true) && !store.bins.account(id).pinned {
            store.bins.pin(id, true);
            self.pinned.push(id);
        }
    }

    async fn fetch_resource(&mut self, ctx: &Arc<RequestContext>, recency: Recency) -> Result<(), FillError> {
        let found = match self.prefetcher.loader.load_playlist(ctx, recency, None).await? {
            LoadResult::Playlist(loaded) => {
                self.bytes += loaded.stream.source.bytes.len() as u64;
                match &loaded.found {
                    Some(found) => self.offline.note_stored(ctx, &found.bin),
                    None => self.offline.note_unstored(ctx, http::StatusCode::OK, &loaded.fields),
                }
                self.offline.note_playlist(ctx, &loaded.stream);
                self.add_stream(ctx, &loaded.stream);
                return Ok(());
            }
            LoadResult::Other(result) => {
                match &result {
                    LookupResult::Bin(found) if found.head.status.is_success() => {
                        self.offline.note_file(ctx, &found.bin)
                    }
                    LookupResult::Bin(found) => {
                        self.offline.note_unstored(ctx, found.head.status, &found.head.headers)
                    }
                    LookupResult::Response(response) => {
                        self.offline.note_unstored(ctx, response.status(), response.headers())
                    }
                }
                result.stored()?
            }
        };
        let len = found.bin.len();
        let mut completion =
            Completion::new(&self.prefetcher.cache.fetcher, ctx, &found.bin, found.fetch, 0..len)?;
        let mut done = 0;
        while let Some(bytes) = completion.step().await? {
            (done, self.bytes) = (done + bytes, self.bytes + bytes);
            self.progress(done as f64 / len as f64);
            self.wait_for_hours().await;
        }
        Ok(())
    }

    fn add_stream(&mut self, ctx: &RequestContext, stream: &Arc<Manifest>) {
        self.playlists += 1;
        if self.playlists > MAX_PLAYLISTS {
            return;
        }
        let all = Vec::from_iter(stream.renditions.iter().map(|listed| &listed.label).zip(&stream.traits));
        let taken = match self.job.borrow().order.renditions.select(&all) {
            Ok(taken) => taken,
            Err(refusal) => return self.refusal = Some(refusal),
        };
        let renditions = || stream.renditions.iter().zip(&taken);
        let videos = renditions()
            .filter(|(each, is_taken)| **is_taken && (each.period, each.label.medium) == (0, Medium::Video));
        self.root.get_or_insert((stream.clone(), videos.count().max(1)));
        let lists = |resource: &Resource, as_taken: bool| {
            renditions().any(|(listed, is_taken)| {
                matches!(&listed.content, Content::Playlist(Some(own)) | Content::File(Some(own)) if own.id == resource.id)
                    && *is_taken == as_taken
            })
        };
        for resource in stream.variants.iter().chain(&stream.others) {
            if lists(resource, true) || !lists(resource, false) {
                self.add_resource(resource.clone());
            }
        }
        for (listed, _) in renditions().filter(|(_, is_taken)| **is_taken) {
            let Content::Track(place) = listed.content else { continue };
            let layers = self.prefetcher.lookahead.inventory.merits_layers(&ctx.settings, stream, place);
            for segment in &stream.tracks[place].segments {
                if self.seen.insert(segment.id) {
                    self.waiting.push_back(PrefetchItem::Segment { segment: segment.clone().into(), layers });
                }
            }
        }
    }

    async fn fetch_segment(
        &mut self,
        ctx: &Arc<RequestContext>,
        segment: &MediaSegment,
        layers: bool,
    ) -> Result<(), FillError> {
        if let Some(init) = &segment.init {
            self.claim(init.resource.id);
        }
        let job = match self.prefetcher.lookahead.gather_segment(ctx, segment, 0, self.priority).await {
            // Asking once more shows why.
            Err(FillError::Unstorable) => {
                return self.fetch_resource(ctx, Recency::Usual).await.and(Err(FillError::Unstorable));
            }
            job => job?,
        };
        self.offline.note_stored(ctx, &job.media.bin);
        self.bytes += job.media.span.end - job.media.span.start;
        if layers {
            self.prefetcher.queue.submit(job, false);
        }
        Ok(())
    }

    /// `part` is how much of the item in hand is done.
    fn progress(&self, part: f64) {
        let known = self.items_done + self.waiting.len() + usize::from(part > 0.0);
        let share = (self.items_done as f64 + part) / known.max(1) as f64;
        self.job.send_modify(|job| {
            let is_further =
                job.current.as_ref().map_or(0, |last| if last.url == self.url { last.bytes } else { 0 })
                    < self.bytes;
            job.wait.take_if(|_| is_further);
            if is_further || job.wait.is_none() {
                job.current = Some(TitleProgress { url: self.url.clone(), bytes: self.bytes, share });
            }
        });
    }

    async fn wait_for_hours(&self) {
        let mut has_waited = false;
        while self.job.borrow().order.off_peak {
            let hours = self.prefetcher.settings.get().off_peak;
            // Local time reads the time zone's file.
            let wait = (!hours.contain(run_blocking(local_minute).await))
                .then(|| Wait { cause: format!("for the off-peak hours, {hours}"), is_normal: true });
            if wait.is_some() || has_waited {
                self.job.send_if_modified(|job| std::mem::replace(&mut job.wait, wait.clone()) != wait);
            }
            if wait.is_none() {
                return;
            }
            has_waited = true;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
