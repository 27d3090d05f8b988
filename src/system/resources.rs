//! What the machine has to spare.

use std::io;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};
use sysinfo::System;

#[derive(Clone, Copy, Debug)]
pub struct DiskSpace {
    pub total: u64,
    pub free: u64,
}

#[allow(clippy::useless_conversion, reason = "the counts are 32 bits wide on armv7")]
pub fn disk_space(path: &Path) -> io::Result<DiskSpace> {
    let stats = nix::sys::statvfs::statvfs(path)?;
    let block = u64::from(stats.fragment_size());
    Ok(DiskSpace {
        total: u64::from(stats.blocks()) * block,
        free: u64::from(stats.blocks_available()) * block,
    })
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Machine {
    pub memory_bytes: u64,
    pub memory_available_bytes: u64,
    /// Over the last minute.
    pub load: f64,
}

impl Machine {
    pub fn read() -> Machine {
        let mut system = System::new();
        system.refresh_memory();
        Machine {
            memory_bytes: system.total_memory(),
            memory_available_bytes: system.available_memory(),
            load: System::load_average().one,
        }
    }
}

/// Raises the limit on open files as far as allowed, and returns it.
pub fn raise_file_limit() -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return 1024 };
    let limit = if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft };
    usize::try_from(limit).unwrap_or(usize::MAX)
}
