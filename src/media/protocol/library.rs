//! The steps of building a library, and the files in which the worker leaves their results.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::job::Extent;
use crate::analysis::features::Features;
use crate::analysis::panorama::Offset;

pub const FRAME_RATE: usize = 25;

/// The frames that last exactly as long as [`BEAT_PACKETS`] of sound.
pub const BEAT: usize = 4;

pub const BEAT_PACKETS: usize = 5;

pub const SAMPLE_RATE: u32 = 32_000;

/// The fewest frames of which there can be two shorter summaries.
pub const SHORTEST_CUT: usize = 3 * BEAT;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LibraryStep {
    Survey { workspace: Workspace, with_audio: bool },
    Cut(CutJob),
}

/// A video, and the folder for all that is made of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Workspace {
    pub source: Extent,
    pub dir: PathBuf,
}

/// What a library's whole segments look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LibraryFormat {
    /// Of a 16:9 picture.
    pub height: u32,
    /// About the most that they take, sound and container included.
    pub kbps: u32,
}

/// It needs the survey, with sound, in the workspace.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CutJob {
    pub workspace: Workspace,
    pub look: LibraryFormat,
    /// Frames, in order and apart, each at least [`SHORTEST_CUT`] long.
    pub cuts: Vec<Range<usize>>,
}

/// One version of a segment: an MPEG-TS file whose time begins at zero.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SegmentVersion {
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

impl Default for LibraryFormat {
    /// Whole segments then play over 800 kbit/s.
    fn default() -> LibraryFormat {
        LibraryFormat { height: 360, kbps: 720 }
    }
}

impl Workspace {
    /// Once this exists, the cut's files do too. It lists their [`SegmentVersion`]s, the longest first.
    pub fn record(&self, cut: &Range<usize>) -> PathBuf {
        self.dir.join(format!("{}-{}.json", cut.start, cut.end))
    }

    /// How much of the video the worker has been through, from 0 to 1. Blocks.
    pub fn progress(&self) -> Option<f64> {
        std::fs::read_to_string(progress_path(&self.dir)).ok()?.parse().ok()
    }
}

pub fn progress_path(dir: &Path) -> PathBuf {
    dir.join("progress")
}

#[derive(Default, Serialize, Deserialize)]
pub struct Survey {
    /// One for each frame.
    pub features: Vec<Features>,
    pub moves: Vec<Option<Offset>>,
    pub key_frames: Vec<usize>,
    pub sound: SurveyAudio,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SurveyAudio {
    pub packets: Vec<Vec<u8>>,
    /// The sample that goes with frame 0.
    pub start: i64,
}

impl Survey {
    pub fn path(workspace: &Workspace) -> PathBuf {
        workspace.dir.join("survey")
    }

    /// `None` if there is no whole one in the workspace. Blocks.
    pub fn read(workspace: &Workspace) -> Option<Survey> {
        postcard::from_bytes(&std::fs::read(Survey::path(workspace)).ok()?).ok()
    }
}
