//! The blobs' files: their names, their making and deletion, and the disk that they are on.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, MutexGuard};

use super::bin::Bin;
use super::blob::Blob;
use super::error::StoreError;
use super::format::{self, TailError};
use super::part::Part;
use super::record::BinRecord;
use super::state::Discarded;
use super::table::BinTable;
use crate::policy::BinId;
use crate::system::DataDir;
use crate::system::mount::device_of;
use crate::system::resources::{DiskSpace, disk_space};

pub struct BlobFiles {
    pub(super) bins: Arc<BinTable>,
    pub data: DataDir,
    /// Held while blob files are made, renamed or deleted. It is taken before the state's lock.
    pub(super) names: Mutex<()>,
    /// Bytes of deleted blobs that viewers still hold open.
    pub(super) lingering: Arc<AtomicU64>,
    /// The disk that the data folder was on at the start.
    pub(super) device: Option<u64>,
    /// Why that is the wrong disk, if it is.
    pub(super) misplaced: Option<String>,
}

impl BlobFiles {
    /// 256 folders keep each one small.
    pub fn blob_path(&self, id: BinId, part: Part) -> PathBuf {
        self.data.blobs().join(format!("{:02x}/{id}.{part}", id.0[0]))
    }

    pub(super) fn vacant_path(&self, bin: &Bin, part: Part) -> io::Result<PathBuf> {
        let path = self.blob_path(bin.id, part);
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        // Only a file whose deletion once failed can be here.
        let _ = fs::remove_file(&path);
        Ok(path)
    }

    pub fn create(&self, bin: &Bin, tail: &[u8]) -> io::Result<File> {
        let path = self.vacant_path(bin, Part::Org)?;
        let file = File::options().read(true).write(true).create_new(true).open(&path)?;
        file.write_all_at(tail, bin.len()).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(file)
    }

    /// Blocks.
    pub(super) fn open_blob(&self, id: BinId, part: Part) -> Result<(Blob, BinRecord), TailError> {
        let path = self.blob_path(id, part);
        // A disk that has gone read-only can still serve.
        let file = File::options().read(true).write(true).open(&path).or_else(|_| File::open(&path))?;
        let tail = format::read(&file)?;
        if tail.label.part != part {
            return Err(TailError::Damaged);
        }
        Ok((Blob::found(file, &tail), tail.label.record))
    }

    /// Gives a bin the blob that has just got its name.
    pub(super) fn install(&self, bin: &Bin, blob: Arc<Blob>) -> Result<(), StoreError> {
        bin.replace(blob.part, Some(blob.clone()));
        if !self.bins.book(bin, &blob) {
            fs::remove_file(self.blob_path(bin.id, blob.part))?;
            return Err(StoreError::Gone);
        }
        Ok(())
    }

    pub(super) fn delete(&self, files: Vec<Discarded>) {
        for discarded in files {
            let path = self.blob_path(discarded.id, discarded.part);
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != ErrorKind::NotFound
            {
                tracing::warn!(%error, path = %path.display(), "cannot delete a blob");
            }
            if let Some(blob) = discarded.blob.filter(|blob| Arc::strong_count(blob) > 1) {
                blob.linger(&self.lingering);
            }
        }
    }

    /// By how much writing `bytes` would break the free-space floor.
    pub fn below_floor(&self, bytes: u64) -> Result<u64, StoreError> {
        let space = disk_space(self.data.path())?;
        let floor = free_space_floor(self.bins.state.lock().min_free, space);
        Ok((floor + bytes).saturating_sub(space.free))
    }

    /// Why the disk is not to be written to, however much room it has. Blocks.
    pub fn why_not_storing(&self) -> Option<String> {
        let moved = || {
            (device_of(self.data.path()) != self.device).then(|| "the data folder's disk has gone".to_owned())
        };
        let spent = || {
            Some(self.bins.state.lock())
                .filter(|state| state.written >= state.daily_writes as f64)
                .map(|_| "the daily budget of writes is spent".to_owned())
        };
        self.misplaced.clone().or_else(moved).or_else(spent)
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

/// The space to leave free: `min_free`, or else 5% of the file system and at most 256 MiB.
pub fn free_space_floor(min_free: Option<u64>, space: DiskSpace) -> u64 {
    min_free.unwrap_or((space.total / 20).min(256 << 20))
}

/// Proof that the caller holds `Store::names`.
pub(super) type NamesGuard<'a> = MutexGuard<'a, ()>;
