//! Answering a peer: from what is stored or, on a master's order, by way of the origin.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderName, HeaderValue};

use super::choose::Chooser;
use crate::cache::{
    Cache, CacheStatus, CachedResponse, Playbacks, PlaylistIndex, Recency, ServedFrom, TaskKind,
};
use crate::cluster::{FetchOrder, Lender, Lending, LoanRequest, Offer};
use crate::config::LiveSettings;
use crate::http::Body;
use crate::http::range::Wanted;
use crate::policy::{BinId, Layer};
use crate::request::{RequestContext, Resource};
use crate::store::{Access, Bin, Blob, Part, Store, slice_of};
use crate::system::clock::Time;
use crate::system::run_blocking;
use crate::upstream::Priority;

#[derive(Clone)]
pub struct PeerService {
    pub settings: LiveSettings,
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub playbacks: Arc<Playbacks>,
    pub playlists: Arc<dyn PlaylistIndex>,
    pub chooser: Arc<Chooser>,
}

impl Lender for PeerService {
    async fn lend(&self, request: LoanRequest) -> Option<Lending> {
        let id = BinId(request.bin);
        let ordered = match &request.order {
            Some(order) => Some(self.carry_out(order, request.wanted).await?),
            None => None,
        };
        let bin = match &ordered {
            Some((_, found)) => found.bin.clone(),
            None => self
                .store
                .loader
                .get(id)
                .await
                .filter(|_| request.summary || self.store.bins.account(id).top().is_some())?,
        };
        self.cache.review_merge(&self.settings.get(), &bin).await;
        let mut offer = self.offer(&bin);
        let has_layer = request.layer == Layer::Org
            || offer
                .layer(request.layer)
                .is_some_and(|(_, rendition)| request.tag.is_none_or(|tag| tag == rendition.tag));
        if bin.id != id
            || !has_layer
            || request.version.is_some_and(|version| version != bin.description.version)
        {
            return None;
        }
        let Some(wanted) = request.wanted else {
            offer.from_origin =
                ordered.is_some_and(|(_, found)| found.cache_status.source() == ServedFrom::Origin);
            return Some(Lending { offer, body: Body::empty() });
        };
        let blob = match request.layer {
            _ if request.summary => bin.part(Part::Summary)?,
            Layer::Org => self.store.bins.original(&bin),
            layer => bin.layer(layer)?,
        };
        offer.span = wanted.within(blob.len);
        if let Some((ctx, found)) = ordered.filter(|_| !blob.has_all(&offer.span)) {
            offer.from_origin = true;
            let body = self.cache.read(&ctx, &found, &blob, offer.span.clone(), Access::Copied);
            return Some(Lending { offer, body });
        }
        let gap = (slice_of(offer.span.start)..blob.slice_count()).find(|&slice| !blob.has(slice));
        offer.span.end =
            gap.map_or(blob.len, |slice| blob.span_of(slice).start).clamp(offer.span.start, offer.span.end);
        if request.order.is_none() && !request.summary {
            // A peer's viewer is demand for this copy too.
            let share = (offer.span.end - offer.span.start) as f32 / blob.len.max(1) as f32;
            match offer.span.start {
                0 => self.store.bins.request(id, Layer::Base, 1.0, share),
                _ => self.store.bins.want(id, Layer::Base, 1.0, share),
            }
        }
        let body = self.checked(bin, blob, offer.span.clone());
        Some(Lending { offer, body })
    }
}

impl PeerService {
    fn offer(&self, bin: &Bin) -> Offer {
        let made = |layer| bin.made(layer).map(|(blob, rendition)| (layer, blob.len, rendition));
        Offer {
            description: bin.description.clone(),
            head: (*bin.head()).clone(),
            now: Time::now(),
            in_playlist: self.playlists.contains(bin),
            has_whole_original: bin.has_whole(Layer::Org),
            layers: Layer::DERIVED.into_iter().filter_map(made).collect(),
            span: 0..0,
            from_origin: false,
        }
    }

    /// Each slice is checked as it is lent, however lately it was before, so that damage never
    /// spreads to a second node.
    fn checked(&self, bin: Arc<Bin>, blob: Arc<Blob>, span: Range<u64>) -> Body {
        Body::stream(stream::try_unfold((self.store.clone(), bin, blob, span), |(store, bin, blob, left)| {
            run_blocking(move || {
                if left.is_empty() {
                    return Ok(None);
                }
                let (slice, within) = (slice_of(left.start), blob.span_of(slice_of(left.start)));
                let bytes =
                    Bytes::from(store.checker.check(&bin, &blob, slice).ok_or(io::ErrorKind::InvalidData)?);
                let end = left.end.min(within.end);
                let part = bytes.slice((left.start - within.start) as usize..(end - within.start) as usize);
                Ok(Some((part, (store, bin, blob, end..left.end))))
            })
        }))
    }

    /// Finds the bin as for the viewer who asked the master, and counts them.
    async fn carry_out(
        &self,
        order: &FetchOrder,
        wanted: Option<Wanted>,
    ) -> Option<(Arc<RequestContext>, CachedResponse)> {
        let settings = self.settings.get();
        let resource = Resource::at_edge(&settings, &order.host, &order.target).ok()?;
        let kind = if order.in_playlist { TaskKind::Segment } else { TaskKind::Complete };
        let priority = if order.ahead { kind.priority() } else { Priority::default() };
        let mut ctx = RequestContext {
            from_peer: true,
            wanted: wanted.unwrap_or(Wanted::Span(0, 1)),
            ..RequestContext::own(settings, resource, priority)
        };
        let field = |(name, value): &(String, Vec<u8>)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        *ctx.request.headers_mut() = order.headers.iter().filter_map(field).collect();
        ctx.client.address = order.address;
        (ctx.viewer.id, ctx.viewer.weight, ctx.viewer.gets_original) =
            (order.viewer, order.weight, order.gets_original);
        let ctx = Arc::new(ctx);
        let found = self.cache.find(&ctx, Recency::Usual).await.ok()?.stored().ok()?;
        if order.in_playlist && !{ found.bin.notes().in_playlist } {
            self.store.bins.edit_notes(&found.bin, |notes| notes.in_playlist = true);
        }
        let visit = self.playbacks.visit(&ctx, found.bin.id, |assigned| assigned);
        if order.ahead {
            self.cache.complete_later(&ctx, &found.bin, kind);
        } else if !matches!(found.cache_status, CacheStatus::Fetched { .. }) {
            self.chooser.follow_up(&ctx, &found, &visit, wanted.is_none());
        }
        Some((ctx, found))
    }
}
