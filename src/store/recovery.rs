//! Opening the store, and making a new index where the old one is ruined.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;

use super::Store;
use super::index::{Index, is_the_disks_fault};
use super::scrub::Repairs;
use super::upkeep::or_warn;
use crate::config::Settings;
use crate::system::schema::SchemaError;
use crate::system::{DataDir, DataLock, calendar, mount, resources};

/// Each open bin takes up to five descriptors and a few mappings.
const MAX_OPEN_BINS: usize = 4096;
/// The survey goes on in the background after this long.
const SURVEY_BEFORE_SERVING: Duration = Duration::from_millis(300);
/// A store with no more bins than this is always surveyed whole before it serves.
const SMALL: usize = 2000;

impl Store {
    /// Blocks.
    pub fn open(data: DataDir, lock: DataLock, settings: &Settings) -> Result<Arc<Store>> {
        let (path, repairs) = (data.index_db(), Repairs::default());
        let read = |index: Index| Ok::<_, SchemaError>((index.restore(settings.rules())?, index));
        let ((mut state, date), index) = match Index::open(&path).and_then(read) {
            Ok(opened) => opened,
            Err(error @ SchemaError::Newer { .. }) => bail!("cannot open {}: {error}", path.display()),
            Err(SchemaError::Sqlite(error)) if is_the_disks_fault(&error) => {
                tracing::warn!(%error, "cannot open the index; keeping one in memory");
                Index::in_memory().and_then(read)?
            }
            Err(error) => {
                new_index(&path, &error, &repairs).and_then(read).context("cannot create the index")?
            }
        };
        state.configure(settings);
        calendar::recall(date);
        let misplaced = mount::fault(data.path(), settings.require_mount);
        misplaced.iter().for_each(|reason| tracing::warn!("storing nothing: {reason}"));
        let _ = fs::remove_dir_all(data.scratch());
        let store = Store {
            device: mount::device_of(data.path()),
            misplaced,
            data,
            state: Mutex::new(state),
            names: Mutex::new(()),
            purge_log: Mutex::new(or_warn(index.purge_log())),
            index: Mutex::new(index),
            lingering: Arc::default(),
            max_open: MAX_OPEN_BINS.min(resources::raise_file_limit() / 12),
            surveyed: 0.into(),
            proving: Mutex::new(()),
            repairs,
            _lock: lock,
        };
        let began = Instant::now();
        while (began.elapsed() < SURVEY_BEFORE_SERVING || store.usage().bins <= SMALL)
            && store.survey_next()?
        {}
        store.save();
        Ok(Arc::new(store))
    }

    /// Starts over with an empty index, which the next batch and a new survey fill. Blocks.
    pub(super) fn replace_index(&self, index: &mut Index, cause: &dyn std::fmt::Display) {
        // The old files must be closed before new ones take their names.
        let Ok(closed) = Index::in_memory() else { return };
        *index = closed;
        if let Ok(new) = new_index(&self.data.index_db(), cause, &self.repairs) {
            *index = new;
        }
        let mut state = self.state.lock();
        let accounts: Vec<_> = state.ledger.resident_layers().map(|(account, _)| account).collect();
        let bins: Vec<_> = state.open.keys().copied().chain(state.aliases.aliases()).collect();
        state.changed.extend(accounts);
        state.unrecorded.extend(bins);
        self.surveyed.store(0, Relaxed);
    }
}

fn new_index(path: &Path, cause: &dyn std::fmt::Display, repairs: &Repairs) -> Result<Index, SchemaError> {
    tracing::warn!(error = %cause, "the index is unusable; rebuilding it from the blobs");
    repairs.indexes.inc();
    Index::delete_files(path);
    Index::open(path).or_else(|error| {
        tracing::warn!(%error, "cannot create the index; keeping it in memory");
        Index::in_memory()
    })
}
