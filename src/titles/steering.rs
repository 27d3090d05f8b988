//! Which renditions a playlist offers its viewer, and in which layer.

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::future::join_all;

use super::access::RenditionAccess;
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

/// For each rendition: whether it is listed, and the layer in which it is whole.
struct Offer {
    listed: Vec<bool>,
    resident: Vec<Option<Layer>>,
}

/// With less than this share resident, fetching the rest to encode it would cost more than
/// steering saves.
const WORTH_STEERING: usize = 500;

pub struct Steerer {
    pub access: RenditionAccess,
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

    /// `wanted` has the keys of the renditions that wait to be fetched.
    fn candidates(&self, resident: &[Option<Layer>], wanted: &[BinId]) -> Vec<Candidate> {
        let candidate = |rung: Rung| Candidate {
            traits: rung.traits,
            is_whole: resident[rung.place].is_some(),
            is_wanted: !wanted.is_empty() && wanted.contains(&rung.bins().key),
        };
        self.ladder.rungs().map(candidate).collect()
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
                self.begin(
                    request,
                    &Offer { listed: vec![true; ladder.root.traits.len()], resident: self.resident(request) },
                );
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

    /// With the origin up. `resident` has the layer in which each rendition is whole.
    fn offer(&self, request: &Steering, steer: Steer, mut resident: Vec<Option<Layer>>) -> Offer {
        let (floor, headroom) =
            (request.ctx.settings.layers_floor, self.viewings.headroom(request.ctx, request.title));
        for (layer, traits) in resident.iter_mut().zip(&request.ladder.root.traits) {
            let takes_layer = steering::prefers_layer(steer, traits.bandwidth as f64, headroom);
            *layer = layer.filter(|&layer| layer == Layer::Org || (takes_layer && layer >= floor));
        }
        let wanted = request.title.map(|title| self.viewings.refiller.pending(title)).unwrap_or_default();
        let listed =
            steering::offer(&request.candidates(&resident, &wanted), Allowance { steer, floor, headroom });
        Offer { listed, resident }
    }

    fn resident(&self, request: &Steering) -> Vec<Option<Layer>> {
        let whole_layer = |rung| request.title.and_then(|_| self.inventory.whole_layer(request.ctx, &rung));
        request.ladder.rungs().map(whole_layer).collect()
    }

    /// The renditions that will play well now. `None` for all, as they are.
    async fn plan_renditions(&self, request: &Steering<'_>) -> Option<PlaylistPlan> {
        let (Steering { ctx, ladder, .. }, _) = (request, request.title?);
        let has_video = ladder.root.traits.iter().any(|traits| traits.medium == Medium::Video);
        let resident = self.resident(request);
        if request.is_untouchable || !ladder.root.may_be_trimmed || !has_video {
            self.begin(request, &self.offer(request, Steer::Off, resident));
            return None;
        }
        let mut offer = self.offer(request, request.steer(), resident.clone());
        if offer.listed.contains(&false) && !request.origin.is_known_down() {
            let opens = async |(rung, layer): (Rung, &Option<Layer>)| {
                self.access.opens(ctx, &rung, (*layer)?).await.then_some((*layer)?)
            };
            let open = join_all(ladder.rungs().zip(&offer.resident).map(|each| opens(each))).await;
            offer = self.offer(request, request.steer(), open);
        }
        let offline = self.offer_offline(request, resident, &offer).await;
        let is_offline = offline.is_some();
        let offer = offline.unwrap_or(offer);
        self.begin(request, &offer);
        let mut listings = Vec::new();
        for rung in ladder.rungs() {
            listings.push(match offer.resident[rung.place] {
                _ if !offer.listed[rung.place] => Listing::LeftOut,
                None | Some(Layer::Org) => Listing::AsItIs,
                Some(layer) => self.listing_in(ctx, ladder, &rung, layer).await,
            });
        }
        let is_changed = is_offline || listings.iter().any(|listing| !matches!(listing, Listing::AsItIs));
        is_changed.then_some(PlaylistPlan::Trimmed(Trimmed { listings, layer: None, is_offline }))
    }

    /// `None` if the origin is up, or if nothing would play without it. It is asked only if that matters.
    async fn offer_offline(
        &self,
        request: &Steering<'_>,
        mut resident: Vec<Option<Layer>>,
        online: &Offer,
    ) -> Option<Offer> {
        for rung in request.ladder.rungs() {
            resident[rung.place].take_if(|_| !self.inventory.has_playlist_and_keys(request.ctx, &rung));
        }
        let listed = steering::offer_offline(&request.candidates(&resident, &[]))?;
        let is_same = listed == online.listed && resident == online.resident;
        if !(if is_same { request.origin.is_known_down() } else { request.origin.is_down().await }) {
            return None;
        }
        for rung in request.ladder.rungs() {
            if resident[rung.place].is_some() && !self.access.is_open_offline(request.ctx, &rung).await {
                resident[rung.place] = None;
            }
        }
        Some(Offer { listed: steering::offer_offline(&request.candidates(&resident, &[]))?, resident })
    }

    /// Starts the viewing that a list of renditions leads to.
    fn begin(&self, request: &Steering, Offer { listed, resident }: &Offer) {
        let Some(title) = request.title.filter(|_| request.ctx.is_get()) else { return };
        let rungs = || request.ladder.rungs().filter(|rung| listed[rung.place]);
        let whole = || rungs().filter(|rung| resident[rung.place].is_some());
        let video_rate = |rung: Rung| (rung.traits.medium == Medium::Video).then_some(rung.traits.bandwidth);
        let best = rungs().filter_map(video_rate).max().unwrap_or(0);
        let assured = match request.steer() {
            Steer::Off => best,
            _ => {
                whole().filter_map(video_rate).chain(rungs().filter_map(video_rate).min()).max().unwrap_or(0)
            }
        };
        let promised = steering::promised(&request.candidates(resident, &[]), listed);
        let offered =
            Offered { whole: whole().map(|rung| rung.bins().key).collect(), assured, best, promised };
        self.viewings.begin(request.ctx, title, request.ladder, offered);
    }

    /// A master playlist or manifest with one video in each period, which is small enough or is encoded to be.
    async fn plan_layer(&self, request: &Steering<'_>, layer: Layer) -> Option<PlaylistPlan> {
        let Steering { ctx, ladder, stream, .. } = *request;
        if !stream.may_be_trimmed || stream.live.is_some() {
            return None;
        }
        let is_offline = request.origin.is_known_down();
        let resident = self.resident(request);
        let whole = |rung: &Rung| resident[rung.place].is_some();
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
        self.begin(request, &Offer { listed, resident });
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
