//! What all commands share: printing, usage errors and a runtime.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

#[derive(clap::Args, Clone, Copy)]
pub struct Json {
    /// Report as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Json {
    pub fn report(self, value: &impl Serialize, for_people: impl Display) -> Result<()> {
        if self.json { say(serde_json::to_string_pretty(value)?) } else { say(for_people) }
    }
}

/// Like `println!`, which would panic on a closed pipe.
pub fn say(line: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// What the operator typed cannot be right, whatever the node's state.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WrongUsage(pub String);

pub fn block_on(task: impl Future<Output = Result<()>>) -> Result<()> {
    /// A flash card gains nothing from more requests at once.
    const DISK_THREADS: usize = 32;
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    builder.max_blocking_threads(DISK_THREADS).enable_all().build()?.block_on(task)
}
