//! The worker's part in building a library: a `survey` of a video, and then the `render`ing of its segments.
//!
//! All of a library's video has one frame rate and one kind of sound, and every length is a whole
//! number of beats. So any versions can follow each other with no gap or overlap in either.

mod grid;
mod mux;
mod render;
mod slides;
mod survey;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use mux::delay;
pub use survey::Survey;

use super::child::Pause;
use super::job::{Extent, Failure, Limits};
use super::kit::Brief;
use super::protocol::Task;
use super::supervisor;

pub const FRAME_RATE: usize = 25;
/// The frames that last exactly as long as [`BEAT_PACKETS`] of sound.
const BEAT: usize = 4;
const BEAT_PACKETS: usize = 5;
const SAMPLE_RATE: u32 = 32_000;
/// The fewest frames of which there can be two shorter summaries.
pub const SHORTEST_CUT: usize = 3 * BEAT;
/// A worker that hangs is ended long before this, for making no progress.
const LIMITS: Limits = Limits { deadline: Duration::from_secs(7 * 86_400), memory: 2 << 30 };

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    Survey { bench: Bench, with_sound: bool },
    Cut(CutJob),
}

/// A video, and the folder for all that is made of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bench {
    pub source: Extent,
    pub dir: PathBuf,
}

/// What a library's whole segments look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Look {
    /// Of a 16:9 picture.
    pub height: u32,
    /// About the most that they take, sound and container included.
    pub kbps: u32,
}

/// It needs the survey, with sound, on the bench.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CutJob {
    pub bench: Bench,
    pub look: Look,
    /// Frames, in order and apart, each at least [`SHORTEST_CUT`] long.
    pub cuts: Vec<Range<usize>>,
}

/// One version of a segment: an MPEG-TS file whose time begins at zero.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rendition {
    /// Named after its bytes, so that a name never stands for other ones.
    pub file: String,
    #[serde(default)]
    pub key_frames: usize,
    #[serde(default)]
    pub panoramas: usize,
    pub pieces: Vec<Piece>,
}

/// A run of a file that plays by itself.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    pub millis: u32,
    pub bytes: u32,
}

impl Step {
    /// In a worker process. Dropping the future kills it.
    pub async fn run(self) -> Result<(), Failure> {
        supervisor::run(Task::Library(self), LIMITS, Pause::never()).await
    }

    pub(super) fn carry_out(self, brief: Brief) -> Result<(), Failure> {
        match self {
            Step::Survey { bench, with_sound } => survey::survey(&bench, with_sound),
            Step::Cut(job) => render::render(job, brief),
        }
    }
}

impl Default for Look {
    /// Whole segments then play over 800 kbit/s.
    fn default() -> Look {
        Look { height: 360, kbps: 720 }
    }
}

impl Bench {
    /// Once this exists, the cut's files do too. It lists their [`Rendition`]s, the longest first.
    pub fn record(&self, cut: &Range<usize>) -> PathBuf {
        self.dir.join(format!("{}-{}.json", cut.start, cut.end))
    }

    /// How much of the video the worker has been through, from 0 to 1. Blocks.
    pub fn progress(&self) -> Option<f64> {
        std::fs::read_to_string(progress_path(&self.dir)).ok()?.parse().ok()
    }
}

fn progress_path(dir: &Path) -> PathBuf {
    dir.join("progress")
}
