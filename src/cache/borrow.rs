//! Getting heads, originals and layers from peers.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::assignment::{Assignment, acceptable, stand_ins};
use super::peers::Peers;
use super::sharing::{Decision, Occasion};
use super::spans::{REACH, span_to_fetch};
use super::visibility::decide_for;
use crate::cluster::{Loan, LoanRequest, Reach};
use crate::http::range::Wanted;
use crate::http::{Body, Version};
use crate::policy::{BinId, Layer};
use crate::request::RequestContext;
use crate::store::{Bin, Part, RenditionInfo, Reservation, SLICE, Store, StoreError, VersionTag};
use crate::system::{run_blocking, spawn};

/// A borrowed layer up to this size is kept. A larger one is only relayed, since it would have to
/// wait in memory for its end.
const MAX_KEPT: u64 = 16 << 20;

pub struct Borrower {
    pub store: Arc<Store>,
    pub peers: Arc<Peers>,
}

impl Borrower {
    /// Starts the bin `id` from a peer's copy, with that copy's age and validators.
    pub async fn borrow_bin(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        id: BinId,
        reach: Reach,
    ) -> Option<(Arc<Bin>, Loan)> {
        let cluster = self.peers.cluster_for(ctx)?;
        let layers = acceptable(ctx);
        let wants_original = ctx.is_get() && ctx.variant.takes_original();
        let request = |layer| {
            LoanRequest::new(
                id,
                Layer::Org,
                (layer == Layer::Org && wants_original).then(|| span_to_fetch(ctx, SLICE, REACH.start)),
            )
        };
        let holder = self.peers.holder(ctx).filter(|_| matches!(reach, Reach::Before(_)));
        let ordered = holder.map(|peer| {
            let best = layers.iter().copied().find(|&layer| peer.may_have(id, layer)).unwrap_or(Layer::Org);
            (peer, LoanRequest { order: Some(self.peers.order_for(ctx)), ..request(best) })
        });
        let others = cluster
            .directory
            .candidates(id, &layers, reach)
            .into_iter()
            .map(|candidate| (candidate.peer, request(candidate.layer)));
        for (peer, request) in ordered.into_iter().chain(others).collect::<Vec<_>>() {
            let is_order = request.order.is_some();
            let Some(loan) = cluster.loans.borrow(&peer, request).await else { continue };
            let offer = &loan.offer;
            // Part of a file that has no validator could never be completed.
            let is_of_use = is_order
                || offer.has_whole_original
                || !offer.layers.is_empty()
                || Version::of(&offer.head.headers, 0).is_some();
            if !is_of_use
                || offer.description.key != ctx.resource.key
                || matches!(
                    decide_for(ctx, &offer.head, offer.description.kind, Occasion::Stored),
                    Decision::No(_)
                )
            {
                continue;
            }
            let bin = self.store.bins.insert(id, offer.description.clone(), Arc::new(offer.head.clone()));
            if offer.in_playlist {
                self.store.bins.edit_notes(&bin, |notes| notes.in_playlist = true);
            }
            return Some((bin, loan));
        }
        None
    }

    /// A near peer's copy of a derived layer of `bin`, with the bytes `wanted`.
    pub async fn borrow_layer(
        &self,
        ctx: &RequestContext,
        bin: &Bin,
        layer: Layer,
        tag: Option<VersionTag>,
        wanted: Option<Wanted>,
    ) -> Option<Loan> {
        let cluster = self.peers.cluster_for(ctx)?;
        // Making it again would cost far more than the slowest peer.
        for candidate in cluster.directory.candidates(bin.id, &[layer], Reach::LastResort) {
            let request = LoanRequest {
                version: Some(bin.description.version),
                tag,
                ..LoanRequest::new(bin.id, layer, wanted)
            };
            if let Some(loan) = cluster.loans.borrow(&candidate.peer, request).await {
                return Some(loan);
            }
        }
        None
    }

    /// The best layer that a near peer has for a free viewer, unless one has the original.
    pub async fn lent_stand_in(&self, ctx: &RequestContext, bin: &Bin) -> Option<Assignment> {
        let cluster = self.peers.cluster_for(ctx)?;
        for candidate in cluster.directory.candidates(bin.id, &acceptable(ctx), self.peers.near(ctx)) {
            let only_original = Layer::DERIVED.iter().all(|&layer| !candidate.peer.may_have(bin.id, layer));
            if candidate.layer == Layer::Org && only_original {
                return None;
            }
            let request = LoanRequest {
                version: Some(bin.description.version),
                ..LoanRequest::new(bin.id, Layer::Org, None)
            };
            if let Some(Loan { offer, .. }) = cluster.loans.borrow(&candidate.peer, request).await {
                return stand_ins(ctx, &offer).next().filter(|_| !offer.has_whole_original);
            }
        }
        None
    }

    /// A peer's summary file of `bin`, if it has at most `most` bytes.
    pub async fn borrow_summary(&self, ctx: &RequestContext, bin: &Bin, most: usize) -> Option<Bytes> {
        let cluster = self.peers.cluster_for(ctx)?;
        for candidate in
            cluster.directory.candidates(Part::Summary.account(bin.id), &[Layer::Org], Reach::LastResort)
        {
            let whole = LoanRequest::new(bin.id, Layer::Org, Some(Wanted::Whole));
            let request = LoanRequest { version: Some(bin.description.version), summary: true, ..whole };
            if let Some(loan) = cluster.loans.borrow(&candidate.peer, request).await
                && let Ok(Ok(file)) = loan.body.gather(most).await
            {
                return Some(file);
            }
        }
        None
    }

    /// Copies a small layer from a peer. Returns whether it is now resident.
    pub async fn copy_layer(self: &Arc<Self>, ctx: &RequestContext, bin: &Arc<Bin>, layer: Layer) -> bool {
        let copy = async {
            let Loan { offer, body, .. } =
                self.borrow_layer(ctx, bin, layer, None, Some(Wanted::Span(0, MAX_KEPT))).await?;
            let (_, rendition) = offer.layer(layer).filter(|(len, _)| *len <= MAX_KEPT)?;
            self.keep_layer(bin.clone(), layer, rendition, body.gather(MAX_KEPT as usize).await.ok()?.ok()?)
                .await
                .ok()
        };
        copy.await.is_some()
    }

    /// Passes on all of a borrowed layer, and keeps it if it is small.
    pub fn keeping(
        self: &Arc<Self>,
        bin: &Arc<Bin>,
        layer: Layer,
        (len, rendition): (u64, RenditionInfo),
        body: Body,
    ) -> Body {
        if len > MAX_KEPT || self.peers.cluster.as_ref().is_some_and(|cluster| cluster.placer.is_master()) {
            return body;
        }
        let (borrower, bin, mut all) = (self.clone(), bin.clone(), Vec::new());
        Body::stream(body.inspect_ok(move |chunk| {
            all.extend_from_slice(chunk);
            if all.len() as u64 == len {
                let (borrower, bin, bytes) = (borrower.clone(), bin.clone(), std::mem::take(&mut all).into());
                spawn(async move { borrower.keep_layer(bin, layer, rendition, bytes).await });
            }
        }))
    }

    /// Stores a layer, if its bytes are those that its version tag names.
    async fn keep_layer(
        &self,
        bin: Arc<Bin>,
        layer: Layer,
        rendition: RenditionInfo,
        bytes: Bytes,
    ) -> Result<(), StoreError> {
        let store = self.store.clone();
        run_blocking(move || {
            if VersionTag::new(bin.description.version, blake3::hash(&bytes)) != rendition.tag {
                return Err(std::io::Error::other("a peer's layer does not match its pin").into());
            }
            if bin.made(layer).is_some_and(|(_, own)| own.container == rendition.container) {
                return Ok(());
            }
            let mut room = Reservation::new(&store.evictor, bin.id);
            room.grow(bytes.len() as u64)?;
            let folder = store.files.scratch()?;
            let path = folder.path().join("layer");
            std::fs::write(&path, &bytes)?;
            drop(room);
            store.writer.adopt(&bin, layer, &path, |_| Some(rendition))
        })
        .await
    }
}
