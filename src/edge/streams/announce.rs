//! Acting on what a viewer is about to ask for: counting it, fetching it, and making its layers.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::steer::{is_as_small, small_siblings};
use super::stream::{Manifest, MediaSegment, span_name};
use crate::edge::Edge;
use crate::edge::ask::RequestContext;
use crate::edge::background::TaskKind;
use crate::edge::choose::need;
use crate::edge::fill::FillError;
use crate::edge::find::Recency;
use crate::edge::layering::{InputSpan, JobKind, TranscodeJob};
use crate::http::Kind;
use crate::http::range::Wanted;
use crate::policy::{BinId, Layer};
use crate::store::{Bin, Description};
use crate::upstream::RateLimits;

/// How many segments ahead of a viewer count as wanted.
const HORIZON: usize = 8;
/// Players join a live stream this many segments from its end (RFC 8216 6.3.3).
pub(super) const LIVE_EDGE: usize = 3;
/// How many segments a GOP may span.
pub(super) const MOST_EARLIER: usize = 16;
/// In seconds. Encoders seldom leave more between key frames.
const USUAL_GOP: f32 = 10.0;
/// With the uplink's budget spent this far ahead, a prefetch would come too late.
const MAX_BACKLOG: Duration = Duration::from_secs(10);

impl Edge {
    /// A viewer has the playlist, and will start on it in `layer`, or the original.
    pub(super) fn announce_start(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        stream: &Arc<Manifest>,
        layer: Option<Layer>,
    ) {
        for (place, track) in stream.tracks.iter().enumerate().filter(|(_, track)| track.leads) {
            let from = if stream.live.is_some() { track.segments.len().saturating_sub(LIVE_EDGE) } else { 0 };
            self.announce(ctx, stream, (place, from), layer);
        }
    }

    /// A viewer asks for an original. Returns whether it is a segment, or holds segments.
    pub(in crate::edge) fn follow_segment(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        bin: &Bin,
        begins: bool,
    ) -> bool {
        if !self.is_in_playlist(bin) {
            return false;
        }
        let span_id = match ctx.wanted {
            Wanted::Span(start, end) => Some(ctx.resource.id.child(&span_name(&(start..end)))),
            _ => None,
        };
        match span_id.filter(|&id| self.streams.place(id).is_some()) {
            Some(id) if self.visit(ctx, id, |assigned| assigned).begins => self.go_on_from(ctx, id, None),
            None if begins => self.go_on_from(ctx, ctx.resource.id, None),
            _ => {}
        }
        true
    }

    /// A viewer has reached the segment `id`.
    pub(in crate::edge) fn go_on_from(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        layer: Option<Layer>,
    ) {
        let Some((stream, (track, at))) =
            self.streams.place(id).and_then(|place| Some((place.stream, place.position?)))
        else {
            return;
        };
        if layer.is_none() && self.merits_layers(ctx, &stream, at) {
            self.fetch_ahead(ctx, &stream, (track, at), None);
        }
        self.announce(ctx, &stream, (track, at + 1), layer);
    }

    fn announce(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        stream: &Arc<Manifest>,
        (track, from): (usize, usize),
        layer: Option<Layer>,
    ) {
        let fetched = ctx.settings.prefetch_segments.0 as usize;
        let coming = stream.tracks[track].segments.iter().enumerate().skip(from).take(HORIZON.max(fetched));
        for (at, segment) in coming {
            if self.playbacks.announce(ctx, segment.id) {
                let share = self.share_of(ctx, segment.id);
                self.store.want(segment.id, layer.unwrap_or(need(ctx)), ctx.viewer.weight, share);
            }
            if at < from + fetched && self.uplink.backlog() < MAX_BACKLOG {
                self.fetch_ahead(ctx, stream, (track, at), layer);
            }
        }
    }

    fn fetch_ahead(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        stream: &Arc<Manifest>,
        (track, at): (usize, usize),
        layer: Option<Layer>,
    ) {
        let segment = &stream.tracks[track].segments[at];
        let held = self.store.account(segment.id).held;
        let encode = layer.is_some() || self.merits_layers(ctx, stream, at);
        let ready = match layer {
            Some(layer) => held[layer].is_resident() || self.any_peer_has(ctx, segment.id, layer),
            None => {
                self.has_original(segment)
                    && (!encode || Layer::DERIVED.iter().all(|&layer| held[layer].is_resident()))
            }
        };
        if ready {
            return;
        }
        let (edge, ctx, segment) = (self.clone(), ctx.clone(), segment.clone());
        self.kind(TaskKind::Segment, segment.id, async move {
            if let Some(holder) = edge.holder_of(&ctx, &segment.media.resource).filter(|_| layer.is_none()) {
                edge.order_ahead(
                    &ctx.about(segment.media.resource, Wanted::Whole, edge.background_limits()),
                    &holder,
                )
                .await;
                return Ok(());
            }
            let order = edge.gather_segment(&ctx, &segment, 0, &edge.background_limits()).await?;
            if encode {
                edge.order(order, layer.is_some());
            }
            Ok(())
        });
    }

    /// Whether to make a segment's layers unasked. Live ones leave too soon, and the origin's own
    /// small renditions serve as layers for nothing.
    pub(in crate::edge) fn merits_layers(&self, ctx: &RequestContext, stream: &Manifest, at: usize) -> bool {
        let settings = &ctx.settings;
        let covered = self.rung_of(stream, |master, rung| {
            let mut siblings = small_siblings(settings, master, stream, Layer::Mid)
                .filter_map(|rung| self.streams.stream(rung.playlist.id));
            !rung.variant.has_video
                || is_as_small(settings, rung, Layer::Mid)
                || siblings.any(|sibling| {
                    sibling.segments().nth(at).is_some_and(|segment| self.has_original(segment))
                })
        });
        // A master playlist names renditions of sound and subtitles outside its ladder.
        let alternative = covered.is_none() && self.streams.place(stream.id).is_some();
        settings.layers_enabled
            && stream.layerable
            && stream.live.is_none()
            && covered != Some(true)
            && !alternative
    }

    /// Whether the ladder of a media playlist has another rendition that can stand in for `mid`.
    pub(in crate::edge) fn has_small_rung(&self, ctx: &RequestContext, stream: &Manifest) -> bool {
        self.rung_of(stream, |master, _| {
            small_siblings(&ctx.settings, master, stream, Layer::Mid).next().is_some()
        }) == Some(true)
    }

    /// Brings a segment and its init segment to the disk, and returns the order for its layers.
    /// Of the segments before it, `reach` are fetched too, and more are taken if they are resident.
    pub(in crate::edge) async fn gather_segment(
        self: &Arc<Self>,
        ctx: &RequestContext,
        segment: &MediaSegment,
        reach: usize,
        rate_limits: &RateLimits,
    ) -> Result<TranscodeJob, FillError> {
        let obtain = async |piece: &super::stream::MediaRange| {
            let ctx = ctx.about(piece.resource.clone(), piece.wanted(), rate_limits.clone());
            let bin = match self.obtain(&ctx, Recency::Usual).await {
                Err(FillError::Origin(crate::upstream::OriginError::Changed)) => {
                    self.obtain(&ctx, Recency::Refetch).await
                }
                outcome => outcome,
            }?;
            Ok::<_, FillError>(InputSpan { span: ctx.wanted.within(bin.len()), bin })
        };
        let init = match &segment.init {
            Some(init) => Some(obtain(init).await?),
            None => None,
        };
        let media = obtain(&segment.media).await?;
        let target = match &segment.media.span {
            Some(span) => self.span_bin(&media.bin, segment.id, span).await,
            None => media.bin.clone(),
        };
        let place = self.streams.place(segment.id);
        let before = place.as_ref().and_then(|place| place.around()).map(|(before, _)| before);
        let seconds = place.as_ref().and_then(|place| place.stream.tracks.first()?.seconds.first().copied());
        let (mut earlier, wanted) = (Vec::new(), (USUAL_GOP / seconds.unwrap_or(USUAL_GOP)).ceil() as usize);
        for (distance, other) in
            before.unwrap_or_default().iter().rev().take(wanted.max(reach).min(MOST_EARLIER)).enumerate()
        {
            let bin = self.store.get(other.media.resource.id).await.filter(|_| self.has_original(other));
            earlier.push(match bin {
                Some(bin) => InputSpan { span: other.media.wanted().within(bin.len()), bin },
                None if distance < reach => obtain(&other.media).await?,
                None => break,
            });
        }
        let has_more_earlier = before.is_none_or(|before| before.len() > earlier.len());
        Ok(TranscodeJob { target, media, shape: JobKind::Segment { init, earlier, has_more_earlier } })
    }

    /// The bin for the layers of a span of `file`. It shares the file's version and head.
    pub(super) async fn span_bin(&self, file: &Bin, id: BinId, span: &Range<u64>) -> Arc<Bin> {
        let (head, version) = (file.head(), file.description.version);
        let is_of_file = |bin: &Arc<Bin>| {
            let identities = bin.head().provenance.identity.zip(head.provenance.identity);
            bin.description.version == version && identities.is_none_or(|(own, files)| own.matches(&files))
        };
        match self.store.get(id).await.filter(is_of_file) {
            Some(bin) => {
                if bin.head().provenance != head.provenance {
                    self.store.set_head(&bin, (*head).clone());
                }
                bin
            }
            None => {
                let key = file.description.key.clone() + &span_name(span);
                self.store.insert(
                    id,
                    Description { key, version, len: span.end - span.start, kind: Kind::Piece },
                    head,
                )
            }
        }
    }
}
