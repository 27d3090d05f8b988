//! Opening the store, and building its services.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;

use super::checker::BlobChecker;
use super::evictor::Evictor;
use super::files::BlobFiles;
use super::fingerprints::FingerprintIndex;
use super::identical::IdenticalFinder;
use super::index::{Index, is_the_disks_fault, or_warn};
use super::linker::Linker;
use super::listing::Lister;
use super::loader::BinLoader;
use super::outlines::OutlineWriter;
use super::purges::Purger;
use super::repairs::Repairs;
use super::saver::{IndexSaver, new_index};
use super::scrub::Scrubber;
use super::survey::Surveyor;
use super::table::BinTable;
use super::writer::BlobWriter;
use crate::config::Settings;
use crate::system::schema::SchemaError;
use crate::system::{DataDir, DataLock, calendar, mount, resources};

/// Each open bin takes up to five descriptors and a few mappings.
const MAX_OPEN_BINS: usize = 4096;
/// The survey goes on in the background after this long.
const SURVEY_BEFORE_SERVING: Duration = Duration::from_millis(300);
/// A store with no more bins than this is always surveyed whole before it serves.
const SMALL: usize = 2000;

/// The store's services. Each imports only those that are listed before it.
pub struct Store {
    pub bins: Arc<BinTable>,
    pub files: Arc<BlobFiles>,
    pub checker: Arc<BlobChecker>,
    pub saver: Arc<IndexSaver>,
    pub loader: Arc<BinLoader>,
    pub linker: Arc<Linker>,
    pub evictor: Arc<Evictor>,
    pub writer: Arc<BlobWriter>,
    pub outlines: Arc<OutlineWriter>,
    pub identical: Arc<IdenticalFinder>,
    pub fingerprints: Arc<FingerprintIndex>,
    pub lister: Arc<Lister>,
    pub purger: Arc<Purger>,
    pub surveyor: Arc<Surveyor>,
    pub scrubber: Arc<Scrubber>,
    pub repairs: Arc<Repairs>,
    _lock: DataLock,
}

impl Store {
    /// Blocks.
    pub fn open(data: DataDir, lock: DataLock, settings: &Settings) -> Result<Arc<Store>> {
        let (path, repairs) = (data.index_db(), Arc::<Repairs>::default());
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
        let purge_log = or_warn(index.purge_log());
        let bins = Arc::new(BinTable { state: Mutex::new(state) });
        let files = Arc::new(BlobFiles {
            bins: bins.clone(),
            data: data.clone(),
            names: Mutex::default(),
            lingering: Arc::default(),
            device: mount::device_of(data.path()),
            misplaced,
        });
        let checker =
            Arc::new(BlobChecker { bins: bins.clone(), files: files.clone(), repairs: repairs.clone() });
        let saver = Arc::new(IndexSaver {
            bins: bins.clone(),
            files: files.clone(),
            repairs: repairs.clone(),
            index: Mutex::new(index),
            max_open: MAX_OPEN_BINS.min(resources::raise_file_limit() / 12),
            surveyed: 0.into(),
        });
        let loader = Arc::new(BinLoader {
            bins: bins.clone(),
            files: files.clone(),
            saver: saver.clone(),
            repairs: repairs.clone(),
        });
        let linker = Arc::new(Linker {
            bins: bins.clone(),
            files: files.clone(),
            saver: saver.clone(),
            loader: loader.clone(),
        });
        let evictor = Arc::new(Evictor {
            bins: bins.clone(),
            files: files.clone(),
            loader: loader.clone(),
            linker: linker.clone(),
        });
        let writer =
            Arc::new(BlobWriter { bins: bins.clone(), files: files.clone(), evictor: evictor.clone() });
        let outlines = Arc::new(OutlineWriter {
            bins: bins.clone(),
            files: files.clone(),
            checker: checker.clone(),
            evictor: evictor.clone(),
            writer: writer.clone(),
        });
        let identical = Arc::new(IdenticalFinder {
            bins: bins.clone(),
            checker: checker.clone(),
            saver: saver.clone(),
            loader: loader.clone(),
            linker: linker.clone(),
            proving: Mutex::default(),
        });
        let fingerprints = Arc::new(FingerprintIndex { saver: saver.clone(), loader: loader.clone() });
        let lister = Arc::new(Lister { bins: bins.clone(), saver: saver.clone() });
        let purger = Arc::new(Purger {
            bins: bins.clone(),
            files: files.clone(),
            saver: saver.clone(),
            linker: linker.clone(),
            lister: lister.clone(),
            loader: loader.clone(),
            purge_log: Mutex::new(purge_log),
        });
        let surveyor = Arc::new(Surveyor {
            bins: bins.clone(),
            files: files.clone(),
            saver: saver.clone(),
            loader: loader.clone(),
            linker: linker.clone(),
            repairs: repairs.clone(),
        });
        let scrubber = Arc::new(Scrubber {
            files: files.clone(),
            checker: checker.clone(),
            saver: saver.clone(),
            loader: loader.clone(),
            linker: linker.clone(),
            surveyor: surveyor.clone(),
            repairs: repairs.clone(),
        });
        let store = Store {
            bins,
            files,
            checker,
            saver,
            loader,
            linker,
            evictor,
            writer,
            outlines,
            identical,
            fingerprints,
            lister,
            purger,
            surveyor,
            scrubber,
            repairs,
            _lock: lock,
        };
        let began = Instant::now();
        while (began.elapsed() < SURVEY_BEFORE_SERVING || store.bins.usage().bins <= SMALL)
            && store.surveyor.survey_next()?
        {}
        store.saver.save();
        Ok(Arc::new(store))
    }
}
