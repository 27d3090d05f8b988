//! Opening the store and its bins. Where the index and the blobs disagree, the blobs are right.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::bin::Record;
use super::blob::footprint;
use super::format::{self, TailError};
use super::index::{Change, Index, Odometer};
use super::upkeep::or_warn;
use super::{Bin, Blob, State, Store, blob_path};
use crate::config::Settings;
use crate::policy::{Account, Age, BinId, Holding, Layer, Ledger};
use crate::system::schema::SchemaError;
use crate::system::{DataDir, DataLock, calendar, mount, resources};

/// Each open bin takes up to three descriptors and a few mappings.
const MAX_OPEN_BINS: usize = 4096;

impl Store {
    /// Blocks.
    pub fn open(data: DataDir, lock: DataLock, settings: &Settings) -> Result<Arc<Store>> {
        let (mut index, odometer, indexed) = open_index(&data.index_db())?;
        let age = odometer.age;
        calendar::recall(odometer.date);
        let misplaced = mount::fault(data.path(), settings.require_mount);
        misplaced.iter().for_each(|reason| tracing::warn!("storing nothing: {reason}"));
        let _ = fs::remove_dir_all(data.scratch());
        let (accounts, changes) = survey(&data, indexed, &index, age)?;
        if !changes.is_empty() {
            tracing::info!(bins = changes.len(), "brought the index up to date with the blobs");
            if let Err(error) = index.apply(&changes, odometer) {
                tracing::warn!(%error, "cannot write the index");
            }
        }
        let state = State {
            ledger: Ledger::restore(settings.rules(), age, accounts),
            open: HashMap::default(),
            changed: Default::default(),
            unrecorded: Default::default(),
            trash: Vec::new(),
            reserved: 0,
            min_free: settings.min_free.map(|size| size.0),
            shed: Default::default(),
            journal: None,
            written: odometer.written,
            daily_writes: settings.daily_writes.0,
        };
        Ok(Arc::new(Store {
            device: mount::device_of(data.path()),
            misplaced,
            data,
            state: Mutex::new(state),
            names: Mutex::new(()),
            purge_log: Mutex::new(or_warn(index.purge_log())),
            index: Mutex::new(index),
            lingering: Arc::default(),
            max_open: MAX_OPEN_BINS.min(resources::raise_file_limit() / 8),
            _lock: lock,
        }))
    }

    /// Opens a resident bin's blobs. Blocks.
    pub(super) fn load(&self, id: BinId) -> Option<Arc<Bin>> {
        let before = self.account(id).held;
        let mut found: Vec<(Blob, Record)> = Vec::new();
        for layer in Layer::BEST_FIRST.into_iter().filter(|&layer| before[layer].is_resident()) {
            match open_blob(&self.blob_path(id, layer), layer) {
                Ok(opened) => found.push(opened),
                // Out of descriptors, perhaps: no reason to give the blob up.
                Err(TailError::Io(error))
                    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) =>
                {
                    return None;
                }
                Err(error) => tracing::warn!(%error, %id, %layer, "dropped a blob"),
            }
        }
        // A revalidation renews the head in the index only.
        let record = found.first().map(|(_, labelled)| {
            let indexed = self.index.lock().record(id).ok().flatten();
            indexed
                .filter(|record| record.description.version == labelled.description.version)
                .unwrap_or(labelled.clone())
        });
        let bin = record.map(|record| Arc::new(Bin::new(id, record.description, record.head, record.notes)));

        let mut state = self.state.lock();
        if let Some(open) = state.open.get(&id) {
            return Some(open.clone());
        }
        if let Some(bin) = &bin {
            for (blob, labelled) in found {
                let (layer, holding) = (blob.layer, blob.holding());
                if labelled.description.version == bin.description.version
                    && state.holding(id, layer).is_resident()
                {
                    bin.replace_layer(layer, Some(Arc::new(blob)));
                    if state.holding(id, layer) != holding {
                        state.hold(id, layer, holding);
                    }
                }
            }
        }
        for layer in Layer::BEST_FIRST {
            if bin.as_ref().is_none_or(|bin| bin.layer(layer).is_none()) {
                state.discard(id, layer);
            }
        }
        let bin = bin.filter(|_| state.is_resident(id))?;
        state.open.insert(id, bin.clone());
        let crowded = state.open.len() > self.max_open;
        drop(state);
        if crowded {
            self.close_idle();
        }
        Some(bin)
    }
}

fn open_blob(path: &Path, layer: Layer) -> Result<(Blob, Record), TailError> {
    // A disk that has gone read-only can still serve.
    let file = File::options().read(true).write(true).open(path).or_else(|_| File::open(path))?;
    let tail = format::read(&file)?;
    if tail.label.layer != layer {
        return Err(TailError::Damaged);
    }
    Ok((Blob::found(file, &tail), tail.label.record))
}

fn open_index(path: &Path) -> Result<(Index, Odometer, HashMap<BinId, Account>)> {
    let read = |index: Index| {
        let (odometer, accounts) = index.accounts()?;
        Ok::<_, SchemaError>((index, odometer, accounts))
    };
    match Index::open(path).and_then(read) {
        Ok(opened) => return Ok(opened),
        Err(error @ SchemaError::Newer { .. }) => bail!("cannot open {}: {error}", path.display()),
        Err(error) => tracing::warn!(%error, "the index is unusable; rebuilding it from the blobs"),
    }
    Index::delete_files(path);
    let index = Index::open(path).or_else(|error| {
        tracing::warn!(%error, "cannot create the index; keeping it in memory");
        Index::in_memory()
    });
    index.and_then(read).context("cannot create the index")
}

/// The accounts of the blobs on disk, and what the index must change to match them.
fn survey(
    data: &DataDir,
    mut indexed: HashMap<BinId, Account>,
    index: &Index,
    age: Age,
) -> Result<(HashMap<BinId, Account>, Vec<Change>)> {
    let mut accounts = HashMap::<BinId, Account>::default();
    let mut records = HashMap::<BinId, Record>::default();
    for (id, layer, file) in blob_files(data) {
        let known = indexed.get(&id).copied();
        let mut holding = known.map_or_else(Holding::default, |account| account.held[layer]);
        if !holding.is_whole() || holding.whole_bytes != footprint(file.len()) {
            let path = blob_path(data, id, layer);
            match open_blob(&path, layer) {
                Ok((blob, record)) => {
                    holding = blob.holding();
                    let current = index.record(id).ok().flatten();
                    if current.is_none_or(|current| current.description.version != record.description.version)
                    {
                        records.insert(id, record);
                    }
                }
                Err(error @ TailError::Newer(_)) => bail!("cannot open {}: {error}", path.display()),
                Err(error) => {
                    tracing::warn!(%error, path = %path.display(), "dropped a blob");
                    let _ = fs::remove_file(&path);
                    continue;
                }
            }
        }
        let account = accounts.entry(id).or_insert_with(|| {
            let mut account = known.unwrap_or_default();
            account.held[Layer::Org].bytes = 0;
            Layer::DERIVED.into_iter().for_each(|layer| account.held[layer] = Holding::default());
            if known.is_none() {
                // Its counts are lost, but somebody wanted it.
                account.demand.add(Layer::Base, 1.0, 1.0, age);
            }
            account
        });
        account.held[layer] = holding;
    }
    let mut changes = Vec::new();
    for (&id, &account) in &accounts {
        let record = records.remove(&id);
        if indexed.remove(&id) != Some(account) || record.is_some() {
            changes.push(Change { id, account, record });
        }
    }
    changes.extend(indexed.into_keys().map(|id| Change { id, account: Account::default(), record: None }));
    Ok((accounts, changes))
}

/// What the blobs take of the disk, without opening the store. Blocks.
pub fn bytes_on_disk(data: &DataDir) -> u64 {
    blob_files(data).map(|(_, _, file)| file.blocks() * 512).sum()
}

/// Each file that is named as a blob.
fn blob_files(data: &DataDir) -> impl Iterator<Item = (BinId, Layer, fs::Metadata)> {
    let list = |folder: &Path| {
        let entries = fs::read_dir(folder).inspect_err(|error| {
            if error.kind() != ErrorKind::NotFound {
                tracing::warn!(%error, path = %folder.display(), "cannot list blobs");
            }
        });
        entries.into_iter().flatten().flatten()
    };
    list(&data.blobs()).flat_map(move |folder| list(&folder.path())).filter_map(|file| {
        let name = file.file_name();
        let (id, layer) = name.to_str()?.split_once('.')?;
        Some((id.parse().ok()?, layer.parse().ok()?, file.metadata().ok()?))
    })
}
