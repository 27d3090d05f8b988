//! Acting on what a viewer is about to ask for: counting it, fetching it, and making its layers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;

use super::inventory::TitleInventory;
use super::manifest::{Manifest, MediaTrack};
use super::registry::PlaylistRegistry;
use crate::cache::{Cache, FillError, Peers, Playbacks, PlaylistIndex, Recency, TaskKind, need};
use crate::http::Kind;
use crate::http::playlist::Rank;
use crate::http::range::Wanted;
use crate::policy::{BinId, Layer};
use crate::request::{MediaRange, MediaSegment, RequestContext, Resource, span_name};
use crate::store::{Bin, Description, Lookup, Store};
use crate::transcode::{InputSpan, JobKind, TranscodeJob, TranscodeQueue};
use crate::upstream::{OriginError, Priority, Upstream};

/// How many segments ahead of a viewer count as wanted.
const HORIZON: usize = 8;
/// How many segments a GOP may span.
pub const MOST_EARLIER: usize = 16;
/// In seconds. Encoders seldom leave more between key frames.
const USUAL_GOP: f32 = 10.0;
/// A viewer earns one segment ahead for each this many in a row, which bounds what their leaving wastes.
const RUN_PER_SEGMENT: usize = 10;
/// Segments that take the link less than this in all are too cheap to need earning.
const CHEAP: Duration = Duration::from_millis(100);
/// A segment that was fetched ahead is spared from eviction for this many seconds, or until it is asked for.
const HOLD_AHEAD: u32 = 20;

/// A player with this much in its buffer can afford to be lured up to a rendition that proves too large.
const SAFE_BUFFER: Duration = Duration::from_secs(10);
/// Of what a player names, but no playlist shows to be a segment, only this much is fetched ahead.
const MOST_REPORTED: u64 = 4 << 20;

pub struct Lookahead {
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub upstream: Arc<Upstream>,
    pub peers: Arc<Peers>,
    pub playbacks: Arc<Playbacks>,
    pub queue: Arc<TranscodeQueue>,
    pub registry: Arc<PlaylistRegistry>,
    pub inventory: Arc<TitleInventory>,
}

impl Lookahead {
    /// A viewer has the playlist, and will start on this track in `layer`, or the original.
    pub fn announce_start(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        stream: &Arc<Manifest>,
        track: usize,
        layer: Option<Layer>,
    ) {
        self.announce(ctx, stream, (track, stream.start_of(track)), layer, true);
    }

    /// A viewer asks for an original. Returns whether it is a segment, or holds segments.
    pub fn follow_segment(self: &Arc<Self>, ctx: &Arc<RequestContext>, bin: &Bin, begins: bool) -> bool {
        if !self.registry.contains(bin) {
            return false;
        }
        self.registry.record(&self.store, bin);
        bin.hold(Layer::Org, 0);
        let span_id = match ctx.wanted {
            Wanted::Span(start, end) => Some(ctx.resource.id.child(&span_name(&(start..end)))),
            _ => None,
        };
        match span_id.filter(|&id| self.registry.place(id).is_some()) {
            Some(id) if self.playbacks.visit(ctx, id, |assigned| assigned).begins => {
                self.go_on_from(ctx, id, None)
            }
            None if begins => self.go_on_from(ctx, ctx.resource.id, None),
            _ => {}
        }
        true
    }

    /// A viewer has reached the segment `id`.
    pub fn go_on_from(self: &Arc<Self>, ctx: &Arc<RequestContext>, id: BinId, layer: Option<Layer>) {
        let Some((stream, (track, at))) =
            self.registry.place(id).and_then(|place| Some((place.stream, place.position?)))
        else {
            return;
        };
        if layer.is_none() && self.inventory.merits_layers(&ctx.settings, &stream, track) {
            self.fetch_ahead(ctx, &stream, (track, at), None);
        }
        let (segments, most) = (&stream.tracks[track].segments, ctx.settings.prefetch_segments.0 as usize);
        let has_jumped = at > most && self.playbacks.run_of(ctx, std::iter::once(segments[at - 1].id)) == 0;
        if has_jumped && self.depth(ctx, &stream, (track, at + 1), false) < most {
            // The viewer no longer needs the opening, and it is not cheap.
            segments[..most]
                .iter()
                .for_each(|segment| self.cache.background.cancel(TaskKind::Segment, segment.id));
        }
        self.announce(ctx, &stream, (track, at + 1), layer, false);
    }

    /// How many segments to fetch ahead of a viewer who is about to ask for the one at `from`.
    fn depth(
        &self,
        ctx: &RequestContext,
        stream: &Manifest,
        (track, from): (usize, usize),
        is_start: bool,
    ) -> usize {
        let (most, track) = (ctx.settings.prefetch_segments.0 as usize, &stream.tracks[track]);
        let before = track.segments[..from].iter().rev().map(|segment| segment.id);
        let earned =
            || self.playbacks.run_of(ctx, before.clone().take(most * RUN_PER_SEGMENT)) / RUN_PER_SEGMENT;
        match self.rank(stream, track) {
            // Segments that came at the speed of the LAN would lure the player up to what the uplink cannot carry.
            Rank::Lower => 0,
            Rank::Top => earned(),
            Rank::Only if is_start => most,
            Rank::Only => {
                let size = track.segments[..from]
                    .last()
                    .and_then(|segment| self.size_of(segment))
                    .unwrap_or(u64::MAX);
                let cheap =
                    self.upstream.uplink.likely_rate(&ctx.resource.route) * CHEAP.as_secs_f64() / size as f64;
                earned().max(cheap as usize).max(1).min(most)
            }
        }
    }

    fn rank(&self, stream: &Manifest, track: &MediaTrack) -> Rank {
        let in_master = self.registry.master_of(stream).and_then(|master| {
            let variants = master.renditions.iter().filter(|listed| listed.label.bandwidth.is_some());
            let own =
                variants.clone().find(|listed| listed.playlist().is_some_and(|link| link.id == stream.id))?;
            Some(Rank::among(own.label.bandwidth?, variants.filter_map(|listed| listed.label.bandwidth)))
        });
        in_master.unwrap_or(track.rank)
    }

    /// Fetches what a player has said that it will ask for next.
    pub fn follow_report(self: &Arc<Self>, ctx: &RequestContext) {
        let is_media = |next: &Resource| {
            matches!(next.kind, Kind::Video | Kind::Piece) || self.registry.position(next.id).is_some()
        };
        let Some((next, wanted)) = ctx.next_object().filter(|(next, _)| is_media(next)) else {
            return;
        };
        let is_lower = self.registry.place(next.id).is_some_and(|place| {
            place.position.is_some_and(|(track, _)| {
                self.rank(&place.stream, &place.stream.tracks[track]) == Rank::Lower
            })
        });
        let may_stall =
            ctx.report.as_ref().and_then(|report| report.buffer).is_none_or(|buffer| buffer < SAFE_BUFFER);
        if ctx.settings.prefetch_segments.0 == 0
            || (is_lower && may_stall)
            || self.registry.is_growing(next.id)
        {
            return;
        }
        let id = match wanted {
            Wanted::Span(start, end) => next.id.child(&span_name(&(start..end))),
            _ => next.id,
        };
        let wanted = match wanted {
            Wanted::Whole if self.registry.position(id).is_some() => wanted,
            Wanted::Whole => Wanted::Span(0, MOST_REPORTED),
            Wanted::Span(start, end) => Wanted::Span(start, end.min(start.saturating_add(MOST_REPORTED))),
            Wanted::Last(count) => Wanted::Last(count.min(MOST_REPORTED)),
        };
        let (cache, ctx) = (self.cache.clone(), ctx.about(next, wanted, TaskKind::Segment.priority()));
        self.cache
            .background
            .submit(TaskKind::Segment, id, async move { cache.obtain(&ctx, Recency::Usual).await.map(drop) });
    }

    fn size_of(&self, segment: &MediaSegment) -> Option<u64> {
        match (&segment.media.span, self.store.bins.lookup(segment.id)) {
            (Some(span), _) => Some(span.end - span.start),
            (None, Lookup::Open(bin)) => Some(bin.len()),
            _ => None,
        }
    }

    fn announce(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        stream: &Arc<Manifest>,
        (track, from): (usize, usize),
        layer: Option<Layer>,
        is_start: bool,
    ) {
        // A layer's segments must be made before they are asked for.
        let fetched = match layer {
            Some(_) => ctx.settings.prefetch_segments.0 as usize,
            None => self.depth(ctx, stream, (track, from), is_start),
        };
        let coming = stream.tracks[track].segments.iter().enumerate().skip(from).take(HORIZON.max(fetched));
        for (at, segment) in coming {
            if self.playbacks.announce(ctx, segment.id) {
                let share = self.peers.share_of(ctx, segment.id);
                self.store.bins.want(segment.id, layer.unwrap_or(need(ctx)), ctx.viewer.weight, share);
            }
            if at < from + fetched {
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
        let held = self.store.bins.account(segment.id).held;
        let encode = layer.is_some() || self.inventory.merits_layers(&ctx.settings, stream, track);
        let ready = match layer {
            Some(layer) => held[layer].is_resident() || self.peers.any_peer_has(ctx, segment.id, layer),
            None => {
                self.inventory.has_original(&segment.media)
                    && (!encode || Layer::DERIVED.iter().all(|&layer| held[layer].is_resident()))
            }
        };
        // Ranges of a file are of no use until it is known that they can be joined.
        let may_be_wasted = layer.is_none()
            && segment.media.span.is_some()
            && match self.store.bins.lookup(segment.media.resource.id) {
                Lookup::Open(file) => !file.can_resume() && !file.has_whole(Layer::Org),
                Lookup::Closed => false,
                Lookup::Absent => true,
            };
        if ready || may_be_wasted || stream.unstorable.load(Relaxed) {
            return;
        }
        let (lookahead, ctx, segment, stream) =
            (self.clone(), ctx.clone(), segment.clone(), Arc::downgrade(stream));
        self.cache.background.submit(TaskKind::Segment, segment.id, async move {
            if let Some(holder) =
                lookahead.peers.holder_of(&ctx, &segment.media.resource).filter(|_| layer.is_none())
            {
                lookahead
                    .peers
                    .order_ahead(
                        &ctx.about(segment.media.resource, Wanted::Whole, TaskKind::Segment.priority()),
                        &holder,
                    )
                    .await;
                return Ok(());
            }
            let job = lookahead.gather_segment(&ctx, &segment, 0, &TaskKind::Segment.priority()).await;
            if let (Err(FillError::Unstorable), Some(stream)) = (&job, stream.upgrade()) {
                stream.unstorable.store(true, Relaxed);
            }
            let job = job?;
            // Its title gives up tails first, and this is now the tail.
            if layer.is_none() && lookahead.playbacks.run_of(&ctx, std::iter::once(segment.id)) == 0 {
                job.media.bin.hold(Layer::Org, HOLD_AHEAD);
            }
            if encode {
                lookahead.queue.submit(job, layer.is_some());
            }
            Ok(())
        });
    }

    /// Brings a segment and its init segment to the disk, and returns the order for its layers.
    /// Of the segments before it, `reach` are fetched too, and more are taken if they are resident.
    pub async fn gather_segment(
        self: &Arc<Self>,
        ctx: &RequestContext,
        segment: &MediaSegment,
        reach: usize,
        priority: &Priority,
    ) -> Result<TranscodeJob, FillError> {
        let obtain = async |piece: &MediaRange| {
            let ctx = ctx.about(piece.resource.clone(), piece.wanted(), priority.clone());
            let bin = match self.cache.obtain(&ctx, Recency::Usual).await {
                Err(FillError::Origin(OriginError::Changed)) => {
                    self.cache.obtain(&ctx, Recency::Refetch).await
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
        let place = self.registry.place(segment.id);
        let before = place.as_ref().and_then(|place| place.around()).map(|(before, _)| before);
        let seconds = place.as_ref().and_then(|place| place.track()?.seconds.first().copied());
        let (mut earlier, wanted) = (Vec::new(), (USUAL_GOP / seconds.unwrap_or(USUAL_GOP)).ceil() as usize);
        let mut has_gap = false;
        for (distance, other) in
            before.unwrap_or_default().iter().rev().take(wanted.max(reach).min(MOST_EARLIER)).enumerate()
        {
            let bin = self
                .store
                .loader
                .get(other.media.resource.id)
                .await
                .filter(|_| self.inventory.has_original(&other.media));
            earlier.push(match bin {
                Some(bin) => InputSpan { span: other.media.wanted().within(bin.len()), bin },
                None if distance < reach => match obtain(&other.media).await {
                    // Nothing before a gap can help to decode what follows it.
                    Err(FillError::Origin(OriginError::Status(StatusCode::NOT_FOUND | StatusCode::GONE))) => {
                        has_gap = true;
                        break;
                    }
                    input => input?,
                },
                None => break,
            });
        }
        let has_more_earlier = !has_gap && before.is_none_or(|before| before.len() > earlier.len());
        Ok(TranscodeJob { target, media, shape: JobKind::Segment { init, earlier, has_more_earlier } })
    }

    /// The bin for the layers of a span of `file`. It shares the file's version and head.
    pub async fn span_bin(&self, file: &Bin, id: BinId, span: &Range<u64>) -> Arc<Bin> {
        let (head, version) = (file.head(), file.description.version);
        let is_of_file = |bin: &Arc<Bin>| {
            let identities = bin.head().provenance.identity.zip(head.provenance.identity);
            bin.description.version == version && identities.is_none_or(|(own, files)| own.matches(&files))
        };
        match self.store.loader.get(id).await.filter(is_of_file) {
            Some(bin) => {
                if bin.head().provenance != head.provenance {
                    self.store.bins.set_head(&bin, (*head).clone());
                }
                bin
            }
            None => {
                let key = file.description.key.clone() + &span_name(span);
                self.store.bins.insert(
                    id,
                    Description { key, version, len: span.end - span.start, kind: Kind::Piece },
                    head,
                )
            }
        }
    }
}
