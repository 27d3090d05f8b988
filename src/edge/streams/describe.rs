//! What a master playlist says of a rendition that is served in a layer.

use std::sync::Arc;

use super::announce::LIVE_EDGE;
use super::load::LoadResult;
use super::part::LayerLookup;
use super::stream::{MediaTrack, Rendition};
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::find::Recency;
use crate::http::playlist::hls::Encoding;
use crate::http::range::Wanted;
use crate::policy::Layer;
use crate::upstream::RateLimits;

/// In bit/s: the most that is allowed for sound that comes in a rendition of its own.
const MOST_AUDIO: f64 = 320e3;

impl Edge {
    /// Has the first segment's layer made, which the player would ask for next, and goes by that and any others.
    /// `None` if there is none, so that the origin's segments will be served.
    pub(super) async fn encoding_of(
        self: &Arc<Self>,
        ctx: &RequestContext,
        rung: &Rendition,
        layer: Layer,
    ) -> Option<Encoding> {
        let about = |resource| ctx.about(resource, Wanted::Whole, RateLimits::default());
        let Ok(LoadResult::Playlist(loaded)) =
            self.load_playlist(&about(rung.playlist.clone()), Recency::Usual, None).await
        else {
            return None;
        };
        let track = loaded.stream.tracks.first().filter(|_| loaded.stream.layerable)?;
        let start =
            if loaded.stream.live.is_some() { track.segments.len().saturating_sub(LIVE_EDGE) } else { 0 };
        let start = track.segments.get(start)?;
        let Ok(LayerLookup::Bin(found)) =
            self.first_picture(&about(start.media.resource.clone()), start, layer, Recency::Usual).await
        else {
            return None;
        };
        let (blob, rendition) = found.bin.made(layer).filter(|(_, rendition)| rendition.width > 0)?;

        let (stated, peak) = (rung.variant.bandwidth as f64, self.peak_rate(track, layer).await);
        let audio = match rung.variant.audio_group {
            Some(_) => (stated - self.peak_rate(track, Layer::Org).await).clamp(0.0, MOST_AUDIO),
            None => 0.0,
        };
        // Segments that are still to be made are taken to shrink as the first did.
        let is_made =
            track.segments.iter().all(|segment| self.store.account(segment.id).held[layer].is_whole());
        let unmade =
            if is_made { 0.0 } else { (stated - audio) * blob.len as f64 / found.bin.len().max(1) as f64 };
        let bandwidth = (peak.max(unmade) + audio).ceil() as u64;
        Some(Encoding {
            profile_level: rendition.profile_level,
            width: rendition.width,
            height: rendition.height,
            bandwidth,
        })
    }

    /// The highest bit/s among the segments that have `layer`.
    async fn peak_rate(&self, track: &MediaTrack, layer: Layer) -> f64 {
        // Room on disk is known without opening a bin, but is rounded up. So it only says which to open.
        let mut held: Vec<_> = track
            .segments
            .iter()
            .zip(&track.seconds)
            .filter(|(_, seconds)| **seconds > 0.0)
            .map(|(segment, &seconds)| {
                (self.store.account(segment.id).held[layer].bytes as f32 / seconds, segment.id, seconds)
            })
            .collect();
        held.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut peak = 0.0;
        for (at_most, id, seconds) in held {
            if at_most <= peak {
                break;
            }
            let blob = self.store.get(id).await.and_then(|bin| bin.layer(layer));
            peak = blob.map_or(0.0, |blob| blob.len as f32 / seconds).max(peak);
        }
        f64::from(peak) * 8.0
    }
}
