//! One request for a fitted stream, with the services that its steps use.

use std::sync::Arc;

use super::capacity::LiveCapacity;
use super::links::LinkHistory;
use crate::adapt::baseline::Baseline;
use crate::adapt::device::Viewing;
use crate::cache::{Assignment, Cache, CachedResponse, hold, pinned_params, redirect};
use crate::http::Response;
use crate::policy::{BinId, Layer};
use crate::request::{AutoParams, FIT_PARAM, RequestContext};
use crate::store::{Store, VersionTag};

pub struct Fitting<'a> {
    pub store: &'a Store,
    pub cache: &'a Arc<Cache>,
    pub capacity: &'a Arc<LiveCapacity>,
    pub links: &'a Arc<LinkHistory>,
    pub ctx: &'a Arc<RequestContext>,
    pub found: &'a CachedResponse,
    pub auto: AutoParams,
    pub viewing: Viewing,
    pub cell: String,
    pub link: Baseline,
}

impl Fitting<'_> {
    /// A device or a cell of its own makes it another playback.
    pub fn playback(&self) -> BinId {
        self.found.bin.id.child(&format!("auto {} {}", self.cell, self.viewing.needs()))
    }

    pub fn tag_of(&self, layer: Layer) -> Option<VersionTag> {
        self.found.bin.made(layer).map(|(_, rendition)| rendition.tag)
    }

    pub fn lead_to(&self, Assignment { layer, tag }: Assignment) -> Response {
        hold(self.ctx, &self.found.bin, layer);
        self.redirect(&tag.map_or("vedge=org".to_owned(), |tag| pinned_params(layer, tag)), layer)
    }

    pub fn redirect(&self, own: &str, layer: Layer) -> Response {
        let Fitting { ctx, found, .. } = *self;
        // A browser starts there by itself.
        let start = if self.auto.start > 0.0 { format!("#t={}", self.auto.start) } else { String::new() };
        let location = ctx.derive(ctx.sent_target(), &format!("{own}&{FIT_PARAM}=1")) + &start;
        redirect(&location, &found.fields(ctx), found.cache_status, layer)
    }
}
