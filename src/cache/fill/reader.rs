//! One viewer's way through a span of a blob: from memory, the disk, or a transfer.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use tokio::time::Instant;

use super::buffer::BufferRead;
use super::fetcher::Fetcher;
use super::transfer::{Fetch, JoinedFetch};
use crate::cache::assignment::could_start_over;
use crate::cache::spans::{REACH, first_reach};
use crate::http::Body;
use crate::http::range::Wanted;
use crate::request::{RequestContext, RequestedVariant};
use crate::store::{Access, Bin, Blob, Busy, Part, SLICE, slice_of};
use crate::system::run_blocking;
use crate::upstream::{LONGEST_DROP, OriginError};

/// Transfers in a row that may end without a byte for this reader.
const SETBACKS: u8 = 3;

/// Keeps a reader supplied with transfers.
pub struct FetchSupply {
    pub fetcher: Arc<Fetcher>,
    pub ctx: Arc<RequestContext>,
    pub bin: Arc<Bin>,
    joined: Option<JoinedFetch>,
    /// Whether that fetch was started for this reader.
    own: bool,
    reach: u64,
    setbacks: u8,
}

impl FetchSupply {
    pub fn new(
        fetcher: &Arc<Fetcher>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        joined: Option<JoinedFetch>,
    ) -> FetchSupply {
        FetchSupply {
            fetcher: fetcher.clone(),
            ctx: ctx.clone(),
            bin: bin.clone(),
            joined,
            own: false,
            reach: first_reach(ctx),
            setbacks: 0,
        }
    }

    /// `None` if the start of `span` has meanwhile been stored.
    pub fn fetch(&mut self, span: &Range<u64>) -> Result<Option<Arc<Fetch>>, OriginError> {
        let near = span.start..span.end.min(span.start / SLICE * SLICE + self.reach);
        let Some((joined, own)) = self.fetcher.fetch_for(&self.ctx, &self.bin, near.clone())? else {
            return Ok(None);
        };
        let fetch = joined.fetch.clone();
        if !self.ctx.priority.is_background() {
            fetch.priority.set_urgent_end(near.end);
        }
        if own {
            self.reach = (self.reach * 2).min(REACH.end).max(self.reach);
        }
        if self.joined.as_ref().is_none_or(|last| !Arc::ptr_eq(&last.fetch, &fetch)) {
            (self.joined, self.own) = (Some(joined), own);
        }
        Ok(Some(fetch))
    }

    pub fn progress(&mut self) {
        self.setbacks = 0;
    }

    /// A transfer ended short. Returns the error unless another is worth a try.
    pub fn setback(&mut self, end: Result<(), OriginError>) -> Result<(), OriginError> {
        let barren = self
            .joined
            .as_ref()
            .is_some_and(|JoinedFetch { fetch, .. }| fetch.buffer.held().end == fetch.span.start);
        self.setbacks += 1;
        match end {
            Err(
                error @ (OriginError::Changed
                | OriginError::Timeout
                | OriginError::Unreachable(_)
                | OriginError::NoLink(_)),
            ) if barren => Err(error),
            // The next transfer brings the whole file.
            Err(OriginError::RangeIgnored) if self.setbacks <= SETBACKS => Ok(()),
            // Another's transfer may have failed for their credentials, so ours gets its turn.
            Err(error) if self.own => Err(error),
            _ if self.setbacks < SETBACKS => Ok(()),
            end => Err(end.err().unwrap_or_else(|| OriginError::Broken("it sends no more".to_owned()))),
        }
    }
}

pub struct BlobReader {
    supply: FetchSupply,
    blob: Arc<Blob>,
    left: Range<u64>,
    access: Access,
    /// For another URL's original that stands in. Nobody could fetch it again, so it must stay.
    standing_in: Option<Busy>,
    /// When it last had bytes, once it has had any.
    fed_at: Option<Instant>,
}

impl BlobReader {
    pub fn new(
        fetcher: &Arc<Fetcher>,
        ctx: &Arc<RequestContext>,
        (bin, fetch): (&Arc<Bin>, Option<JoinedFetch>),
        blob: &Arc<Blob>,
        span: Range<u64>,
        access: Access,
    ) -> BlobReader {
        BlobReader {
            supply: FetchSupply::new(fetcher, &ctx.kept(), bin, fetch),
            blob: blob.clone(),
            left: span,
            access,
            fed_at: None,
            standing_in: (blob.part == Part::Org && matches!(ctx.variant, RequestedVariant::Versioned(..)))
                .then(|| bin.busy()),
        }
    }

    pub fn into_body(self) -> Body {
        Body::stream(stream::try_unfold(self, |mut reader| async move {
            if reader.left.is_empty() {
                return Ok(None);
            }
            let mut bytes = reader.next().await.map_err(io::Error::other)?;
            bytes.truncate(usize::try_from(reader.left.end - reader.left.start).unwrap_or(usize::MAX));
            reader.left.start += bytes.len() as u64;
            reader.supply.progress();
            reader.fed_at = Some(Instant::now());
            if let Some(JoinedFetch { fetch, .. }) = &reader.supply.joined {
                // Read from the disk or not, the transfer should stay ahead.
                fetch.buffer.want(reader.left.start);
            }
            Ok(Some((bytes, reader)))
        }))
    }

    async fn next(&mut self) -> Result<Bytes, OriginError> {
        loop {
            if self.blob.has(slice_of(self.left.start)) {
                if let Some(bytes) = self.read_stored(&self.blob, self.left.clone()).await {
                    return Ok(bytes);
                }
                self.supply.setback(Ok(()))?;
            }
            if self.blob.part != Part::Org || self.standing_in.is_some() {
                // Its bytes were damaged, and no origin has them.
                return Err(OriginError::Changed);
            }
            // The blob may have been evicted or dropped, and another begun.
            self.blob = self.supply.fetcher.store.bins.original(&self.supply.bin);
            if let Some(bytes) = self.supply.fetcher.partial.read(&self.supply.bin, self.left.start) {
                return Ok(bytes);
            }
            if let Some(bytes) = self.read_prefix().await {
                return Ok(bytes);
            }
            let Some(fetch) = self.supply.fetch(&self.left)? else { continue };
            match fetch.buffer.take(self.left.start).await {
                BufferRead::Bytes(bytes) => return Ok(bytes),
                BufferRead::Behind => {}
                // A response that has begun cannot become an error, so its viewer may as well wait for the link.
                BufferRead::Ended(Err(error))
                    if error.is_outage() && self.fed_at.is_some_and(|at| at.elapsed() < LONGEST_DROP) =>
                {
                    tokio::time::sleep(Duration::from_secs(1)).await
                }
                BufferRead::Ended(end) => self.supply.setback(end)?,
            }
        }
    }

    /// The start of a scene whose body has been evicted, while that is fetched.
    async fn read_prefix(&mut self) -> Option<Bytes> {
        let (prefixes, within) = self.supply.bin.prefix_of(&self.left)?;
        let body = self.left.start + (within.end - within.start)..self.left.end;
        if !body.is_empty() && !self.blob.has(slice_of(body.start)) {
            // Once bytes are sent, a failure can no longer be an error or a layer. So a prefix is
            // only for a player, who can ask again, and for an origin that seems to be there.
            let FetchSupply { fetcher, ctx, bin, .. } = &self.supply;
            let is_for_player = !ctx.internal && ctx.wanted != Wanted::Whole && !could_start_over(ctx, bin);
            if !is_for_player || fetcher.sources.upstream.health.is_down(&ctx.resource.route) {
                return None;
            }
            self.supply.fetch(&body).ok()?;
        }
        self.read_stored(&prefixes, within).await
    }

    async fn read_stored(&self, blob: &Arc<Blob>, span: Range<u64>) -> Option<Bytes> {
        if let Some(bytes) = blob.read_now(span.clone(), self.access) {
            return Some(bytes);
        }
        let (store, bin, blob) = (self.supply.fetcher.store.clone(), self.supply.bin.clone(), blob.clone());
        run_blocking(move || store.checker.read(&bin, &blob, span)).await
    }
}
