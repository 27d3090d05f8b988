//! What is resident of a title, here and at near peers, and which of its renditions should get layers.

use std::sync::Arc;

use super::ladder::Rung;
use super::manifest::{Manifest, MediaTrack};
use super::registry::PlaylistRegistry;
use crate::cache::Peers;
use crate::config::Settings;
use crate::http::playlist::{Content, Label, Medium};
use crate::policy::{BinId, Layer, PerLayer};
use crate::request::{MediaRange, RequestContext};
use crate::store::{Lookup, Store};

/// How much of a track can be played without the origin, near peers included.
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
pub fn is_as_small(settings: &Settings, label: &Label, layer: Layer) -> bool {
    let limit = if layer == Layer::Base { settings.base_height.0 } else { settings.mid_height.0 };
    label.height.is_some_and(|height| height <= limit)
}

pub struct TitleInventory {
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
    pub registry: Arc<PlaylistRegistry>,
}

impl TitleInventory {
    pub fn is_near(&self, ctx: &RequestContext, id: BinId, layer: Layer) -> bool {
        self.peers.cluster.is_some()
            && !self.peers.candidates(ctx, id, &[layer], self.peers.near(ctx)).is_empty()
    }

    /// Whether a layer is whole here or at a near peer.
    fn has(&self, ctx: &RequestContext, id: BinId, layer: Layer) -> bool {
        self.store.bins.account(id).held[layer].is_whole() || self.is_near(ctx, id, layer)
    }

    fn has_range(&self, ctx: &RequestContext, range: &MediaRange) -> bool {
        self.has_original(range) || self.is_near(ctx, range.resource.id, Layer::Org)
    }

    pub fn coverage(&self, ctx: &RequestContext, track: Option<&MediaTrack>) -> Coverage {
        let mut coverage = Coverage::default();
        for segment in track.iter().flat_map(|track| &track.segments) {
            let original = self.has_range(ctx, &segment.media);
            coverage.segments += 1;
            coverage.degraded += usize::from(self.store.bins.account(segment.media.resource.id).degraded);
            for layer in Layer::BEST_FIRST {
                coverage.playable[layer] += usize::from(original || self.has(ctx, segment.id, layer));
            }
        }
        coverage
    }

    /// The best layer in which all of a rendition's media is here or at near peers.
    pub fn whole_layer(&self, ctx: &RequestContext, rung: &Rung) -> Option<Layer> {
        let Some(track) = rung.track() else {
            return rung.file().filter(|file| self.has(ctx, file.id, Layer::Org)).map(|_| Layer::Org);
        };
        let is_whole = |&layer: &Layer| match layer {
            Layer::Org => track.segments.iter().all(|segment| {
                segment
                    .init
                    .as_deref()
                    .into_iter()
                    .chain([&segment.media])
                    .all(|range| self.has_range(ctx, range))
            }),
            _ => track.layerable && track.segments.iter().all(|each| self.has(ctx, each.id, layer)),
        };
        Layer::BEST_FIRST
            .into_iter()
            .find(is_whole)
            .filter(|_| track.is_all_here && !track.segments.is_empty())
    }

    /// Whether a rendition's playlist and keys, which the origin could otherwise give, are here or at near peers.
    pub fn has_playlist_and_keys(&self, ctx: &RequestContext, rung: &Rung) -> bool {
        rung.keys().is_some_and(|keys| {
            keys.iter().chain(rung.listed.playlist()).all(|resource| self.has(ctx, resource.id, Layer::Org))
        })
    }

    pub fn has_original(&self, range: &MediaRange) -> bool {
        let file = range.resource.id;
        let span_is_here = |span| match self.store.bins.lookup(file) {
            Lookup::Open(bin) => bin.layer(Layer::Org).is_some_and(|blob| blob.has_all(span)),
            _ => false,
        };
        self.store.bins.account(file).held[Layer::Org].is_whole()
            || range.span.as_ref().is_some_and(span_is_here)
    }

    /// Whether to make a track's layers unasked. Live segments leave too soon, and the origin's own small renditions
    /// serve as layers for no CPU. So only the lowest of a ladder gets any, and only if it is alone or large.
    pub fn merits_layers(&self, settings: &Settings, stream: &Manifest, track: usize) -> bool {
        if !settings.layers_enabled || stream.live.is_some() || !stream.tracks[track].layerable {
            return false;
        }
        let master = self.registry.master_of(stream);
        let root = master.as_deref().unwrap_or(stream);
        let place = root.renditions.iter().position(|listed| match listed.content {
            Content::Track(own) => own == track,
            _ => listed.playlist().is_some_and(|link| link.id == stream.id),
        });
        place.is_some_and(|place| {
            let own = root.traits[place];
            let videos = root
                .traits
                .iter()
                .filter(|other| (other.period, other.medium) == (own.period, Medium::Video));
            own.medium == Medium::Video
                && videos.clone().all(|other| (other.set, other.bandwidth) >= (own.set, own.bandwidth))
                && (videos.count() == 1 || root.renditions[place].label.height > Some(settings.mid_height.0))
        })
    }

    /// The bit/s of the origin's segments, going by those whose size is known.
    pub fn mean_rate(&self, track: &MediaTrack) -> f64 {
        let sizes =
            track.segments.iter().zip(&track.seconds).map(|(segment, &seconds)| match &segment.media.span {
                Some(span) => (span.end - span.start, seconds),
                None => (self.store.bins.account(segment.id).held[Layer::Org].whole_bytes, seconds),
            });
        let (bytes, seconds) =
            sizes.filter(|(bytes, _)| *bytes > 0).fold((0, 0.0), |a, b| (a.0 + b.0, a.1 + b.1));
        8.0 * bytes as f64 / f64::from(seconds).max(1e-3)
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
