//! What is resident of a title, here and at near peers, and which of its segments should get layers.

use std::sync::Arc;

use super::manifest::{Manifest, MediaTrack, Rung};
use super::registry::PlaylistRegistry;
use crate::cache::Peers;
use crate::config::Settings;
use crate::policy::{Layer, PerLayer};
use crate::request::{MediaSegment, RequestContext};
use crate::store::{Lookup, Store};

/// How much of a stream can be played without the origin, near peers included.
#[derive(Default)]
pub struct Coverage {
    pub segments: usize,
    /// Segments that have the layer, or the original to make it from.
    pub playable: PerLayer<usize>,
    /// Segments whose original was evicted.
    pub degraded: usize,
}

impl Coverage {
    /// In thousandths, so that renditions cut differently compare.
    pub fn share(&self, layer: Layer) -> usize {
        (1000 * self.playable[layer]).checked_div(self.segments).unwrap_or(0)
    }
}

/// Whether a rendition is no larger than `layer` would be.
pub fn is_as_small(settings: &Settings, rung: &Rung, layer: Layer) -> bool {
    let limit = if layer == Layer::Base { settings.base_height.0 } else { settings.mid_height.0 };
    rung.variant.height.is_some_and(|height| height <= limit)
}

/// The other renditions that are as small as `layer` and go with the same sound.
pub fn small_siblings<'a>(
    settings: &'a Settings,
    master: &'a Manifest,
    of: &'a Manifest,
    layer: Layer,
) -> impl Iterator<Item = &'a Rung> {
    let own = master.ladder.iter().find(|rung| rung.playlist.id == of.id);
    master.ladder.iter().filter(move |rung| {
        let same_sound =
            own.is_some_and(|own| own.variant.audio_group.is_some() == rung.variant.audio_group.is_some());
        same_sound && rung.playlist.id != of.id && is_as_small(settings, rung, layer)
    })
}

pub struct TitleInventory {
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub registry: Arc<PlaylistRegistry>,
}

impl TitleInventory {
    pub fn coverage(&self, ctx: &RequestContext, stream: &Manifest) -> Coverage {
        let near = self.peers.near(ctx);
        let is_near = |id, layer| !self.peers.candidates(ctx, id, &[layer], near).is_empty();
        let mut coverage = Coverage::default();
        for segment in stream.segments() {
            let account = self.store.bins.account(segment.id);
            let original = self.has_original(segment) || is_near(segment.media.resource.id, Layer::Org);
            coverage.segments += 1;
            coverage.degraded += usize::from(self.store.bins.account(segment.media.resource.id).degraded);
            for layer in Layer::BEST_FIRST {
                coverage.playable[layer] +=
                    usize::from(original || account.held[layer].is_whole() || is_near(segment.id, layer));
            }
        }
        coverage
    }

    pub fn has_original(&self, segment: &MediaSegment) -> bool {
        let file = segment.media.resource.id;
        let span_is_here = |span| match self.store.bins.lookup(file) {
            Lookup::Open(bin) => bin.layer(Layer::Org).is_some_and(|blob| blob.has_all(span)),
            _ => false,
        };
        self.store.bins.account(file).held[Layer::Org].is_whole()
            || segment.media.span.as_ref().is_some_and(span_is_here)
    }

    /// Whether to make a segment's layers unasked. Live ones leave too soon, and the origin's own
    /// small renditions serve as layers for nothing.
    pub fn merits_layers(&self, ctx: &RequestContext, stream: &Manifest, at: usize) -> bool {
        let settings = &ctx.settings;
        let covered = self.registry.rung_of(stream, |master, rung| {
            let mut siblings = small_siblings(settings, master, stream, Layer::Mid)
                .filter_map(|rung| self.registry.stream(rung.playlist.id));
            !rung.variant.has_video
                || is_as_small(settings, rung, Layer::Mid)
                || siblings.any(|sibling| {
                    sibling.segments().nth(at).is_some_and(|segment| self.has_original(segment))
                })
        });
        // A master playlist names renditions of sound and subtitles outside its ladder.
        let alternative = covered.is_none() && self.registry.place(stream.id).is_some();
        settings.layers_enabled
            && stream.layerable
            && stream.live.is_none()
            && covered != Some(true)
            && !alternative
    }

    /// Whether the ladder of a media playlist has another rendition that can stand in for `mid`.
    pub fn has_small_rung(&self, ctx: &RequestContext, stream: &Manifest) -> bool {
        self.registry.rung_of(stream, |master, _| {
            small_siblings(&ctx.settings, master, stream, Layer::Mid).next().is_some()
        }) == Some(true)
    }

    /// The highest bit/s among the segments that have `layer`.
    pub async fn peak_rate(&self, track: &MediaTrack, layer: Layer) -> f64 {
        // Room on disk is known without opening a bin, but is rounded up. So it only says which to open.
        let mut held: Vec<_> = track
            .segments
            .iter()
            .zip(&track.seconds)
            .filter(|(_, seconds)| **seconds > 0.0)
            .map(|(segment, &seconds)| {
                (self.store.bins.account(segment.id).held[layer].bytes as f32 / seconds, segment.id, seconds)
            })
            .collect();
        held.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut peak = 0.0;
        for (at_most, id, seconds) in held {
            if at_most <= peak {
                break;
            }
            let blob = self.store.loader.get(id).await.and_then(|bin| bin.layer(layer));
            peak = blob.map_or(0.0, |blob| blob.len as f32 / seconds).max(peak);
        }
        f64::from(peak) * 8.0
    }
}
