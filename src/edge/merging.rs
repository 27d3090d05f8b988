//! Merging copies of one video that differ in their encoding.

use std::sync::Arc;

use http::StatusCode;
use tokio::sync::watch;

use super::Edge;
use crate::analysis::fingerprint::Choice;
use crate::config::{Route, Settings};
use crate::media::{self, Comparison, Extent, Failure, Limits, Pause};
use crate::policy::Layer;
use crate::store::{Bin, Blob, Likeness, Printed, Store};
use crate::system::{off_loop, spawn};

/// Each costs two decodes, and a film in many languages has a candidate for each.
const MOST_COMPARISONS: usize = 4;

/// Why two candidates were not merged.
#[derive(Debug, thiserror::Error)]
enum Apart {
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
struct Evidence {
    layer: Layer,
    blob: Arc<Blob>,
    extent: Extent,
}

fn route_of<'a>(settings: &'a Settings, bin: &Bin) -> Option<&'a Arc<Route>> {
    let key = &bin.description.key;
    let (host, target) = key.split_at(key.find('/')?);
    settings.routes.find(host, target).filter(|route| route.host == host)
}

/// Whether the settings and the origins let `host` answer for `guest`, if they are one video.
fn may_stand_in(settings: &Settings, host: &Bin, guest: &Bin) -> bool {
    let is_guarded = |bin: &Bin| bin.head().provenance.signed || bin.head().provenance.had_credentials;
    let routes = route_of(settings, host).zip(route_of(settings, guest));
    settings.dedupe_enabled
        && routes.is_some_and(|(ours, theirs)| settings.dedupe_groups.unite(ours, theirs))
        && (is_guarded(guest) || !is_guarded(host))
}

impl Edge {
    /// Files a new fingerprint, and has the video compared with any that are like it. Blocks.
    pub(super) fn look_for_copies(self: &Arc<Self>, new: Printed) {
        if new.print.bar().is_some() {
            return;
        }
        let settings = self.settings();
        let mut others = self.store.file_print(&new);
        others.retain(|other| {
            may_stand_in(&settings, &other.bin, &new.bin) || may_stand_in(&settings, &new.bin, &other.bin)
        });
        others.truncate(MOST_COMPARISONS);
        if !others.is_empty() {
            spawn(self.clone().merge_with_any(new, others));
        }
    }

    /// Ends a guest's stay on another encoding, if that is no longer allowed.
    pub(super) fn review_tie(&self, settings: &Settings, bin: &Bin) {
        let stand_in = bin.host().filter(|host| host.likeness != Likeness::Identical);
        if stand_in.is_some_and(|host| !may_stand_in(settings, &host.bin, bin)) {
            self.store.unlink(bin);
        }
    }

    /// A new copy that is the best may take in several. Runs in the layers' background lane.
    async fn merge_with_any(self: Arc<Self>, new: Printed, others: Vec<Printed>) {
        let _lane = self.layering.background_lane().await;
        let ((pause, paused), (_never, hurried)) = (watch::channel(false), watch::channel(false));
        let merge_each = async {
            for other in others {
                let paths = [&new, &other].map(|copy| copy.bin.path().to_owned());
                if let Err(reason) = self.merge([other, new.clone()], Pause::new(paused.clone())).await {
                    tracing::info!(path = paths[0], like = paths[1], %reason, "kept two videos apart");
                }
                if new.bin.host().is_some() {
                    break;
                }
            }
        };
        tokio::select! {
            () = merge_each => {}
            never = self.layering.pause_under_strain(hurried, pause) => match never {},
        }
    }

    /// Of equals, the first is kept.
    async fn merge(self: &Arc<Self>, mut pair: [Printed; 2], pause: Pause) -> Result<(), Apart> {
        if !pair.iter().all(|copy| self.stands_alone(&copy.bin)) {
            return Err(Apart::Absent);
        }
        let _busy = pair.each_ref().map(|copy| copy.bin.busy());
        let (store, bins) = (self.store.clone(), pair.each_ref().map(|copy| copy.bin.clone()));
        let gather = move || Some([Evidence::of(&store, &bins[0])?, Evidence::of(&store, &bins[1])?]);
        let evidence = off_loop(gather).await.ok_or(Apart::Absent)?;

        let settings = self.settings();
        let limits = Limits { deadline: settings.layers_deadline.0, memory: settings.layers_memory.0 };
        let files = evidence.each_ref().map(|evidence| evidence.extent.clone());
        let Comparison { fingerprints, differences } = media::compare(&files, limits, pause).await?;
        if let Some(difference) = differences.first() {
            return Err(Apart::Different(difference.to_string()));
        }
        for ((copy, evidence), fresh) in pair.iter_mut().zip(&evidence).zip(fingerprints) {
            // The worker read it by its path, where another version may since have come.
            copy.bin.owner_of(&evidence.blob).ok_or(Apart::Absent)?;
            if evidence.layer == Layer::Org {
                copy.print.quality = fresh.quality;
            }
        }
        let edge = self.clone();
        off_loop(move || edge.keep_the_better(&pair)).await
    }

    /// Whether it is a whole file's one representation, which may be replaced, and no guest.
    fn stands_alone(&self, bin: &Bin) -> bool {
        let head = bin.head();
        let is_variant = bin.description.key.contains('#');
        let is_replaceable =
            head.status == StatusCode::OK && !head.directives.no_transform && !self.is_in_playlist(bin);
        is_replaceable && !is_variant && !bin.is_retired() && bin.host().is_none()
    }

    /// Blocks.
    fn keep_the_better(&self, pair: &[Printed; 2]) -> Result<(), Apart> {
        let Choice { keeper, merit } =
            Choice::between(&pair[0].print, &pair[1].print).ok_or(Apart::Unranked)?;
        let (host, guest, settings) = (&pair[keeper], &pair[1 - keeper], self.settings());
        let mut movers = self.store.guests_of(&guest.bin).into_iter().chain([guest.bin.clone()]);
        if !movers.all(|mover| may_stand_in(&settings, &host.bin, &mover)) {
            return Err(Apart::Forbidden);
        }
        let plays_alike = host.print.format.plays_wherever(&guest.print.format);
        if !plays_alike && !host.bin.has_whole(Layer::Mid) {
            return Err(Apart::Unplayable);
        }
        if !self.store.link(&guest.bin, &host.bin, Likeness::Equivalent { plays_alike }) {
            return Err(Apart::Absent);
        }
        tracing::info!(path = guest.bin.path(), kept = host.bin.path(), because = %merit, "merged two copies");
        Ok(())
    }
}

impl Evidence {
    /// `base` is too coarse to tell an edit by. Blocks.
    fn of(store: &Store, bin: &Bin) -> Option<Evidence> {
        let layer = [Layer::Org, Layer::Mid].into_iter().find(|&layer| bin.has_whole(layer))?;
        let blob = bin.layer(layer)?;
        let extent = Extent { path: store.checked_path(bin, &blob, 0..blob.len)?, offset: 0, len: blob.len };
        Some(Evidence { layer, blob, extent })
    }
}
