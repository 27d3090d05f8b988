//! A request for one of a title's playlists, and what is to be done with that playlist for its viewer.

use std::sync::Arc;

use super::ladder::{Ladder, Rung};
use super::manifest::Manifest;
use super::origin_check::OriginCheck;
use crate::http::playlist::Listing;
use crate::policy::steering::{Candidate, Steer};
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, RequestedVariant};

/// With less than this many thousandths resident, fetching the rest to encode it would cost more than
/// steering saves.
pub const WORTH_STEERING: usize = 500;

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
    pub fn steer(&self) -> Steer {
        let is_free =
            !self.is_untouchable && self.ctx.may_be_steered() && self.ctx.settings.layers_floor < Layer::Org;
        if is_free && matches!(self.ctx.variant, RequestedVariant::Plain) {
            self.ctx.settings.steer
        } else {
            Steer::Off
        }
    }

    /// `wanted` has the keys of the renditions that wait to be fetched.
    pub fn candidates(&self, resident: &[Option<Layer>], wanted: &[BinId]) -> Vec<Candidate> {
        let candidate = |rung: Rung| Candidate {
            traits: rung.traits,
            is_whole: resident[rung.place].is_some(),
            is_wanted: !wanted.is_empty() && wanted.contains(&rung.bins().key),
        };
        self.ladder.rungs().map(candidate).collect()
    }

    /// The rendition whose playlist was asked for.
    pub fn own_rung(&self) -> Option<Rung<'_>> {
        self.ladder.rungs().find(|rung| rung.source.is_some_and(|(stream, _)| stream.id == self.stream.id))
    }
}
