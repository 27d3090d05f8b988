//! Reading all that is stored to find rot: slowly in the background, or at once for `fsck`.

use std::fmt;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::bin::Bin;
use super::blob::Blob;
use super::checker::BlobChecker;
use super::files::BlobFiles;
use super::linker::Linker;
use super::loader::BinLoader;
use super::part::Part;
use super::repairs::Repairs;
use super::saver::IndexSaver;
use super::survey::Surveyor;
use crate::policy::BinId;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct FsckReport {
    pub bins: u64,
    pub bytes: u64,
    pub damaged_slices: u64,
    pub lost_blobs: u64,
    pub stray_files: u64,
    pub index_rebuilt: bool,
}

/// One pass over the store.
pub struct Scrub {
    folders: Vec<u8>,
    bins: Vec<BinId>,
    /// Of the bin in hand, each with its next slice.
    blobs: Vec<(Arc<Bin>, Arc<Blob>, usize)>,
    bins_seen: u64,
}

impl Scrub {
    /// A box that is often restarted should begin somewhere else each time.
    pub fn starting_at(folder: u8) -> Scrub {
        let folders = (0..=u8::MAX).map(|step| folder.wrapping_add(step)).collect();
        Scrub { folders, bins: Vec::new(), blobs: Vec::new(), bins_seen: 0 }
    }
}

impl fmt::Display for FsckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "checked {} bins, {}", self.bins, crate::config::ByteCount(self.bytes))?;
        let mended = [
            (self.damaged_slices, "damaged slices dropped, to be fetched or made again"),
            (self.lost_blobs, "missing or unreadable blobs taken off the books"),
            (self.stray_files, "stray files deleted"),
            (self.index_rebuilt.into(), "ruined index rebuilt from the blobs"),
        ];
        if mended.iter().all(|(count, _)| *count == 0) {
            return write!(f, ": all is sound");
        }
        mended
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, what)| write!(f, "\nrepaired: {count} {what}"))
    }
}

pub struct Scrubber {
    pub(super) files: Arc<BlobFiles>,
    pub(super) checker: Arc<BlobChecker>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) loader: Arc<BinLoader>,
    pub(super) linker: Arc<Linker>,
    pub(super) surveyor: Arc<Surveyor>,
    pub(super) repairs: Arc<Repairs>,
}

impl Scrubber {
    /// Does a little, and returns how many bytes that read. `None` at the end. Blocks.
    pub fn step(&self, scrub: &mut Scrub) -> Result<Option<u64>> {
        if let Some((bin, blob, slice)) = scrub.blobs.pop() {
            if slice >= blob.slice_count() {
                return Ok(Some(0));
            }
            let was_cold = blob.has(slice) && blob.is_cold(slice);
            let read = self.checker.check(&bin, &blob, slice).map_or(0, |bytes| bytes.len() as u64);
            if was_cold {
                blob.cool(slice);
            }
            scrub.blobs.push((bin, blob, slice + 1));
            return Ok(Some(read));
        }
        if let Some(id) = scrub.bins.pop() {
            if let Some(bin) = self.loader.open_bin(id) {
                scrub.bins_seen += 1;
                scrub
                    .blobs
                    .extend(Part::ALL.into_iter().filter_map(|part| Some((bin.clone(), bin.own(part)?, 0))));
            }
            return Ok(Some(0));
        }
        let Some(folder) = scrub.folders.pop() else { return Ok(None) };
        scrub.bins = self.surveyor.survey(folder)?;
        Ok(Some(0))
    }

    /// Checks and mends everything. With `since_opening`, it also tells what opening the store
    /// mended. Blocks.
    pub fn fsck(&self, since_opening: bool) -> Result<FsckReport> {
        let before = self.repairs.counts().map(|(_, count)| if since_opening { 0 } else { count });
        self.saver.save();
        let mut index = self.saver.index.lock();
        if !index.is_intact() {
            self.saver.replace_index(&mut index, &"it fails its integrity check");
        }
        drop(index);
        let (mut scrub, mut bytes) = (Scrub::starting_at(0), 0);
        while let Some(read) = self.step(&mut scrub)? {
            bytes += read;
        }
        self.linker.empty_trash(&self.files.names.lock());
        self.saver.save();
        let after = self.repairs.counts();
        let [damaged_slices, lost_blobs, stray_files, indexes] =
            std::array::from_fn(|i| after[i].1 - before[i]);
        Ok(FsckReport {
            bins: scrub.bins_seen,
            bytes,
            damaged_slices,
            lost_blobs,
            stray_files,
            index_rebuilt: indexes > 0,
        })
    }
}
