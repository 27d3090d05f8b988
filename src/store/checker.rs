//! Reading blobs from the disk, and dropping bytes that fail their checksums.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::bin::Bin;
use super::blob::{Blob, slice_of};
use super::files::BlobFiles;
use super::part::{Part, SLICE};
use super::repairs::Repairs;
use super::table::BinTable;

pub struct BlobChecker {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) repairs: Arc<Repairs>,
}

impl BlobChecker {
    /// Reads and checks the slice at the start of `span`, and returns the first bytes of the span.
    /// `None` means that it was damaged and is now absent. Blocks.
    pub fn read(&self, bin: &Bin, blob: &Arc<Blob>, span: Range<u64>) -> Option<Bytes> {
        /// Enough to get on with; the rest is now in memory for [`Blob::read_now`].
        const FIRST: u64 = 16 * 1024;
        let slice = slice_of(span.start);
        let bytes = self.check(bin, blob, slice)?;
        let within = blob.span_of(slice);
        let end = span.end.min(within.end).min(span.start + FIRST);
        Some(Bytes::copy_from_slice(
            &bytes[(span.start - within.start) as usize..(end - within.start) as usize],
        ))
    }

    /// Checks `span` of a blob for a reader in another process, and returns its path. Blocks.
    pub fn checked_path(&self, bin: &Bin, blob: &Arc<Blob>, span: Range<u64>) -> Option<PathBuf> {
        let mut slices = slice_of(span.start)..span.end.div_ceil(SLICE) as usize;
        let sound = slices.all(|slice| self.check(bin, blob, slice).is_some());
        bin.owner_of(blob).filter(|_| sound).map(|owner| self.files.blob_path(owner, blob.part))
    }

    /// A whole slice, read afresh and checked. `None` means that it is absent, or was damaged and
    /// now is. Blocks.
    pub fn check(&self, bin: &Bin, blob: &Arc<Blob>, slice: usize) -> Option<Vec<u8>> {
        let is_readable = match blob.has(slice).then(|| blob.check(slice))? {
            Ok(Some(bytes)) => return Some(bytes),
            outcome => outcome.is_ok(),
        };
        let (holding, mut state) = (blob.holding(), self.bins.state.lock());
        match bin.owner_of(blob) {
            // The origin can mend one slice of an original. Any other damage costs the blob.
            Some(owner) if is_readable && blob.part == Part::Org => state.hold(owner, Part::Org, holding),
            Some(owner) => state.discard(owner, blob.part),
            None => {}
        }
        drop(state);
        if !is_readable {
            blob.condemn();
        }
        self.repairs.damaged_slices.inc();
        tracing::warn!(path = bin.path(), part = %blob.part, slice, "dropped damaged bytes");
        None
    }

    /// All of a small blob, checked. Blocks.
    pub fn read_whole(&self, bin: &Bin, blob: &Arc<Blob>) -> Option<Vec<u8>> {
        (0..blob.slice_count())
            .map(|slice| self.check(bin, blob, slice))
            .collect::<Option<Vec<_>>>()
            .map(|slices| slices.concat())
    }
}
