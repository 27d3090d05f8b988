//! What the machine has to spare.

use std::path::Path;
use std::{fmt, io};

use bytesize::ByteSize;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};
use sysinfo::{Component, Components, System};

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
    pub cores: usize,
    /// Of the hottest sensor, if there is any.
    pub celsius: Option<f32>,
}

impl Machine {
    /// Blocks.
    pub fn read() -> Machine {
        let mut system = System::new();
        system.refresh_memory();
        let sensors = Components::new_with_refreshed_list();
        // Sensors that are not wired up read absurd values.
        let readings = sensors
            .iter()
            .filter_map(Component::temperature)
            .filter(|celsius| (-40.0..150.0).contains(celsius));
        Machine {
            memory_bytes: system.total_memory(),
            memory_available_bytes: system.available_memory(),
            load: System::load_average().one,
            // The load is that of all cores, whichever of them this process may use.
            cores: nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_ONLN)
                .ok()
                .flatten()
                .map_or(1, |cores| cores.max(1) as usize),
            celsius: readings.reduce(f32::max),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [free, all] =
            [self.memory_available_bytes, self.memory_bytes].map(|bytes| ByteSize(bytes).display().si());
        write!(f, "load {:.2} on {} cores, {free} of {all} memory available", self.load, self.cores)?;
        self.celsius.iter().try_for_each(|celsius| write!(f, ", {celsius:.0} °C"))
    }
}

/// Raises the limit on open files as far as allowed, and returns it.
pub fn raise_file_limit() -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return 1024 };
    let limit = if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft };
    usize::try_from(limit).unwrap_or(usize::MAX)
}
