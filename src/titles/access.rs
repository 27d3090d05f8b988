//! Whether a viewer would be given a rendition that is resident. Nobody is steered to one that they would be refused.

use std::sync::Arc;
use std::time::Duration;

use super::ladder::Rung;
use super::loader::PlaylistLoader;
use crate::cache::{Cache, Decision, Occasion, Recency, decide_for};
use crate::http::range::Wanted;
use crate::policy::Layer;
use crate::request::{RequestContext, Resource};
use crate::store::Store;
use crate::system::run_blocking;
use crate::upstream::Priority;

/// An origin that takes longer than this to consent is expected to.
const TIMEOUT: Duration = Duration::from_secs(3);

pub struct RenditionAccess {
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub loader: Arc<PlaylistLoader>,
}

impl RenditionAccess {
    /// Asks for the rendition's playlist and first byte, as its player would. For what is fresh and public, that
    /// asks no origin.
    pub async fn opens(&self, ctx: &RequestContext, rung: &Rung<'_>, layer: Layer) -> bool {
        let opens = async {
            if let Some(playlist) = rung.listed.playlist() {
                self.loader.load_quietly(ctx, playlist).await?;
            }
            let first = rung.track().and_then(|track| track.segments.first()).map(|first| &first.media);
            let start = first.and_then(|first| first.span.as_ref()).map_or(0, |span| span.start);
            if let Some(file) =
                first.map(|first| &first.resource).or(rung.file()).filter(|_| layer == Layer::Org)
            {
                let ctx = ctx.about(file.clone(), Wanted::Span(start, start + 1), Priority::default());
                self.cache.find(&ctx, Recency::Usual).await.ok()?.stored().ok()?;
            }
            Some(())
        };
        tokio::time::timeout(TIMEOUT, opens).await != Ok(None)
    }

    /// Whether the viewer may have all that is stored of it here, with no word from the origin.
    pub async fn is_open_offline(&self, ctx: &Arc<RequestContext>, rung: &Rung<'_>) -> bool {
        let segments = rung.track().into_iter().flat_map(|track| &track.segments);
        let ranges = segments.flat_map(|segment| segment.init.as_deref().into_iter().chain([&segment.media]));
        let others = rung.keys().unwrap_or_default().iter().chain(rung.listed.playlist()).chain(rung.file());
        let mut all: Vec<&Resource> = ranges.map(|range| &range.resource).chain(others).collect();
        all.sort_by_key(|resource| resource.id);
        all.dedup_by_key(|resource| resource.id);
        let (store, ctx, all) = (self.store.clone(), ctx.clone(), Vec::from_iter(all.into_iter().cloned()));
        // Most are settled by their records, so that their bins need not be opened.
        let in_doubt = run_blocking(move || {
            let is_in_doubt = |ctx: &Arc<RequestContext>| {
                store.lister.record(ctx.resource.id).is_some_and(|record| {
                    let decide = |occasion| decide_for(ctx, &record.head, record.description.kind, occasion);
                    ![Occasion::Stored, Occasion::OriginFailed]
                        .map(decide)
                        .iter()
                        .any(|it| matches!(it, Decision::Yes(_)))
                })
            };
            let requests =
                all.into_iter().map(|resource| ctx.about(resource, Wanted::Whole, Priority::default()));
            requests.filter(is_in_doubt).collect::<Vec<_>>()
        });
        for ctx in in_doubt.await {
            let Some(bin) = self.store.loader.get(ctx.resource.id).await else { return false };
            if self.cache.find_stored(&ctx, bin, Occasion::OriginFailed, Recency::Usual).await.is_none() {
                return false;
            }
        }
        true
    }
}
