//! Fetching the renditions that the ledger wants for a title: a low one to fall back on, or a better one that is
//! in demand. It takes only what viewers leave of the uplink.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::ladder::Rung;
use super::loader::{LoadResult, PlaylistLoader};
use super::lookahead::Lookahead;
use super::manifest::Manifest;
use crate::cache::{Cache, FillError, Recency, TaskKind};
use crate::http::range::Wanted;
use crate::policy::steering::Steer;
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, Resource};
use crate::store::Store;

/// A lower and a better rendition may each take one round for its playlist and one for its segments.
const ROUNDS: usize = 4;
/// A title is left alone for this long after the origin has failed to give a rendition.
const RETRY_PAUSE: Duration = Duration::from_secs(300);

pub struct Refiller {
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub loader: Arc<PlaylistLoader>,
    pub lookahead: Arc<Lookahead>,
}

/// Keeps a rendition from eviction while it is fetched.
struct Hold<'a>(&'a Store, BinId, Vec<BinId>);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.bins.release_renditions(self.1, &self.2);
    }
}

impl Refiller {
    /// The keys of the renditions that the title has been waiting for since before this call.
    pub fn pending(&self, title: BinId) -> Vec<BinId> {
        let is_pending = self.cache.background.is_listed(TaskKind::Rendition, title);
        if is_pending { self.store.bins.wanted_renditions(title) } else { Vec::new() }
    }

    /// `ctx` is a viewer's request for `root`. What is fetched is fetched on their behalf.
    pub fn consider(self: &Arc<Self>, ctx: &Arc<RequestContext>, title: BinId, root: &Arc<Manifest>) {
        let has_failed = root.refill_failed_at.lock().is_some_and(|at| at.elapsed() < RETRY_PAUSE);
        let may_fetch = ctx.settings.layers_enabled && ctx.settings.steer != Steer::Off && !has_failed;
        if !may_fetch || self.store.bins.wanted_renditions(title).is_empty() {
            return;
        }
        let (refiller, ctx, root) = (self.clone(), ctx.clone(), root.clone());
        self.cache.background.submit(TaskKind::Rendition, title, async move {
            refiller.refill(&ctx, root.clone()).await.inspect_err(|error| {
                if !matches!(error, FillError::NoRoom) {
                    *root.refill_failed_at.lock() = Some(Instant::now());
                }
            })
        });
    }

    async fn refill(&self, ctx: &RequestContext, root: Arc<Manifest>) -> Result<(), FillError> {
        for _ in 0..ROUNDS {
            let ladder = self.loader.ladder(ctx, root.clone()).await;
            let Some(title) = ladder.describe(&self.store) else { break };
            let wanted = self.store.bins.wanted_renditions(title);
            let _hold = Hold(&self.store, title, self.store.bins.hold_renditions(title, wanted.clone()));
            let rungs: Vec<Rung> = ladder.rungs().filter(|rung| wanted.contains(&rung.bins().key)).collect();
            for rung in rungs.iter().filter(|rung| !self.is_elsewhere(ctx, rung)) {
                self.fetch(ctx, rung).await?;
            }
        }
        Ok(())
    }

    /// Whether near peers have it, or are to have it.
    fn is_elsewhere(&self, ctx: &RequestContext, rung: &Rung) -> bool {
        let first = rung.track().and_then(|track| track.segments.first()).map(|first| &first.media.resource);
        first.or(rung.file()).is_some_and(|first| self.lookahead.peers.holder_of(ctx, first).is_some())
            || self.lookahead.inventory.whole_layer(ctx, rung) == Some(Layer::Org)
    }

    async fn fetch(&self, ctx: &RequestContext, rung: &Rung<'_>) -> Result<(), FillError> {
        let priority = TaskKind::Rendition.priority();
        let about = |resource: &Resource| ctx.about(resource.clone(), Wanted::Whole, priority.clone());
        if let Some(file) = rung.file() {
            return self.cache.obtain(&about(file), Recency::Usual).await.map(drop);
        }
        if let Some(playlist) = rung.listed.playlist() {
            match self.loader.load_playlist(&about(playlist), Recency::Usual, None).await? {
                LoadResult::Playlist(_) => {}
                LoadResult::Other(result) => return result.stored().and(Err(FillError::Unstorable)),
            }
        }
        let Some((stream, place)) = rung.source else { return Ok(()) };
        if stream.unstorable.load(Relaxed) || !stream.tracks[place].is_all_here {
            return Err(FillError::Unstorable);
        }
        for key in rung.keys().unwrap_or_default() {
            // A key may be for viewers only. The rendition then still spares the uplink.
            let _ = self.cache.obtain(&about(key), Recency::Usual).await;
        }
        let makes_layers = self.lookahead.inventory.merits_layers(&ctx.settings, stream, place);
        for segment in &stream.tracks[place].segments {
            let mut ranges = segment.init.as_deref().into_iter().chain([&segment.media]);
            if !ranges.all(|range| self.lookahead.inventory.has_original(range)) {
                let job =
                    self.lookahead.gather_segment(ctx, segment, 0, &priority).await.inspect_err(|error| {
                        stream.unstorable.fetch_or(matches!(error, FillError::Unstorable), Relaxed);
                    })?;
                if makes_layers {
                    self.lookahead.queue.submit(job, false);
                }
            }
        }
        Ok(())
    }
}
