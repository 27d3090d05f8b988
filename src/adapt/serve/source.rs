//! What a live encode could be made from, and feeding its worker from there.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;

use super::fitting::Fitting;
use crate::adapt::fit::StoredLayer;
use crate::analysis::Size;
use crate::cache::{Cache, CacheStatus, CachedResponse};
use crate::http::Body;
use crate::http::range::Wanted;
use crate::media::{Failure, LiveSession, SourceInfo, Supplier};
use crate::policy::Layer;
use crate::request::{RequestContext, ServeError};
use crate::store::{Access, Blob, Container};
use crate::upstream::Priority;

pub struct Sources {
    /// The best first, and never empty.
    pub stored: Vec<StoredLayer>,
    pub seconds: f64,
    /// The worker that had to be asked, which can go on to encode that layer.
    pub opened: Option<(Layer, LiveSession<LayerSupplier>)>,
}

/// Reads a layer as a viewer would, so that it is checked, and fetched if need be.
pub struct LayerSupplier {
    cache: Arc<Cache>,
    ctx: Arc<RequestContext>,
    found: CachedResponse,
    blob: Arc<Blob>,
    /// Where the last read ended, with the bytes in hand and the rest.
    place: Option<(u64, Bytes, Body)>,
}

impl Supplier for LayerSupplier {
    async fn read(&mut self, span: Range<u64>) -> io::Result<Vec<u8>> {
        let (span, len) = (span.start.min(self.blob.len)..span.end.min(self.blob.len), self.blob.len);
        let (_, mut in_hand, mut rest) =
            self.place.take().filter(|(at, ..)| *at == span.start).unwrap_or_else(|| {
                let body =
                    self.cache.read(&self.ctx, &self.found, &self.blob, span.start..len, Access::Copied);
                (span.start, Bytes::new(), body)
            });
        let wanted = span.end.saturating_sub(span.start) as usize;
        let mut bytes = Vec::with_capacity(wanted);
        while bytes.len() < wanted {
            if !in_hand.has_remaining() {
                in_hand = rest.try_next().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            }
            bytes.extend_from_slice(&in_hand.split_to(in_hand.len().min(wanted - bytes.len())));
        }
        self.place = Some((span.end, in_hand, rest));
        Ok(bytes)
    }
}

pub async fn open_worker(
    fit: &Fitting<'_>,
    layer: Layer,
) -> Result<(LiveSession<LayerSupplier>, SourceInfo), Failure> {
    let Fitting { store, cache, ctx, found, .. } = *fit;
    let blob =
        if layer == Layer::Org { Some(store.bins.original(&found.bin)) } else { found.bin.layer(layer) };
    let blob = blob.ok_or_else(|| Failure::Worker("the layer has just been shed".to_owned()))?;
    let feed = LayerSupplier {
        cache: cache.clone(),
        ctx: ctx.about(ctx.resource.clone(), Wanted::Whole, Priority::default()),
        found: CachedResponse {
            fetch: found.fetch.clone(),
            ..CachedResponse::new(found.bin.clone(), CacheStatus::Hit)
        },
        blob: blob.clone(),
        place: None,
    };
    LiveSession::open(feed, blob.len, ctx.settings.layers_memory.0).await
}

/// `None` for a file that cannot be decoded.
pub async fn survey(fit: &Fitting<'_>) -> Result<Option<Sources>, ServeError> {
    let Fitting { store, capacity, ctx, found: CachedResponse { bin, .. }, .. } = *fit;
    let derived = Layer::DERIVED.into_iter().filter_map(|layer| Some((layer, bin.made(layer)?)));
    let derived: Vec<_> = derived
        .filter(|(layer, (_, rendition))| {
            rendition.container == Container::Mp4 && *layer >= ctx.settings.layers_floor
        })
        .collect();
    // A subscriber's stream is made from the original, wherever that is.
    let has_original = bin.has_whole(Layer::Org) || derived.is_empty() || ctx.viewer.gets_original;
    let known = || {
        let notes = bin.notes();
        (notes.format.clone(), notes.seconds, notes.no_summary.is_some())
    };
    let is_unknown = |(format, seconds, _): &(Option<_>, Option<_>, _)| {
        seconds.is_none() || (has_original && format.is_none())
    };
    // Another request may find it out while this one waits for its turn.
    let _turn = if is_unknown(&known()) { Some(capacity.survey_turn(bin.id).await) } else { None };
    let needs_worker = is_unknown(&known());
    let (mut format, mut seconds, is_undecodable) = known();
    let mut opened = None;
    if is_undecodable {
        return Ok(None);
    }
    if needs_worker {
        let _permit = capacity.transcoder.permit_encode(ctx, bin.id)?;
        let layer = derived.first().filter(|_| !has_original).map_or(Layer::Org, |(layer, _)| *layer);
        let (live, facts) = match open_worker(fit, layer).await {
            Ok(opened) => opened,
            Err(Failure::Unusable(reason)) if layer == Layer::Org => {
                store.bins.edit_notes(bin, |notes| notes.no_summary = Some(reason));
                return Ok(None);
            }
            Err(error) => {
                tracing::warn!(%error, path = bin.path(), "cannot look into a video");
                return Ok(None);
            }
        };
        (format, seconds, opened) =
            ((layer == Layer::Org).then_some(facts.format).or(format), facts.seconds, Some((layer, live)));
        store.bins.edit_notes(bin, |notes| (notes.format, notes.seconds) = (format.clone(), seconds));
    }
    // A stream of unknown length is taken to be too rich for any link.
    let rate = |len: u64| len as f64 * 8.0 / seconds.unwrap_or(1.0).max(0.1);
    let size = |width: u32, height: u32| Size { width: width as usize, height: height as usize };
    let original = format.filter(|_| has_original).map(|format| StoredLayer {
        layer: Layer::Org,
        size: size(format.width, format.height),
        bit_rate: rate(bin.len()),
        plays: fit.viewing.plays(&format),
    });
    let others = derived.iter().map(|(layer, (blob, rendition))| StoredLayer {
        layer: *layer,
        size: size(rendition.width, rendition.height),
        bit_rate: rate(blob.len),
        plays: fit.viewing.plays_layers(),
    });
    Ok(Some(Sources {
        stored: original.into_iter().chain(others).collect(),
        seconds: seconds.unwrap_or(f64::INFINITY),
        opened,
    }))
}
