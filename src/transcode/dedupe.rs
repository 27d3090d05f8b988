//! Merging copies of one video that differ in their encoding.

use std::sync::Arc;

use http::StatusCode;

use super::lanes::Lanes;
use crate::analysis::fingerprint::{BetterCopy, VideoFormat};
use crate::cache::{PlaylistIndex, may_stand_in};
use crate::config::LiveSettings;
use crate::media::{self, Comparison, Extent, Failure, JobLimits, Pause};
use crate::policy::Layer;
use crate::store::{Bin, Blob, Fingerprinted, Likeness, RenditionInfo, Store};
use crate::system::{run_blocking, spawn};

/// Each costs two decodes, and a film in many languages has a candidate for each.
const MOST_COMPARISONS: usize = 4;

/// Why two candidates were not merged.
#[derive(Debug, thiserror::Error)]
enum NotMerged {
    #[error("{0}")]
    Different(String),
    #[error("one has gone, has been merged already, or has too little left to compare")]
    Absent,
    #[error("the better one may not stand in for the other")]
    Forbidden,
    #[error("it cannot be told which is better")]
    Unranked,
    #[error("the better one has nothing that plays wherever the other does")]
    Unplayable,
    #[error(transparent)]
    Media(#[from] Failure),
}

/// The best that is left of a video, for the worker to read.
struct ComparedCopy {
    layer: Layer,
    blob: Arc<Blob>,
    rendition: Option<RenditionInfo>,
    extent: Extent,
}

pub struct Deduplicator {
    pub store: Arc<Store>,
    pub settings: LiveSettings,
    pub playlists: Arc<dyn PlaylistIndex>,
    pub lanes: Arc<Lanes>,
}

impl Deduplicator {
    /// Files a new fingerprint, and has the video compared with any that are like it. Blocks.
    pub fn look_for_copies(self: &Arc<Self>, new: Fingerprinted) {
        if new.print.bar().is_some() {
            return;
        }
        let settings = self.settings.get();
        let mut others = self.store.fingerprints.file_print(&new);
        others.retain(|other| {
            may_stand_in(&settings, &other.bin, &new.bin) || may_stand_in(&settings, &new.bin, &other.bin)
        });
        others.truncate(MOST_COMPARISONS);
        if !others.is_empty() {
            spawn(self.clone().merge_with_any(new, others));
        }
    }

    /// A new copy that is the best may take in several. Runs in the layers' background lane.
    async fn merge_with_any(self: Arc<Self>, new: Fingerprinted, others: Vec<Fingerprinted>) {
        let merge_each = async |pause: Pause| {
            for other in others {
                let paths = [&new, &other].map(|copy| copy.bin.path().to_owned());
                if let Err(reason) = self.merge([other, new.clone()], pause.clone()).await {
                    tracing::info!(path = paths[0], like = paths[1], %reason, "kept two videos apart");
                }
                if new.bin.canonical().is_some() {
                    break;
                }
            }
        };
        self.lanes.run_in_background(merge_each).await;
    }

    /// Of equals, the first is kept.
    async fn merge(self: &Arc<Self>, mut pair: [Fingerprinted; 2], pause: Pause) -> Result<(), NotMerged> {
        if !pair.iter().all(|copy| self.stands_alone(&copy.bin)) {
            return Err(NotMerged::Absent);
        }
        let _busy = pair.each_ref().map(|copy| copy.bin.busy());
        let (store, bins) = (self.store.clone(), pair.each_ref().map(|copy| copy.bin.clone()));
        let gather = move || Some([ComparedCopy::of(&store, &bins[0])?, ComparedCopy::of(&store, &bins[1])?]);
        let evidence = run_blocking(gather).await.ok_or(NotMerged::Absent)?;

        let [ours, theirs] = pair.each_ref().map(|copy| &copy.print.format);
        if !evidence[0].is_enough(ours, theirs) || !evidence[1].is_enough(theirs, ours) {
            return Err(NotMerged::Absent);
        }

        let settings = self.settings.get();
        let limits = JobLimits { deadline: settings.layers_deadline.0, memory: settings.layers_memory.0 };
        let files = evidence.each_ref().map(|evidence| evidence.extent.clone());
        let Comparison { fingerprints, differences } = media::compare_files(&files, limits, pause).await?;
        if let Some(difference) = differences.first() {
            return Err(NotMerged::Different(difference.to_string()));
        }
        for ((copy, evidence), fresh) in pair.iter_mut().zip(&evidence).zip(fingerprints) {
            // The worker read it by its path, where another version may since have come.
            copy.bin.owner_of(&evidence.blob).ok_or(NotMerged::Absent)?;
            if evidence.layer == Layer::Org {
                copy.print.quality = fresh.quality;
            }
        }
        let dedupe = self.clone();
        run_blocking(move || dedupe.keep_the_better(&pair)).await
    }

    /// Whether it is a whole file's one representation, which may be replaced, and no alias.
    fn stands_alone(&self, bin: &Bin) -> bool {
        let head = bin.head();
        let is_variant = bin.description.key.contains('#');
        let is_replaceable =
            head.status == StatusCode::OK && !head.directives.no_transform && !self.playlists.contains(bin);
        is_replaceable && !is_variant && !bin.is_retired() && bin.canonical().is_none()
    }

    /// Blocks.
    fn keep_the_better(&self, pair: &[Fingerprinted; 2]) -> Result<(), NotMerged> {
        let BetterCopy { keeper, merit } =
            BetterCopy::between(&pair[0].print, &pair[1].print).ok_or(NotMerged::Unranked)?;
        let (canonical, alias, settings) = (&pair[keeper], &pair[1 - keeper], self.settings.get());
        let mut movers = self.store.linker.aliases_of(&alias.bin).into_iter().chain([alias.bin.clone()]);
        if !movers.all(|mover| may_stand_in(&settings, &canonical.bin, &mover)) {
            return Err(NotMerged::Forbidden);
        }
        let plays_alike = canonical.print.format.plays_wherever(&alias.print.format);
        if !plays_alike && !canonical.bin.has_whole(Layer::Mid) {
            return Err(NotMerged::Unplayable);
        }
        if !self.store.linker.link(&alias.bin, &canonical.bin, Likeness::Equivalent { plays_alike }) {
            return Err(NotMerged::Absent);
        }
        tracing::info!(path = alias.bin.path(), kept = canonical.bin.path(), because = %merit, "merged two copies");
        Ok(())
    }
}

impl ComparedCopy {
    /// A layer speaks for its original, in the format `own`, only if it has the other copy's full size
    /// and has not been mixed down.
    fn is_enough(&self, own: &VideoFormat, other: &VideoFormat) -> bool {
        self.rendition.is_none_or(|layer| {
            layer.height >= other.height && own.audio.as_ref().is_none_or(|audio| audio.channels <= 2)
        })
    }

    /// `base` is too coarse to tell an edit by. Blocks.
    fn of(store: &Store, bin: &Bin) -> Option<ComparedCopy> {
        let layer = [Layer::Org, Layer::Mid].into_iter().find(|&layer| bin.has_whole(layer))?;
        let blob = bin.layer(layer)?;
        let extent =
            Extent { path: store.checker.checked_path(bin, &blob, 0..blob.len)?, offset: 0, len: blob.len };
        Some(ComparedCopy { layer, rendition: bin.rendition_of(&blob), blob, extent })
    }
}
