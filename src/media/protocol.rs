//! What passes between the daemon and its worker: one JSON value a line, on stdin and stdout.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Failure, Job};

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Yields a `Report`.
    Layers(Job),
    /// Yields the clips' paths.
    DemoClips(PathBuf),
}

/// The daemon's only line. It then holds stdin open, and the worker ends when that closes.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub task: Task,
    pub memory: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Message<T> {
    Progress,
    Done(Result<T, Failure>),
}
