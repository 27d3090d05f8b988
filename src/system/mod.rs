//! The machine: clocks, folders, limits, sensors and systemd.

pub mod calendar;
pub mod clock;
pub mod code_page;
mod data_dir;
pub mod lines;
pub mod log;
pub mod mount;
mod permits;
pub mod resources;
pub mod schema;
pub mod systemd;
mod tasks;
pub mod text;

pub use data_dir::{DataDir, DataLock, LockError};
pub use permits::{Counts, Permit};
pub use tasks::{run_blocking, spawn};

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// `N` random bytes.
pub fn random_hex<const N: usize>() -> std::io::Result<String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| std::io::Error::other(error.to_string()))?;
    Ok(hex(&bytes))
}
