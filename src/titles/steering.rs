//! Which renditions a playlist offers its viewer, and in which layer.

use std::cmp::Reverse;
use std::sync::Arc;

use super::inventory::{Coverage, TitleInventory, is_as_small};
use super::ladder::{Ladder, Rung};
use super::loader::PlaylistLoader;
use super::manifest::Manifest;
use super::origin_check::OriginCheck;
use super::segments::SegmentLayers;
use super::viewings::{Offered, Viewings};
use crate::cache::{Assignment, Playbacks};
use crate::http::Kind;
use crate::http::playlist::{Encoding, Listing, Medium};
use crate::policy::steering::{self, Allowance, Candidate, Steer};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, RequestedVariant};
use crate::store::Store;

pub enum PlaylistPlan {
    Original,
    /// A media playlist whose segments are this layer's.
    Segments(Layer),
    /// A master playlist or manifest with only some of its renditions, or with layers in their place.
    Trimmed(Trimmed),
    Redirect(String, Layer),
}

pub struct Trimmed {
    /// One for each rendition.
    pub listings: Vec<Listing<Layer>>,
    /// The layer that was asked for.
    pub layer: Option<Layer>,
    pub is_offline: bool,
}

/// With less than this share resident, fetching the rest to encode it would cost more than
/// steering saves.
const WORTH_STEERING: usize = 500;

pub struct Steerer {
    pub store: Arc<Store>,
    pub playbacks: Arc<Playbacks>,
    pub inventory: Arc<TitleInventory>,
    pub loader: Arc<PlaylistLoader>,
    pub segments: Arc<SegmentLayers>,
    pub viewings: Arc<Viewings>,
}

/// One request for one of a title's playlists.
pub struct Steering<'a> {
    pub ctx: &'a Arc<RequestContext>,
    pub stream: &'a Arc<Manifest>,
    pub ladder: &'a Ladder,
    /// `None` for a live one.
    pub title: Option<BinId>,
    /// Whether either side says `no-transform`.
    pub is_untouchable: bool,
    pub origin: OriginCheck<'a>,
}

impl Steering<'_> {
    /// What the viewer gets with the origin up.
    fn steer(&self) -> Steer {
        let is_free =
            !self.is_untouchable && self.ctx.may_be_steered() && self.ctx.settings.layers_floor < Layer::Org;
        if is_free && matches!(self.ctx.variant, RequestedVariant::Plain) {
            self.ctx.settings.steer
        } else {
            Steer::Off
        }
    }

    /// The rendition whose playlist was asked for.
    fn own_rung(&self) -> Option<Rung<'_>> {
        self.ladder.rungs().find(|rung| rung.source.is_some_and(|(stream, _)| stream.id == self.stream.id))
    }
}

impl Steerer {
    pub async fn plan(&self, request: &Steering<'_>) -> PlaylistPlan {
        let Steering { ctx, stream, ladder, .. } = *request;
        let named = match ctx.variant {
            RequestedVariant::Layer(layer) if layer != Layer::Org && !request.is_untouchable => Some(layer),
            _ => None,
        };
        let is_media_playlist = stream.is_media_playlist();
        if is_media_playlist && named.is_none() {
            let plan = self.plan_media_playlist(request).await;
            if Arc::ptr_eq(stream, &ladder.root) {
                self.begin(request, &self.candidates(request, Layer::Org).0, &[true]);
            }
            return plan;
        }
        self.playbacks.visit(ctx, stream.id, |assigned| assigned);
        let plan = match named {
            Some(layer) if is_media_playlist => self.plan_segments(request, layer),
            Some(layer) => self.plan_layer(request, layer).await,
            None => self.plan_renditions(request).await,
        };
        plan.unwrap_or(PlaylistPlan::Original)
    }

    /// Each rendition, and the layer in which it is whole.
    fn candidates(&self, request: &Steering, floor: Layer) -> (Vec<Candidate>, Vec<Option<Layer>>) {
        let wanted = request.title.map(|title| self.viewings.refiller.pending(title)).unwrap_or_default();
        let candidate = |rung: Rung| {
            let layer = request.title.and_then(|_| self.inventory.whole_layer(request.ctx, &rung, floor));
            let is_wanted = wanted.contains(&rung.bins().key);
            (Candidate { traits: rung.traits, is_whole: layer.is_some(), is_wanted }, layer)
        };
        request.ladder.rungs().map(candidate).unzip()
    }

    /// The renditions that will play well now. `None` for all, as they are.
    async fn plan_renditions(&self, request: &Steering<'_>) -> Option<PlaylistPlan> {
        let Steering { ctx, ladder, .. } = *request;
        let (steer, floor) = (request.steer(), ctx.settings.layers_floor);
        let headroom = self.viewings.headroom(ctx, Some(request.title?));
        let (mut all, mut layers) = self.candidates(request, Layer::Base);
        let may_trim = !request.is_untouchable
            && ladder.root.may_be_trimmed
            && all.iter().any(|each| each.traits.medium == Medium::Video);
        let stands_alone = |(each, rung): (&Candidate, Rung)| Candidate {
            is_whole: each.is_whole && self.inventory.has_playlist_and_keys(ctx, &rung),
            ..*each
        };
        let offline =
            steering::offer_offline(&Vec::from_iter(all.iter().zip(ladder.rungs()).map(stands_alone)));
        let resident = layers.clone();
        for (each, layer) in all.iter_mut().zip(&mut layers) {
            let bandwidth = each.traits.bandwidth as f64;
            let is_taken =
                |&made: &Layer| made >= floor && steering::prefers_layer(steer, bandwidth, headroom);
            *layer = layer.filter(|layer| *layer == Layer::Org || is_taken(layer));
            each.is_whole = layer.is_some();
        }
        let steer = if may_trim { steer } else { Steer::Off };
        let mut listed = steering::offer(&all, Allowance { steer, floor, headroom });
        let mut is_offline = false;
        if let Some(offline) = offline.filter(|_| may_trim) {
            let is_same = offline == listed && resident == layers;
            is_offline =
                if is_same { request.origin.is_known_down() } else { request.origin.is_down().await };
            if is_offline {
                (listed, layers) = (offline, resident);
                all.iter_mut().for_each(|each| each.is_whole = true);
            }
        }
        self.begin(request, &all, &listed);
        let mut listings = Vec::new();
        for (rung, (is_listed, layer)) in ladder.rungs().zip(listed.into_iter().zip(layers)) {
            listings.push(match layer.filter(|layer| *layer != Layer::Org && may_trim) {
                _ if !is_listed => Listing::LeftOut,
                Some(layer) => self.listing_in(ctx, ladder, &rung, layer).await,
                None => Listing::AsItIs,
            });
        }
        let is_changed = is_offline || listings.iter().any(|listing| !matches!(listing, Listing::AsItIs));
        is_changed.then_some(PlaylistPlan::Trimmed(Trimmed { listings, layer: None, is_offline }))
    }

    /// Starts the viewing in which those of `all` are offered that are `listed`.
    fn begin(&self, request: &Steering, all: &[Candidate], listed: &[bool]) {
        let Some(title) = request.title.filter(|_| request.ctx.is_get()) else { return };
        let offered = || {
            all.iter().zip(request.ladder.rungs()).zip(listed).filter(|(_, is)| **is).map(|(each, _)| each)
        };
        let videos = || offered().map(|(each, _)| each).filter(|each| each.traits.medium == Medium::Video);
        let best = |holds: fn(&Candidate) -> bool| {
            videos().filter(|each| holds(each)).map(|each| each.traits.bandwidth).max().unwrap_or(0)
        };
        let lowest = videos().map(|each| each.traits.bandwidth).min().unwrap_or(0);
        let mut whole = Vec::new();
        for (_, rung) in offered().filter(|(each, _)| each.is_whole) {
            whole.push(rung.bins().key);
            // A playlist that no player reads must still last as long as its segments.
            let needed = rung.keys().unwrap_or_default().iter().chain(rung.listed.playlist());
            needed.for_each(|resource| self.store.bins.claim(resource.id, 1.0));
        }
        let assured = match request.steer() {
            Steer::Off => best(|_| true),
            _ => best(|each| each.is_whole).max(lowest),
        };
        let offered =
            Offered { whole, assured, best: best(|_| true), promised: steering::promised(all, listed) };
        self.viewings.begin(request.ctx, title, request.ladder, offered);
    }

    /// A master playlist or manifest with one video in each period, which is small enough or is encoded to be.
    async fn plan_layer(&self, request: &Steering<'_>, layer: Layer) -> Option<PlaylistPlan> {
        let Steering { ctx, ladder, stream, .. } = *request;
        if !stream.may_be_trimmed || stream.live.is_some() {
            return None;
        }
        let is_offline = request.origin.is_known_down();
        let whole = |rung: &Rung| self.inventory.whole_layer(ctx, rung, Layer::Base).is_some();
        let videos = ladder.rungs().filter(|rung| {
            rung.traits.medium == Medium::Video
                && (rung.listed.playlist().is_some() || stream.source.head.kind == Kind::Dash)
        });
        let videos: Vec<Rung> = videos.collect();
        // Its codecs come first, since the viewer has not said that they decode any other. Then the most resident
        // wins, then one that needs no encoding, and then the one nearest to the layer's size.
        let rank = |rung: &Rung| {
            let coverage = self.inventory.coverage(ctx, rung.track());
            let as_it_is = is_as_small(&ctx.settings, &rung.listed.label, layer)
                && coverage.share(Layer::Org) >= coverage.share(layer);
            let size = (i64::from(rung.listed.label.height.unwrap_or(0)), rung.traits.bandwidth as i64);
            let nearness = if as_it_is { size } else { (-size.0, size.1.saturating_neg()) };
            let share = if whole(rung) { 1000 } else { coverage.share(layer) };
            let share = Some(share).filter(|share| *share >= WORTH_STEERING);
            (
                is_offline && whole(rung),
                Reverse(rung.traits.set),
                share,
                as_it_is,
                nearness,
                Reverse(rung.place),
            )
        };
        let periods = videos.chunk_by(|a, b| a.traits.period == b.traits.period);
        let chosen: Vec<_> = periods.filter_map(|period| period.iter().map(rank).max()).collect();
        let is_chosen = |rung: &Rung| chosen.iter().any(|rank| rank.5.0 == rung.place);
        let mut listings = Vec::new();
        for rung in ladder.rungs() {
            let is_used =
                || videos.iter().any(|video| is_chosen(video) && video.traits.plays_with(&rung.traits));
            listings.push(match chosen.iter().find(|rank| rank.5.0 == rung.place) {
                Some((_, _, _, true, ..)) => Listing::Layer(Layer::Org, None),
                Some(_) => self.listing_in(ctx, ladder, &rung, layer).await,
                None if rung.traits.medium == Medium::Video => Listing::LeftOut,
                None if rung.traits.medium == Medium::Audio && !is_used() => Listing::LeftOut,
                None if is_offline && !whole(&rung) => Listing::LeftOut,
                None => Listing::AsItIs,
            });
        }
        let listed = Vec::from_iter(listings.iter().map(|listing| !matches!(listing, Listing::LeftOut)));
        self.begin(request, &self.candidates(request, Layer::Base).0, &listed);
        (!chosen.is_empty()).then_some(PlaylistPlan::Trimmed(Trimmed {
            listings,
            layer: Some(layer),
            is_offline,
        }))
    }

    /// An HLS media playlist falls back on the origin's segments by itself, where a layer cannot be made.
    async fn listing_in(
        &self,
        ctx: &RequestContext,
        ladder: &Ladder,
        rung: &Rung<'_>,
        layer: Layer,
    ) -> Listing<Layer> {
        match self.encoding_of(ctx, rung, layer).await {
            None if ladder.root.source.head.kind == Kind::Dash => Listing::AsItIs,
            encoding => Listing::Layer(layer, encoding),
        }
    }

    async fn encoding_of(&self, ctx: &RequestContext, rung: &Rung<'_>, layer: Layer) -> Option<Encoding> {
        let own = match rung.listed.playlist() {
            Some(link) => Some(self.loader.load_quietly(ctx, link).await?),
            None => None,
        };
        let (stream, track) = own.as_ref().map(|own| (own, 0)).or(rung.source)?;
        let has_audio_apart = own.is_some() && rung.traits.audio_groups != 0;
        self.segments.encoding_of(ctx, (stream, track), layer, rung.traits.bandwidth, has_audio_apart).await
    }

    /// For the plain URL of an HLS media playlist. A viewer's first choice sticks.
    async fn plan_media_playlist(&self, request: &Steering<'_>) -> PlaylistPlan {
        let Steering { ctx, stream, .. } = *request;
        let rung = request.own_rung().filter(|rung| {
            rung.track().is_some_and(|track| track.layerable)
                && request.title.is_some()
                && !request.is_untouchable
                && matches!(ctx.variant, RequestedVariant::Plain)
        });
        let Some(rung) = rung else {
            self.playbacks.visit(ctx, stream.id, |assigned| assigned);
            return PlaylistPlan::Original;
        };
        let mut best = self.best_resident(request, &rung, Layer::Base);
        let mut is_offline = false;
        if best != Layer::Org {
            let rate = rung.track().map_or(0.0, |track| self.inventory.mean_rate(track));
            let headroom = self.viewings.headroom(ctx, request.title);
            let online = match steering::prefers_layer(
                request.steer(),
                rate.max(rung.traits.bandwidth as f64),
                headroom,
            ) {
                true => self.best_resident(request, &rung, ctx.settings.layers_floor),
                false => Layer::Org,
            };
            is_offline = online != best && request.origin.is_down().await;
            best = if is_offline { best } else { online };
        }
        let sticks = !is_offline && !ctx.viewer.gets_original;
        let visit = self.playbacks.visit(ctx, stream.id, |assigned| {
            if sticks { assigned.or(Some(Assignment { layer: best, tag: None })) } else { assigned }
        });
        let layer = visit.assigned.filter(|_| sticks).map_or(best, |assigned| assigned.layer);
        if layer == Layer::Org {
            return PlaylistPlan::Original;
        }
        if visit.chosen_now {
            self.playbacks.save_choice().await;
        }
        PlaylistPlan::Redirect(ctx.derive(ctx.sent_target(), &format!("vedge={layer}")), layer)
    }

    /// The layer in which most of a rendition is resident, the better where two are level.
    fn best_resident(&self, request: &Steering, rung: &Rung, floor: Layer) -> Layer {
        let own = self.inventory.coverage(request.ctx, rung.track());
        // One who came by the master playlist was offered this rendition knowingly, and can switch by themselves.
        let has_list = request.title.is_some_and(|title| self.viewings.is_under_way(request.ctx, title));
        let mut best = (Layer::Org, own.share(Layer::Org));
        for layer in Layer::DERIVED.into_iter().filter(|&layer| layer >= floor) {
            // A rendition that was never fetched has not been evicted, and a player may step up to it.
            let sibling = (own.degraded > 0 && !has_list).then(|| self.small_sibling(request, rung, layer));
            let share = own.share(layer).max(sibling.flatten().map_or(0, |(share, _)| share));
            if share > best.1 && share >= WORTH_STEERING {
                best = (layer, share);
            }
        }
        best.0
    }

    fn plan_segments(&self, request: &Steering, layer: Layer) -> Option<PlaylistPlan> {
        let (ctx, rung) = (request.ctx, request.own_rung()?);
        let track = rung.track().filter(|track| track.layerable)?;
        // A live playlist is asked for again and again, and must stay the same stream.
        let is_live = request.stream.live.is_some();
        let own = if is_live { Coverage::default() } else { self.inventory.coverage(ctx, Some(track)) };
        if is_as_small(&ctx.settings, &rung.listed.label, layer) && own.share(Layer::Org) >= own.share(layer)
        {
            return None;
        }
        let sibling = if is_live { None } else { self.small_sibling(request, &rung, layer) };
        match sibling.filter(|(share, _)| *share >= own.share(layer).max(WORTH_STEERING)) {
            Some((_, link)) => Some(PlaylistPlan::Redirect(ctx.derive(&link, "vedge=org"), layer)),
            None if !ctx.settings.layers_enabled && own.share(layer) <= own.share(Layer::Org) => None,
            None => Some(PlaylistPlan::Segments(layer)),
        }
    }

    /// The most resident rendition with the same codecs that can stand in for `layer`: its share, and the link to it.
    fn small_sibling(&self, request: &Steering, own: &Rung, layer: Layer) -> Option<(usize, String)> {
        let Steering { ctx, ladder, .. } = *request;
        let kind = |rung: &Rung| (rung.traits.medium, rung.traits.set, rung.traits.needs_audio);
        let siblings = ladder.rungs().filter_map(|rung| {
            let link = rung.listed.playlist().filter(|link| link.id != request.stream.id)?;
            let suits = kind(&rung) == kind(own)
                && is_as_small(&ctx.settings, &rung.listed.label, layer)
                && ladder.root.may_show(ctx, link);
            let share = suits.then(|| self.inventory.coverage(ctx, rung.track()).share(Layer::Org))?;
            Some((share, rung.listed.label.height, ctx.link_to(link)?))
        });
        siblings.max().map(|(share, _, link)| (share, link))
    }
}
