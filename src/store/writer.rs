//! Putting bytes into bins: slice by slice, or as a finished file.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::bin::Bin;
use super::blob::{Blob, digest, footprint};
use super::error::StoreError;
use super::evictor::Evictor;
use super::files::BlobFiles;
use super::format::{self, BlobLabel, NO_SUM};
use super::part::Part;
use super::rendition::{RenditionInfo, VersionTag};
use super::table::BinTable;
use crate::policy::Layer;

/// A file too large for the cache may push others out only until it has this share of it. One that is
/// larger than this share pushes out no popular title.
const OVERSIZE_SHARE: u64 = 4;

pub struct BlobWriter {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) evictor: Arc<Evictor>,
}

impl BlobWriter {
    /// Stores one slice of the original, evicting other layers to make room. An empty original
    /// has no slices, and is stored by a call with no chunks. What the operator has ordered may push
    /// out any title. Blocks.
    pub fn fill(
        &self,
        bin: &Bin,
        blob: &Arc<Blob>,
        slice: usize,
        chunks: &[Bytes],
        is_ordered: bool,
    ) -> Result<(), StoreError> {
        let names = self.files.names.lock();
        if !bin.owns(blob) {
            return Err(StoreError::Gone);
        }
        let tail = match blob.has_file() {
            true => Vec::new(),
            false => {
                let label = BlobLabel::new(bin.record(), Part::Org);
                format::encode(blob.len, std::iter::repeat_n(NO_SUM, blob.slice_count()), &label)?
            }
        };
        let cost = footprint((tail.len() + chunks.iter().map(Bytes::len).sum::<usize>()) as u64);
        let may_evict = self.bins.could_hold(blob.len)
            || self.bins.could_hold((blob.holding().bytes + cost) * OVERSIZE_SHARE);
        if may_evict
            && !is_ordered
            && !self.bins.could_hold(blob.len.saturating_mul(OVERSIZE_SHARE))
            && self.files.why_not_storing().is_none()
        {
            self.evictor.make_room_for_large(&names, cost, bin.id)?;
        }
        self.evictor.make_room(&names, cost, |other| other == bin.id || !may_evict)?;
        if !blob.has_file() {
            blob.attach(self.files.create(bin, &tail)?, tail.len() as u64);
        }
        let claimed = blob.len > 0 && blob.claim(slice);
        if !self.bins.book(bin, blob) {
            // It went while its file was made, so the trash may not know of the file.
            let _ = fs::remove_file(self.files.blob_path(bin.id, Part::Org));
        }
        drop(names);
        self.bins.state.lock().note_written(cost);
        if claimed && let Err(error) = blob.write(slice, chunks) {
            self.bins.book(bin, blob);
            return Err(error.into());
        }
        Ok(())
    }

    /// Makes a finished file in the scratch folder a layer of `bin`, without copying it.
    /// `rendition` describes a derived layer, given its version tag. Blocks.
    pub fn adopt(
        &self,
        bin: &Bin,
        layer: Layer,
        path: &Path,
        rendition: impl FnOnce(VersionTag) -> Option<RenditionInfo>,
    ) -> Result<(), StoreError> {
        self.adopt_part(bin, path, |tag| BlobLabel {
            rendition: rendition(tag),
            ..BlobLabel::new(bin.record(), layer.into())
        })
    }

    pub(super) fn adopt_part(
        &self,
        bin: &Bin,
        path: &Path,
        label: impl FnOnce(VersionTag) -> BlobLabel,
    ) -> Result<(), StoreError> {
        let file = File::options().read(true).write(true).open(path)?;
        let len = file.metadata()?.len();
        let (sums, hash) = digest(&file, len)?;
        let tail = format::finish(&file, len, sums, label(VersionTag::new(bin.description.version, hash)))?;
        let blob = Arc::new(Blob::found(file, &tail));

        let names = self.files.names.lock();
        {
            let mut state = self.bins.state.lock();
            if bin.is_retired() {
                return Err(StoreError::Gone);
            }
            state.discard(bin.id, blob.part);
            state.note_written(tail.file_len);
        }
        self.evictor.make_room_for_written(&names, blob.holding().bytes, bin.id)?;
        fs::rename(path, self.files.vacant_path(bin, blob.part)?)?;
        self.files.install(bin, blob)
    }
}
