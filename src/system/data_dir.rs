//! The layout of a node's data folder, and the lock that gives it one owner.

use std::ffi::CString;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use nix::unistd::{
    Gid, Uid, User, getegid, geteuid, initgroups, setegid, seteuid, setgid, setgroups, setuid,
};

const SYSTEM_WIDE: &str = "/var/lib/vedge";

#[derive(Clone, Debug)]
pub struct DataDir(PathBuf);

/// Held while a process owns the cache. The kernel lets go of it however the process ends.
pub struct DataLock(File);

impl Drop for DataLock {
    /// Closing the file is not enough, because a child that is being started has a copy of it until its `exec`.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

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
            Some(home) if !geteuid().is_root() && !Path::new(SYSTEM_WIDE).exists() => {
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

    pub fn usage_db(&self) -> PathBuf {
        self.0.join("usage.db")
    }

    pub fn orders_db(&self) -> PathBuf {
        self.0.join("orders.db")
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

    /// The folder's owner, if that is another user and this process is root's.
    fn foreign_owner(&self) -> Option<(Uid, Gid)> {
        let folder = self.0.metadata().ok().filter(|folder| folder.uid() != 0 && geteuid().is_root())?;
        Some((folder.uid().into(), folder.gid().into()))
    }

    /// Does `work` as the folder's owner, so that root leaves no file there which the service
    /// could not open.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        let Some((user, group)) = self.foreign_owner().filter(|owner| self.is_open_to(*owner)) else {
            return work();
        };
        let own_group = getegid();
        setegid(group).and_then(|()| seteuid(user)).context("cannot act as the data folder's owner")?;
        let outcome = work();
        seteuid(Uid::from_raw(0)).and_then(|()| setegid(own_group))?;
        outcome
    }

    /// The same, for good.
    pub fn become_owner(&self) -> anyhow::Result<()> {
        let Some((user, group)) = self.foreign_owner().filter(|owner| self.is_open_to(*owner)) else {
            return Ok(());
        };
        let name = User::from_uid(user).ok().flatten().and_then(|user| CString::new(user.name).ok());
        let groups = name.map_or_else(|| setgroups(&[group]), |name| initgroups(&name, group));
        groups
            .and_then(|()| setgid(group))
            .and_then(|()| setuid(user))
            .context("cannot become the data folder's owner")
    }

    /// Whether its owner can get to the folder at all. If not, no service of theirs uses it.
    fn is_open_to(&self, (user, group): (Uid, Gid)) -> bool {
        self.0.ancestors().filter_map(|folder| folder.metadata().ok()).all(|folder| {
            let enter = if folder.uid() == user.as_raw() {
                0o100
            } else if folder.gid() == group.as_raw() {
                0o010
            } else {
                0o001
            };
            folder.mode() & enter != 0
        })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_ends_though_a_copy_of_its_file_is_open() {
        let folder = tempfile::tempdir().unwrap();
        let data = DataDir::new(Some(folder.path().into()));
        let lock = data.lock().unwrap();
        let _copy = lock.0.try_clone().unwrap();
        assert!(matches!(data.lock(), Err(LockError::Taken(_))));
        drop(lock);
        assert!(data.lock().is_ok());
    }
}
