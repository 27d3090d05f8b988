//! Serving a layer of one segment, which is borrowed or made when it is first needed.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;

use super::lookahead::{Lookahead, MOST_EARLIER};
use super::manifest::Manifest;
use super::registry::PlaylistRegistry;
use crate::cache::{
    Cache, CacheStatus, CachedResponse, FillError, LookupResult, Occasion, Playbacks, Recency, occasion_of,
};
use crate::http::playlist::Encoding;
use crate::http::range::{self, Wanted};
use crate::http::{Response, headers, text_response};
use crate::policy::Layer;
use crate::request::{MediaSegment, RequestContext, RequestedVariant, SegmentRequest};
use crate::store::{Bin, Blob, Container, Lookup, RenditionInfo, Store};
use crate::transcode::{TRIES, TranscodeQueue, is_makeable};
use crate::upstream::{OriginError, Priority};

/// The most of an original that is read into memory to stand in for a layer.
const MAX_STAND_IN: usize = 64 << 20;

/// How many segments at a stream's start may lack a picture.
const MOST_WITHOUT_PICTURE: usize = 16;

/// In bit/s: the most that is allowed for sound that comes in a rendition of its own.
const MOST_AUDIO: f64 = 320e3;

enum LayerLookup {
    /// It may still lack the layer.
    Bin(CachedResponse),
    /// The origin's answer, which is an error.
    Refused(Response),
    /// It may not be stored, or not be changed.
    Untouchable,
}

pub struct SegmentLayers {
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub playbacks: Arc<Playbacks>,
    pub queue: Arc<TranscodeQueue>,
    pub registry: Arc<PlaylistRegistry>,
    pub lookahead: Arc<Lookahead>,
}

impl SegmentLayers {
    pub async fn serve_part(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        layer: Layer,
        part: &SegmentRequest,
        recency: Recency,
    ) -> Result<Response, OriginError> {
        let segment = &part.segment;
        if part.init_only {
            return match self.first_picture(ctx, segment, layer, recency).await? {
                LayerLookup::Bin(found) => match bytes_of(part, &found.bin, layer) {
                    Some((blob, span)) => self.cache.send_layer(ctx, &found, &blob, span).await,
                    None => self.serve_source(ctx, part).await,
                },
                LayerLookup::Refused(response) => Ok(response),
                LayerLookup::Untouchable => self.serve_source(ctx, part).await,
            };
        }
        self.playbacks.visit(ctx, segment.id, |assigned| assigned);
        let found = match self.obtain_layer(ctx, segment, layer, recency).await? {
            LayerLookup::Bin(found) => found,
            LayerLookup::Refused(response) => return Ok(response),
            LayerLookup::Untouchable => return self.serve_source(ctx, part).await,
        };
        match bytes_of(part, &found.bin, layer) {
            Some((blob, span)) => self.cache.send_layer(ctx, &found, &blob, span).await,
            // Under the layer's init segment, the original's media would be noise.
            None if segment.init.is_some() && self.has_own_init(ctx, segment, &found.bin, layer) => {
                Ok(text_response(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "this segment's layer cannot be made just now",
                ))
            }
            None => self.serve_source(ctx, part).await,
        }
    }

    /// Has the first segment's layer made, which the player would ask for next, and goes by that and any others.
    /// `None` if there is none, so that the origin's segments will be served. The `stated` bit/s of an HLS variant
    /// include those of any audio that it has apart.
    pub async fn encoding_of(
        self: &Arc<Self>,
        ctx: &RequestContext,
        (stream, place): (&Manifest, usize),
        layer: Layer,
        stated: u64,
        has_audio_apart: bool,
    ) -> Option<Encoding> {
        let track = stream.tracks.get(place).filter(|track| track.layerable)?;
        let start = track.segments.get(stream.start_of(place))?;
        let ctx = ctx.about(start.media.resource.clone(), Wanted::Whole, Priority::default());
        let Ok(LayerLookup::Bin(found)) = self.first_picture(&ctx, start, layer, Recency::Usual).await else {
            return None;
        };
        let (blob, rendition) = found.bin.made(layer).filter(|(_, rendition)| rendition.width > 0)?;

        let (inventory, stated) = (&self.lookahead.inventory, stated as f64);
        let audio = match has_audio_apart {
            true => (stated - inventory.peak_rate(track, Layer::Org).await).clamp(0.0, MOST_AUDIO),
            false => 0.0,
        };
        // Segments that are still to be made are taken to shrink as the first did.
        let is_made =
            track.segments.iter().all(|segment| self.store.bins.account(segment.id).held[layer].is_whole());
        let unmade =
            if is_made { 0.0 } else { (stated - audio) * blob.len as f64 / found.bin.len().max(1) as f64 };
        let bandwidth = (inventory.peak_rate(track, layer).await.max(unmade) + audio).ceil() as u64;
        let RenditionInfo { profile_level, width, height, .. } = rendition;
        Some(Encoding { profile_level, width, height, bandwidth })
    }

    /// The first segment from `start` on whose layer has a picture. A stream may begin with a gap, or with
    /// sound alone.
    async fn first_picture(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        start: &MediaSegment,
        layer: Layer,
        recency: Recency,
    ) -> Result<LayerLookup, OriginError> {
        let place = self.registry.place(start.id);
        let following = place.as_ref().and_then(|place| place.around()?.1.get(1..)).unwrap_or_default();
        let init_of = |segment: &MediaSegment| segment.init.as_ref().map(|init| init.id());
        let mut obtained = self.obtain_layer(ctx, start, layer, recency).await?;
        for next in
            following.iter().take(MOST_WITHOUT_PICTURE).take_while(|next| init_of(next) == init_of(start))
        {
            let has_none = match &obtained {
                LayerLookup::Bin(found) if found.bin.notes().left_out.contains_key(&layer) => true,
                LayerLookup::Bin(found) => {
                    found.bin.made(layer).is_some_and(|(_, rendition)| rendition.width == 0)
                }
                LayerLookup::Refused(response) => {
                    matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::GONE)
                }
                LayerLookup::Untouchable => false,
            };
            if !has_none {
                break;
            }
            let inner = ctx.about(next.media.resource.clone(), Wanted::Whole, Priority::default());
            obtained = self.obtain_layer(&inner, next, layer, recency).await?;
        }
        Ok(obtained)
    }

    /// The segment's bin, with its layer borrowed or made if it can be.
    async fn obtain_layer(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        segment: &MediaSegment,
        layer: Layer,
        recency: Recency,
    ) -> Result<LayerLookup, OriginError> {
        let mut found = match self.find_part(ctx, segment, layer, recency).await? {
            LookupResult::Bin(found)
                if found.head.status == StatusCode::OK && !found.head.directives.no_transform =>
            {
                found
            }
            LookupResult::Bin(found)
                if matches!(found.head.status, StatusCode::NOT_FOUND | StatusCode::GONE) =>
            {
                return Ok(LayerLookup::Refused(text_response(
                    found.head.status,
                    "the origin does not have this segment",
                )));
            }
            LookupResult::Response(response) if !response.status().is_success() => {
                return Ok(LayerLookup::Refused(response));
            }
            _ => return Ok(LayerLookup::Untouchable),
        };
        self.lookahead.go_on_from(ctx, segment.id, Some(layer));
        let has_layer =
            |bin: &Bin| bin.made(layer).is_some_and(|(_, rendition)| rendition.container != Container::Mp4);
        if !has_layer(&found.bin) && self.cache.borrower.copy_layer(ctx, &found.bin, layer).await {
            found.cache_status = CacheStatus::Borrowed { collapsed: false };
        }
        if has_layer(&found.bin) || !ctx.settings.layers_enabled || !is_makeable(&found.bin, layer, 2 * TRIES)
        {
            return Ok(LayerLookup::Bin(found));
        }
        // Only decoding tells how far back the last key frame lies.
        for reach in [0, 1, 2, 4, 8, MOST_EARLIER] {
            match self.lookahead.gather_segment(ctx, segment, reach, &Priority::default()).await {
                Ok(job) => {
                    found.bin = job.target.clone();
                    self.queue.run_now(job).await;
                }
                Err(FillError::Origin(error)) => return Err(error),
                Err(FillError::Unstorable) => return Ok(LayerLookup::Untouchable),
                Err(FillError::NoRoom) => break,
            }
            if has_layer(&found.bin) || !found.bin.notes().needs_earlier {
                break;
            }
        }
        Ok(LayerLookup::Bin(found))
    }

    /// Whether the stream's init segment was, as far as can be told, a layer's. `bin` is the segment's.
    fn has_own_init(&self, ctx: &RequestContext, segment: &MediaSegment, bin: &Bin, layer: Layer) -> bool {
        let has_layer = |other: &MediaSegment| self.store.bins.account(other.id).held[layer].is_resident();
        match self.registry.place(segment.id) {
            Some(place) => place
                .track()
                .into_iter()
                .flat_map(|track| &track.segments)
                .take(MOST_WITHOUT_PICTURE)
                .any(has_layer),
            None => ctx.settings.layers_enabled && is_makeable(bin, layer, 2 * TRIES),
        }
    }

    /// The current bin that has, or is to get, the segment's layers.
    async fn find_part(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        segment: &MediaSegment,
        layer: Layer,
        recency: Recency,
    ) -> Result<LookupResult, OriginError> {
        let media = &segment.media;
        let mut inner = ctx.about(media.resource.clone(), media.wanted(), Priority::default());
        if let Some(inner) = Arc::get_mut(&mut inner).filter(|_| media.span.is_none()) {
            // A peer that has only this layer can give the head too.
            inner.variant = RequestedVariant::Layer(layer);
        }
        let Some(span) = &media.span else { return self.cache.find(&inner, recency).await };
        // A span's layers outlive its file's bin, and then answer for themselves.
        let stored = self.store.loader.get(segment.id).await.filter(|bin| bin.layer(layer).is_some());
        // While the file's bin is here, it has the latest word on who may have them.
        let is_orphan = matches!(self.store.bins.lookup(media.resource.id), Lookup::Absent);
        let allowed = async |occasion| {
            self.cache.find_stored(&inner, stored.clone().filter(|_| is_orphan)?, occasion, recency).await
        };
        if let Some(result) = allowed(Occasion::Stored).await {
            return result;
        }
        match self.cache.find(&inner, recency).await {
            Ok(LookupResult::Bin(file)) if file.head.status == StatusCode::OK => {
                Ok(LookupResult::Bin(CachedResponse {
                    bin: self.lookahead.span_bin(&file.bin, segment.id, span).await,
                    ..file
                }))
            }
            Err(error) => allowed(occasion_of(&error)).await.unwrap_or(Err(error)),
            result => result,
        }
    }

    /// The original's bytes in the place of a layer that cannot be had, so that the stream plays.
    async fn serve_source(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        part: &SegmentRequest,
    ) -> Result<Response, OriginError> {
        let piece = part.segment.init.as_deref().filter(|_| part.init_only).unwrap_or(&part.segment.media);
        let inner = ctx.about(piece.resource.clone(), piece.wanted(), Priority::default());
        let too_large = || OriginError::Broken("a segment is too large".to_owned());
        let (mut fields, bytes) = match self.cache.find(&inner, Recency::Usual).await? {
            LookupResult::Bin(found) if found.head.status == StatusCode::OK => {
                let span = Some(inner.wanted.within(found.bin.len()))
                    .filter(|span| span.end - span.start <= MAX_STAND_IN as u64);
                let mut fields = found.fields(ctx);
                found.cache_status.stamp_original(&mut fields);
                (fields, self.cache.read_original(&inner, &found, span.ok_or_else(too_large)?).await?)
            }
            LookupResult::Bin(found) => return Err(OriginError::Status(found.head.status)),
            LookupResult::Response(response) if !response.status().is_success() => return Ok(response),
            LookupResult::Response(response) => {
                let (parts, body) = response.into_parts();
                let whole_for_span = piece.span.clone().filter(|_| parts.status == StatusCode::OK);
                let body = match whole_for_span {
                    Some(span) => body.cut(span),
                    None => body,
                };
                (parts.headers, body.gather(MAX_STAND_IN).await?.map_err(|_| too_large())?)
            }
        };
        headers::remove(&mut fields, headers::OF_THE_BYTES.into_iter().chain(["content-range"]));
        fields.insert(http::header::CACHE_CONTROL, headers::NO_STORE);
        Ok(range::answer_bytes(&ctx.request, fields, &bytes))
    }
}

/// The layer's blob, and the bytes of it that this part is.
fn bytes_of(part: &SegmentRequest, bin: &Bin, layer: Layer) -> Option<(Arc<Blob>, Range<u64>)> {
    let (blob, rendition) = bin.made(layer)?;
    let span = match rendition.container {
        Container::Mp4 => return None,
        _ if part.init_only && rendition.width == 0 => return None,
        Container::Fmp4Segment { init_len } if part.init_only => 0..init_len,
        Container::Fmp4Segment { init_len } => init_len..blob.len,
        // A transport stream carries its own tables, so it needs no init segment.
        Container::TsSegment if part.init_only => 0..0,
        Container::TsSegment => 0..blob.len,
    };
    Some((blob, span))
}
