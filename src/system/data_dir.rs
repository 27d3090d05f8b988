//! The layout of a node's data folder, and the lock that gives it one owner.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::Context;

const SYSTEM_WIDE: &str = "/var/lib/vedge";

#[derive(Clone, Debug)]
pub struct DataDir(PathBuf);

/// Held while a process owns the cache. The kernel lets go of it however the process ends.
pub struct DataLock(#[expect(dead_code, reason = "closing the file releases the lock")] File);

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("another vedge is already running on the data folder {0}, which it keeps locked")]
    Taken(PathBuf),
    #[error("cannot lock the data folder {0}")]
    Io(PathBuf, #[source] io::Error),
}

impl DataDir {
    /// Without a `path`: the system-wide folder for root or where it exists, else the user's own.
    pub fn new(path: Option<PathBuf>) -> DataDir {
        let path = path.unwrap_or_else(|| match std::env::home_dir() {
            Some(home) if !nix::unistd::geteuid().is_root() && !Path::new(SYSTEM_WIDE).exists() => {
                home.join(".local/share/vedge")
            }
            _ => SYSTEM_WIDE.into(),
        });
        DataDir(std::path::absolute(&path).unwrap_or(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn create(&self) -> anyhow::Result<()> {
        fs::create_dir_all(&self.0)
            .with_context(|| format!("cannot create the data folder {}", self.0.display()))
    }

    pub fn config_db(&self) -> PathBuf {
        self.0.join("config.db")
    }

    pub fn index_db(&self) -> PathBuf {
        self.0.join("index.db")
    }

    pub fn blobs(&self) -> PathBuf {
        self.0.join("blobs")
    }

    /// Work in progress, emptied at each start.
    pub fn scratch(&self) -> PathBuf {
        self.0.join("scratch")
    }

    /// Calls `act` with a path to the control socket. A socket's path must fit in 108 bytes, so
    /// it goes through a descriptor of the folder.
    pub fn with_control_socket<T>(&self, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        act(Path::new(&format!("/proc/self/fd/{}/control.sock", folder.as_raw_fd())))
    }

    pub fn lock(&self) -> Result<DataLock, LockError> {
        let folder = File::open(&self.0).map_err(|error| LockError::Io(self.0.clone(), error))?;
        match folder.try_lock() {
            Ok(()) => Ok(DataLock(folder)),
            Err(TryLockError::WouldBlock) => Err(LockError::Taken(self.0.clone())),
            Err(TryLockError::Error(error)) => Err(LockError::Io(self.0.clone(), error)),
        }
    }
}
