//! What passes between the daemon and its worker: one JSON value a line, on stdin and stdout.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::elements::{ElementHistory, ElementSelection, ProbeVerdict};
use super::failure::Failure;
use super::job::{Extent, LayerJob};
use super::library::LibraryStep;
use crate::config::Recipe;

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Yields a `LayerReport`.
    Layers(LayerJob),
    /// Yields the path of the summary's file, in the folder `out`.
    Analyze { source: Extent, out: PathBuf },
    /// Yields a `Comparison`.
    Compare([Extent; 2]),
    /// Yields each layer's flaw, if it has one. The flag says that a layer is not meant to be sharp.
    Verify { source: Option<Extent>, layers: Vec<(Extent, bool)> },
    /// Of a source of this length. All else passes on standard input, as `live` has it.
    Live { len: u64 },
    /// Yields the clips' paths.
    DemoClips(PathBuf),
    /// Yields nothing, and leaves a library's work in its workspace.
    Library(LibraryStep),
    /// Yields an `Examination`, and leaves its clips in `dir`.
    Examine { recipe: Recipe, dir: PathBuf },
}

/// The daemon's only line. It then holds stdin open, and the worker ends when that closes.
#[derive(Serialize, Deserialize)]
pub struct WorkerRequest {
    pub task: Task,
    pub memory: u64,
    pub history: ElementHistory,
}

#[derive(Serialize, Deserialize)]
pub enum WorkerMessage<T> {
    Progress,
    /// This hardware's probe begins, which the worker may not survive.
    Trying(String),
    Tried(String, ProbeVerdict),
    Chose(ElementSelection),
    Done(Result<T, Failure>),
}
