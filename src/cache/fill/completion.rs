//! Filling a span of an original for no viewer in particular.

use std::ops::Range;
use std::sync::Arc;

use super::fetcher::Fetcher;
use super::reader::FetchSupply;
use super::transfer::JoinedFetch;
use crate::request::RequestContext;
use crate::store::{Bin, Busy, SLICE, slice_of};
use crate::upstream::OriginError;

#[derive(Debug, thiserror::Error)]
pub enum FillError {
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error("the cache has no room for it")]
    NoRoom,
    #[error("the origin, or a rule, does not let it be stored")]
    Unstorable,
}

/// Brings a span to the disk, a slice at a time.
pub struct Completion {
    supply: FetchSupply,
    left: Range<u64>,
    _busy: Busy,
}

impl Completion {
    /// `fetch` is the transfer that came with the bin, if one did.
    pub fn new(
        fetcher: &Arc<Fetcher>,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        fetch: Option<JoinedFetch>,
        span: Range<u64>,
    ) -> Result<Completion, FillError> {
        let left = span.start..span.end.min(bin.len());
        if !fetcher.store.bins.could_hold(left.end.saturating_sub(left.start / SLICE * SLICE)) {
            return Err(FillError::NoRoom);
        }
        Ok(Completion { supply: FetchSupply::new(fetcher, ctx, bin, fetch), left, _busy: bin.busy() })
    }

    /// Stores the next slice. Returns how many bytes of the span that made, or `None` at its end.
    pub async fn step(&mut self) -> Result<Option<u64>, FillError> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let slice = slice_of(self.left.start);
        let mut refused = false;
        let end = loop {
            let blob = self.supply.fetcher.store.bins.original(&self.supply.bin);
            let span = blob.span_of(slice);
            if self.supply.bin.is_retired() {
                return Err(OriginError::Changed.into());
            }
            if blob.has(slice) {
                break span.end.min(self.left.end);
            }
            let (fetcher, bin) = (self.supply.fetcher.clone(), self.supply.bin.clone());
            let first_lacking = || fetcher.partial.first_gap(&bin, span.clone()).start;
            let lacking = first_lacking()..self.left.end.next_multiple_of(SLICE).min(bin.len());
            let Some(fetch) = self.supply.fetch(&lacking)? else { continue };
            match fetch.buffer.settled(span.end.min(fetch.span.end)).await {
                _ if blob.has(slice) => {}
                None | Some(Ok(()) | Err(OriginError::Abandoned)) if first_lacking() > lacking.start => {
                    self.supply.progress()
                }
                Some(end) => self.supply.setback(end)?,
                // Another transfer may be writing this very slice, which takes but a moment.
                None if !std::mem::replace(&mut refused, true) => {
                    tokio::time::sleep(std::time::Duration::from_millis(200)).await
                }
                None => return Err(FillError::NoRoom),
            }
        };
        self.supply.progress();
        Ok(Some(end - std::mem::replace(&mut self.left.start, end)))
    }

    pub async fn finish(mut self) -> Result<(), FillError> {
        while self.step().await?.is_some() {}
        Ok(())
    }
}
