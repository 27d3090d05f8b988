//! Putting bytes into bins, and reading them back from the disk.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use super::bin::{Bin, RenditionInfo, VersionTag};
use super::blob::{Blob, digest, footprint, slice_of};
use super::format::{self, BlobLabel, NO_SUM};
use super::part::Part;
use super::{Store, StoreError};
use crate::policy::Layer;

/// A file too large for the cache may push others out only until it has this share of it.
const OVERSIZE_SHARE: u64 = 4;

impl Store {
    /// The blob of a bin's original, made empty if there is none.
    pub fn original(&self, bin: &Bin) -> Arc<Blob> {
        bin.layer(Layer::Org).unwrap_or_else(|| {
            let _state = self.state.lock();
            bin.layer(Layer::Org).unwrap_or_else(|| {
                let blob = Arc::new(Blob::empty(Part::Org, bin.len()));
                bin.replace(Part::Org, Some(blob.clone()));
                blob
            })
        })
    }

    /// Stores one slice of the original, shedding other layers to make room. An empty original
    /// has no slices, and is stored by a call with no chunks. Blocks.
    pub fn fill(
        &self,
        bin: &Bin,
        blob: &Arc<Blob>,
        slice: usize,
        chunks: &[Bytes],
    ) -> Result<(), StoreError> {
        let names = self.names.lock();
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
        let may_evict =
            self.could_hold(blob.len) || self.could_hold((blob.holding().bytes + cost) * OVERSIZE_SHARE);
        self.make_room(&names, cost, |other| other == bin.id || !may_evict)?;
        if !blob.has_file() {
            blob.attach(self.create(bin, &tail)?, tail.len() as u64);
        }
        let claimed = blob.len > 0 && blob.claim(slice);
        if !self.book(bin, blob) {
            // It went while its file was made, so the trash may not know of the file.
            let _ = fs::remove_file(self.blob_path(bin.id, Part::Org));
        }
        drop(names);
        self.state.lock().note_written(cost);
        if claimed && let Err(error) = blob.write(slice, chunks) {
            self.book(bin, blob);
            return Err(error.into());
        }
        Ok(())
    }

    fn create(&self, bin: &Bin, tail: &[u8]) -> io::Result<File> {
        let path = self.vacant_path(bin, Part::Org)?;
        let file = File::options().read(true).write(true).create_new(true).open(&path)?;
        file.write_all_at(tail, bin.len()).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(file)
    }

    pub(super) fn vacant_path(&self, bin: &Bin, part: Part) -> io::Result<PathBuf> {
        let path = self.blob_path(bin.id, part);
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        // Only a file whose deletion once failed can be here.
        let _ = fs::remove_file(&path);
        Ok(path)
    }

    /// Enters a blob's size in the ledger, if it is still its bin's.
    pub(super) fn book(&self, bin: &Bin, blob: &Arc<Blob>) -> bool {
        let holding = blob.holding();
        let mut state = self.state.lock();
        let owned = bin.owns(blob);
        if owned {
            state.hold(bin.id, blob.part, holding);
        }
        owned
    }

    /// Makes a finished file in the scratch folder a layer of `bin`, without copying it.
    /// `making` describes a derived layer, given its pin. Blocks.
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

        let names = self.names.lock();
        {
            let mut state = self.state.lock();
            if bin.is_retired() {
                return Err(StoreError::Gone);
            }
            state.discard(bin.id, blob.part);
            state.note_written(tail.file_len);
        }
        self.make_room_for_written(&names, blob.holding().bytes, bin.id)?;
        fs::rename(path, self.vacant_path(bin, blob.part)?)?;
        self.install(bin, blob)
    }

    /// Gives a bin the blob that has just got its name.
    pub(super) fn install(&self, bin: &Bin, blob: Arc<Blob>) -> Result<(), StoreError> {
        bin.replace(blob.part, Some(blob.clone()));
        if !self.book(bin, &blob) {
            fs::remove_file(self.blob_path(bin.id, blob.part))?;
            return Err(StoreError::Gone);
        }
        Ok(())
    }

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
        let mut slices = slice_of(span.start)..span.end.div_ceil(super::SLICE) as usize;
        let sound = slices.all(|slice| self.check(bin, blob, slice).is_some());
        bin.owner_of(blob).filter(|_| sound).map(|owner| self.blob_path(owner, blob.part))
    }

    /// A whole slice, read afresh and checked. `None` means that it is absent, or was damaged and
    /// now is. Blocks.
    pub fn check(&self, bin: &Bin, blob: &Arc<Blob>, slice: usize) -> Option<Vec<u8>> {
        let is_readable = match blob.has(slice).then(|| blob.check(slice))? {
            Ok(Some(bytes)) => return Some(bytes),
            outcome => outcome.is_ok(),
        };
        let (holding, mut state) = (blob.holding(), self.state.lock());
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

    /// A folder for work in progress, deleted when dropped. Blocks.
    pub fn scratch(&self) -> io::Result<tempfile::TempDir> {
        if let Some(reason) = self.why_not_storing() {
            return Err(io::Error::other(reason));
        }
        fs::create_dir_all(self.data.scratch())?;
        tempfile::tempdir_in(self.data.scratch())
    }
}
