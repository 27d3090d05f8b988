//! Comparing the blobs on disk with the books, one folder at a time, while the store serves.

use std::collections::BTreeMap;
use std::fs::{self, DirEntry};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, bail};

use super::blob::footprint;
use super::files::BlobFiles;
use super::format::TailError;
use super::index::or_warn;
use super::linker::Linker;
use super::loader::BinLoader;
use super::part::Part;
use super::repairs::Repairs;
use super::saver::IndexSaver;
use super::state::Discarded;
use super::table::BinTable;
use crate::policy::{BinId, Holding, Layer};
use crate::system::DataDir;

/// What the index and one folder have of a bin.
#[derive(Default)]
struct BinFiles {
    is_indexed: bool,
    /// By part: the disk space that its file would take if whole.
    files: [Option<u64>; Part::ALL.len()],
}

fn entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    let entries = fs::read_dir(folder).inspect_err(|error| {
        if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
            tracing::warn!(%error, path = %folder.display(), "cannot list blobs");
        }
    });
    entries.into_iter().flatten().flatten()
}

fn named_by(file: &DirEntry) -> Option<(BinId, Part)> {
    let name = file.file_name();
    let (id, ending) = name.to_str()?.split_once('.')?;
    Some((id.parse().ok()?, Part::ALL.into_iter().find(|part| part.name() == ending)?))
}

/// What the blobs take of the disk, without opening the store. Blocks.
pub fn bytes_on_disk(data: &DataDir) -> u64 {
    let files = entries(&data.blobs()).flat_map(|folder| entries(&folder.path()));
    files.filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

pub struct Surveyor {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) loader: Arc<BinLoader>,
    pub(super) linker: Arc<Linker>,
    pub(super) repairs: Arc<Repairs>,
}

impl Surveyor {
    /// Surveys a folder that has not been since the start. Returns false if none was left. Fails on
    /// a blob from a newer release. Blocks.
    pub fn survey_next(&self) -> Result<bool> {
        let next = self
            .saver
            .surveyed
            .fetch_update(Relaxed, Relaxed, |done| (done <= usize::from(u8::MAX)).then_some(done + 1));
        next.map_or(Ok(false), |folder| self.survey(folder as u8).map(|_| true))
    }

    /// Returns the bins of the folder. Blocks.
    pub(super) fn survey(&self, folder: u8) -> Result<Vec<BinId>> {
        let indexed = or_warn(self.saver.index.lock().ids(folder));
        let mut seen = BTreeMap::from_iter(
            indexed.into_iter().map(|id| (id, BinFiles { is_indexed: true, ..BinFiles::default() })),
        );
        for file in entries(&self.files.data.blobs().join(format!("{folder:02x}"))) {
            match named_by(&file).filter(|&(id, part)| self.files.blob_path(id, part) == file.path()) {
                Some((id, part)) => {
                    seen.entry(id).or_default().files[part as usize] =
                        file.metadata().ok().map(|file| footprint(file.len()))
                }
                None => _ = self.repairs.stray_files.inc_by(fs::remove_file(file.path()).is_ok().into()),
            }
        }
        for (&id, sighting) in &seen {
            let state = self.bins.state.lock();
            let agrees = |part: Part| {
                let holding = state.holding(id, part);
                sighting.files[part as usize]
                    .map_or(!holding.is_resident(), |whole| holding == Holding::whole(whole))
            };
            let is_in_order =
                sighting.is_indexed && state.is_resident(id) && Part::ALL.into_iter().all(agrees);
            drop(state);
            if !is_in_order {
                self.rebook(id, sighting.is_indexed)?;
            }
        }
        Ok(seen.into_keys().collect())
    }

    /// Books a bin as its files have it.
    fn rebook(&self, id: BinId, is_indexed: bool) -> Result<()> {
        let names = self.files.names.lock();
        self.linker.empty_trash(&names);
        let mut found = Vec::new();
        for part in Part::ALL {
            let path = self.files.blob_path(id, part);
            found.push(match self.files.open_blob(id, part) {
                Ok((blob, _)) => blob.holding(),
                Err(error @ TailError::Newer(_)) => bail!("cannot open {}: {error}", path.display()),
                Err(error) if error.is_passing() => return Ok(()),
                Err(TailError::Io(error)) if error.kind() == ErrorKind::NotFound => Holding::default(),
                Err(error) => {
                    tracing::warn!(%error, path = %path.display(), "dropped a blob");
                    self.repairs.stray_files.inc_by((fs::remove_file(&path).is_ok() && !is_indexed).into());
                    Holding::default()
                }
            });
        }
        let mut state = self.bins.state.lock();
        // What has been discarded meanwhile must not come back.
        if state
            .trash
            .iter()
            .chain(state.orphans.iter().flat_map(|orphans| &orphans.files))
            .any(|file| file.id == id)
        {
            return Ok(());
        }
        let is_open = state.open.contains_key(&id);
        if !is_open && !state.is_resident(id) {
            // Its counts are lost, but somebody wanted it.
            state.ledger.want(id, Layer::Base, 1.0, 1.0);
        }
        for (part, holding) in Part::ALL.into_iter().zip(found) {
            let booked = state.holding(id, part);
            if booked.is_resident() && !holding.is_resident() {
                self.repairs.lost_blobs.inc();
                state.discard(id, part);
            } else if is_open && holding.is_resident() && !booked.is_resident() {
                self.repairs.stray_files.inc();
                state.trash.push(Discarded { id, part, blob: None });
            } else if !is_open && holding.is_resident() && holding != booked {
                state.hold(id, part, holding);
            }
        }
        if !is_indexed || !state.is_resident(id) {
            state.unrecorded.insert(id);
        }
        drop(state);
        self.linker.empty_trash(&names);
        drop(names);
        self.loader.open_bin(id);
        Ok(())
    }
}
