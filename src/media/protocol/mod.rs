//! What the daemon asks of the media worker, and what it hears back. Both are the same binary, so nothing
//! here is versioned.

mod elements;
mod failure;
mod job;
mod library;
mod live;
mod messages;

pub use elements::{ElementHistory, ElementSelection, ProbeVerdict, ProbeVerdicts};
pub use failure::{Failure, encrypted, no_frames, no_video};
pub use job::{
    Comparison, Examination, Extent, JobLimits, JobSource, LayerJob, LayerReport, LeftOut, MadeLayer,
    Missing, SegmentSource,
};
pub use library::{
    BEAT, BEAT_PACKETS, CutJob, FRAME_RATE, LibraryFormat, LibraryStep, Piece, SAMPLE_RATE, SHORTEST_CUT,
    SegmentVersion, Survey, SurveyAudio, Workspace, progress_path,
};
pub use live::{EncodeGrant, FromLiveWorker, LiveSpec, SourceInfo, ToLiveWorker, framed};
pub use messages::{Task, WorkerMessage, WorkerRequest};
