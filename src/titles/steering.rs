//! Which renditions a master playlist or manifest offers its viewer, and in which layer.

use std::cmp::Reverse;
use std::sync::Arc;

use futures_util::future::join_all;

use super::access::RenditionAccess;
use super::inventory::{TitleInventory, is_as_small};
use super::ladder::{Ladder, Rung};
use super::loader::PlaylistLoader;
use super::media_playlist::MediaPlaylistSteerer;
use super::plan::{PlaylistPlan, Steering, Trimmed, WORTH_STEERING};
use super::segments::SegmentLayers;
use super::viewings::{Offered, Viewings};
use crate::cache::Playbacks;
use crate::http::Kind;
use crate::http::playlist::{Encoding, Listing, Medium};
use crate::policy::steering::{self, Allowance, Steer};
use crate::policy::{Layer, SwitchingSet};
use crate::request::{RequestContext, RequestedVariant};

/// For each rendition: whether it is listed, and the layer in which it is whole.
struct Offer {
    listed: Vec<bool>,
    resident: Vec<Option<Layer>>,
}

/// How well a rendition serves for a layer that is asked for by name. The earlier fields count for more.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Suitability {
    survives_outage: bool,
    /// The viewer has not said that they decode any but the commonest.
    codecs: Reverse<SwitchingSet>,
    resident_share: Option<usize>,
    needs_no_encoding: bool,
    /// To the layer's size, by height and then by bit rate.
    nearness: (i64, i64),
    place: Reverse<usize>,
}

pub struct Steerer {
    pub access: RenditionAccess,
    pub media_playlists: MediaPlaylistSteerer,
    pub playbacks: Arc<Playbacks>,
    pub inventory: Arc<TitleInventory>,
    pub loader: Arc<PlaylistLoader>,
    pub segments: Arc<SegmentLayers>,
    pub viewings: Arc<Viewings>,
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
            let plan = self.media_playlists.plan_plain(request).await;
            if Arc::ptr_eq(stream, &ladder.root) {
                self.begin(request, &as_they_are(ladder), &self.resident(request));
            }
            return plan;
        }
        self.playbacks.visit(ctx, stream.id, |assigned| assigned);
        let plan = match named {
            Some(layer) if is_media_playlist => self.media_playlists.plan_layer(request, layer),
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
        let Steering { ctx, ladder, title: Some(_), .. } = request else { return None };
        let has_video = ladder.root.traits.iter().any(|traits| traits.medium == Medium::Video);
        let resident = self.resident(request);
        if request.is_untouchable || !ladder.root.may_be_trimmed || !has_video {
            self.begin(request, &as_they_are(ladder), &resident);
            return None;
        }
        let mut offer = self.offer(request, request.steer(), resident.clone());
        if offer.listed.contains(&false) && !request.origin.is_known_down() {
            let opens = async |(rung, layer): (Rung, &Option<Layer>)| {
                self.access.opens(ctx, &rung, (*layer)?).await.then_some((*layer)?)
            };
            let open = join_all(ladder.rungs().zip(&offer.resident).map(opens)).await;
            offer = self.offer(request, request.steer(), open);
        }
        let offline = self.offer_offline(request, resident, &offer).await;
        let is_offline = offline.is_some();
        let offer = offline.unwrap_or(offer);
        let mut listings = Vec::new();
        for rung in ladder.rungs() {
            listings.push(match offer.resident[rung.place] {
                _ if !offer.listed[rung.place] => Listing::LeftOut,
                None | Some(Layer::Org) => Listing::AsItIs,
                Some(layer) => self.listing_in(ctx, ladder, &rung, layer).await,
            });
        }
        self.begin(request, &listings, &offer.resident);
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
        // One who is logged in may need the origin's consent for what is resident.
        let is_same = listed == online.listed && resident == online.resident && request.ctx.is_anonymous();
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
    fn begin(&self, request: &Steering, listings: &[Listing<Layer>], resident: &[Option<Layer>]) {
        if let Some(title) = request.title.filter(|_| request.ctx.is_get()) {
            let all = request.candidates(resident, &[]);
            let offered = Offered::new(request.ladder, &all, listings, request.steer() != Steer::Off);
            self.viewings.begin(request.ctx, title, request.ladder, offered);
        }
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
        let rank = |rung: &Rung| {
            let coverage = self.inventory.coverage(ctx, rung.track());
            let as_it_is = is_as_small(&ctx.settings, &rung.listed.label, layer)
                && coverage.share(Layer::Org) >= coverage.share(layer);
            let size = (i64::from(rung.listed.label.height.unwrap_or(0)), rung.traits.bandwidth as i64);
            let share = if whole(rung) { 1000 } else { coverage.share(layer) };
            Suitability {
                survives_outage: is_offline && whole(rung),
                codecs: Reverse(rung.traits.set),
                resident_share: Some(share).filter(|share| *share >= WORTH_STEERING),
                needs_no_encoding: as_it_is,
                nearness: if as_it_is { size } else { (-size.0, size.1.saturating_neg()) },
                place: Reverse(rung.place),
            }
        };
        let periods = videos.chunk_by(|a, b| a.traits.period == b.traits.period);
        let chosen: Vec<_> = periods.filter_map(|period| period.iter().map(rank).max()).collect();
        let choice = |rung: &Rung| chosen.iter().find(|rank| rank.place.0 == rung.place);
        let mut listings = Vec::new();
        for rung in ladder.rungs() {
            let is_used = || {
                videos.iter().any(|video| choice(video).is_some() && video.traits.plays_with(&rung.traits))
            };
            listings.push(match choice(&rung) {
                Some(rank) if rank.needs_no_encoding => Listing::Layer(Layer::Org, None),
                Some(_) => self.listing_in(ctx, ladder, &rung, layer).await,
                None if rung.traits.medium == Medium::Video => Listing::LeftOut,
                None if rung.traits.medium == Medium::Audio && !is_used() => Listing::LeftOut,
                None if is_offline && !whole(&rung) => Listing::LeftOut,
                None => Listing::AsItIs,
            });
        }
        self.begin(request, &listings, &resident);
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
}

fn as_they_are(ladder: &Ladder) -> Vec<Listing<Layer>> {
    vec![Listing::AsItIs; ladder.root.renditions.len()]
}
