//! Why a job failed, and whether the file or the box was at fault.

use std::io;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum Failure {
    /// The file is at fault, so another try would end the same way.
    #[error("{0}")]
    Unusable(String),
    #[error("the segment does not begin with a key frame, and those before it are missing")]
    NeedsEarlier,
    /// The box is at fault: a missing plugin, a full disk, a crash, a limit.
    #[error("{0}")]
    Worker(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Failure::Worker(format!("the media worker cannot read or write: {error}"))
    }
}

pub fn no_video() -> Failure {
    Failure::Unusable("there is no video stream".into())
}

pub fn no_frames() -> Failure {
    Failure::Unusable("no frame of the video can be decoded".into())
}

pub fn encrypted() -> Failure {
    Failure::Unusable("the segment is encrypted".into())
}
