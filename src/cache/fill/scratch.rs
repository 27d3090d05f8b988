//! The file that a response of unknown length grows in, until it becomes a bin.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tempfile::TempDir;

use crate::policy::{BinId, Layer};
use crate::store::{Bin, Reservation, Store, StoreError};

/// A response may never end, so it may take only this share of the capacity.
const SHARE: u64 = 2;
const NAME: &str = "spool";

pub struct Scratch {
    folder: TempDir,
    pub file: Arc<File>,
    room: Reservation,
    pub len: u64,
}

impl Scratch {
    /// Blocks.
    pub fn new(store: &Arc<Store>, id: BinId) -> io::Result<Scratch> {
        let folder = store.files.scratch()?;
        let file = File::options().read(true).write(true).create_new(true).open(folder.path().join(NAME))?;
        Ok(Scratch { folder, file: Arc::new(file), room: Reservation::new(&store.evictor, id), len: 0 })
    }

    /// Blocks.
    pub fn append(mut self, store: &Store, bytes: &[u8]) -> Result<Scratch, StoreError> {
        if !store.bins.could_hold((self.len + bytes.len() as u64) * SHARE) {
            return Err(StoreError::NoRoom);
        }
        self.room.grow(bytes.len() as u64)?;
        self.file.write_all_at(bytes, self.len)?;
        self.len += bytes.len() as u64;
        Ok(self)
    }

    /// Makes it the original of `bin`. Blocks.
    pub fn store_as(self, store: &Store, bin: &Arc<Bin>) -> Result<(), StoreError> {
        drop(self.room);
        store.writer.adopt(bin, Layer::Org, &self.folder.path().join(NAME), |_| None)
    }
}
