//! Making a layer or a summary for a viewer who waits, and fetching its original first.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;

use super::job::{JobKind, TRIES, TranscodeJob, is_makeable};
use super::queue::TranscodeQueue;
use crate::cache::{Completion, Fetcher, FillError, PlaylistIndex};
use crate::http::range::Wanted;
use crate::policy::{BinId, Layer};
use crate::request::{OverLimit, RequestContext, ServeError};
use crate::store::Bin;
use crate::system::{Counts, Permit};
use crate::upstream::Class;

/// Videos that one address may have being fetched and encoded for it.
const MAX_ENCODES: usize = 16;

/// One video that is being encoded for one address.
pub type EncodeSlot = Permit<(IpAddr, BinId)>;

pub struct Transcoder {
    pub queue: Arc<TranscodeQueue>,
    pub fetcher: Arc<Fetcher>,
    pub playlists: Arc<dyn PlaylistIndex>,
    pub encodes: Counts<(IpAddr, BinId)>,
}

impl Transcoder {
    pub fn permit_encode(&self, ctx: &RequestContext, id: BinId) -> Result<EncodeSlot, OverLimit> {
        let address = ctx.client.address;
        let has_room = |tallies: &HashMap<(IpAddr, BinId), usize>| {
            tallies.keys().filter(|(client, other)| *client == address && *other != id).count() < MAX_ENCODES
        };
        self.encodes.permit((address, id), has_room).ok_or(OverLimit::Encodes)
    }

    /// Fetches what a bin lacks of its original, for a viewer who waits.
    async fn complete_now(
        &self,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
        class: Class,
    ) -> Result<(), FillError> {
        let ctx = ctx.about(ctx.resource.clone(), Wanted::Whole, class.into());
        Completion::new(&self.fetcher, &ctx, bin, None, 0..bin.len())?.finish().await?;
        self.queue.share_if_identical(bin).await;
        Ok(())
    }

    /// Makes a video's summary: with its layers if those are due, and else alone.
    pub async fn analyse_now(&self, ctx: &RequestContext, bin: &Arc<Bin>) -> anyhow::Result<()> {
        let (_busy, _permit) = (bin.busy(), self.permit_encode(ctx, bin.id)?);
        // Nobody is watching it yet, so it must not slow those who are.
        self.complete_now(ctx, bin, Class::Lookahead).await?;
        if !self.playlists.contains(bin) {
            self.queue.run_now(TranscodeJob::file(bin)).await;
        }
        self.queue.run_now(TranscodeJob { shape: JobKind::Summary, ..TranscodeJob::file(bin) }).await;
        Ok(())
    }

    /// Makes a layer of a whole video for a viewer who waits. It may still be missing after.
    pub async fn make_now(
        &self,
        ctx: &RequestContext,
        bin: &Arc<Bin>,
        layer: Layer,
    ) -> Result<(), ServeError> {
        if !ctx.settings.layers_enabled || !is_makeable(bin, layer, 2 * TRIES) {
            return Ok(());
        }
        let (_busy, _permit) = (bin.busy(), self.permit_encode(ctx, bin.id)?);
        match self.complete_now(ctx, bin, Class::Viewer).await {
            Ok(()) => self.queue.run_now(TranscodeJob::file(bin)).await,
            Err(FillError::Origin(error)) => return Err(error.into()),
            Err(FillError::NoRoom | FillError::Unstorable) => {}
        }
        Ok(())
    }
}
