//! What one node asks of another, and what that one offers.

use std::net::IpAddr;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::http::range::Wanted;
use crate::http::{Head, Version};
use crate::policy::{BinId, Layer};
use crate::store::{Description, RenditionInfo, VersionTag};
use crate::system::clock::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoanRequest {
    pub bin: [u8; 16],
    pub layer: Layer,
    /// Where given, bytes of no other version, or of no other encoding of the layer, will do.
    pub version: Option<Version>,
    #[serde(rename = "pin")]
    pub tag: Option<VersionTag>,
    /// `None` asks for the offer alone.
    pub wanted: Option<Wanted>,
    /// The bytes are to be those of the summary, and not of `layer`.
    pub summary: bool,
    pub order: Option<FetchOrder>,
}

/// A master's word that the peer is to hold the bin, and so to get it from the origin if need be.
/// It carries the viewer's request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FetchOrder {
    pub host: String,
    pub target: String,
    pub headers: Vec<(String, Vec<u8>)>,
    pub address: IpAddr,
    pub viewer: u64,
    pub weight: f32,
    pub gets_original: bool,
    pub in_playlist: bool,
    /// The viewer has yet to ask, so all of it is fetched, in the background.
    pub ahead: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub description: Description,
    /// Its times are by the lender's clock, which read `now`.
    pub head: Head,
    pub now: Time,
    pub in_playlist: bool,
    pub has_whole_original: bool,
    /// The derived layers, each with its length.
    pub layers: Vec<(Layer, u64, RenditionInfo)>,
    /// The bytes that follow. They may stop short of what was wanted.
    pub span: Range<u64>,
    /// The lender is only now fetching them.
    pub from_origin: bool,
}

impl LoanRequest {
    pub fn new(id: BinId, layer: Layer, wanted: Option<Wanted>) -> LoanRequest {
        LoanRequest { bin: id.0, layer, version: None, tag: None, wanted, summary: false, order: None }
    }
}

impl Offer {
    pub fn layer(&self, layer: Layer) -> Option<(u64, RenditionInfo)> {
        self.layers
            .iter()
            .find(|(offered, ..)| *offered == layer)
            .map(|&(_, len, rendition)| (len, rendition))
    }

    /// Whether it is an answer to `request`.
    pub fn answers(&self, request: &LoanRequest) -> bool {
        let made = self.layer(request.layer);
        let len = match request.layer {
            _ if request.summary => self.span.end,
            Layer::Org => self.description.len,
            _ => made.map_or(0, |(len, _)| len),
        };
        let wanted = request.wanted.map_or(0..0, |wanted| wanted.within(len));
        request.version.is_none_or(|version| version == self.description.version)
            && request.tag.is_none_or(|tag| made.is_some_and(|(_, rendition)| rendition.tag == tag))
            && (self.span.is_empty() || (self.span.start == wanted.start && self.span.end <= wanted.end))
    }
}
