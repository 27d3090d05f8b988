//! What analysis has found in a video, and the file that holds it.
//!
//! The file is a little-endian `u64`, that many bytes of JSON, and then the key frames' JPEGs.
//! Frames count from 0, times are seconds as a player counts them, and every list is in order of time.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub duration: f64,
    pub frames: u64,
    /// As displayed: upright, and in square pixels.
    pub width: u32,
    pub height: u32,
    /// Each frame is in exactly one.
    pub shots: Vec<Shot>,
    /// At least one for each shot.
    pub key_frames: Vec<KeyFrame>,
    /// Levels from coarse to fine. Each holds every key frame once, and the last has a cluster for each.
    pub clusters: Vec<Vec<Cluster>>,
    pub faces: Vec<Face>,
    /// They cover the whole duration.
    pub segments: Vec<Segment>,
    /// The bytes of the original that a player needs before it can seek.
    pub index: Vec<Range<u64>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shot {
    pub first_frame: u64,
    pub last_frame: u64,
    pub start: f64,
    pub end: f64,
    pub begins: Transition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Transition {
    /// Also how the first shot begins.
    Cut,
    /// A fade, a dissolve or a wipe. The shot begins in its middle.
    Gradual,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyFrame {
    pub frame: u64,
    pub time: f64,
    /// When the part that it stands for ends: at the shot's next key frame, or with the shot.
    pub end: f64,
    /// A place in `shots`.
    pub shot: usize,
    pub reason: Reason,
    /// Its bytes, counted from the first JPEG's first.
    pub jpeg: Range<u64>,
    pub faces: Vec<Rect>,
    /// The bytes of the original that a player reads after a seek to it, until it can show it.
    pub bytes: Range<u64>,
}

/// Why a frame is a key frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// It is its shot's first sharp frame.
    Shot,
    /// The picture has changed since the last one.
    Change,
    /// A face has appeared.
    Face,
}

/// Key frames that follow each other and look alike.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cluster {
    /// Places in `key_frames`.
    pub representative: usize,
    pub members: Vec<usize>,
    /// The places in the next level of the clusters into which it splits. Empty in the last level.
    pub children: Vec<usize>,
}

/// In pixels of the picture as displayed, from its top left corner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rect {
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
}

/// One face for as long as it stays in one shot. Nobody is identified.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Face {
    /// Where it was in `frame`, in which it was seen best.
    #[serde(rename = "box")]
    pub rect: Rect,
    pub frame: u64,
    pub first_frame: u64,
    pub last_frame: u64,
    pub start: f64,
    pub end: f64,
}

/// A part of the video that is kept or shed as one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub start: f64,
    pub end: f64,
    /// The bytes of the original that a player reads to play it, sound included. They begin at the
    /// sync sample at or before `start`, so those of neighbours overlap.
    pub bytes: Range<u64>,
}

impl Summary {
    /// All of the file that comes before the JPEGs.
    pub fn head(&self) -> serde_json::Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        Ok([&(json.len() as u64).to_le_bytes(), &json[..]].concat())
    }

    /// Where the JPEGs begin in a file that starts with these eight bytes or more.
    pub fn head_len(start: &[u8]) -> Option<u64> {
        u64::from_le_bytes(*start.first_chunk()?).checked_add(size_of::<u64>() as u64)
    }

    /// Reads a file, or just its head. Also returns all that follows the head: the JPEGs.
    pub fn parse(file: &[u8]) -> Option<(Summary, &[u8])> {
        let (head, jpegs) = file.split_at_checked(Summary::head_len(file)?.try_into().ok()?)?;
        Some((serde_json::from_slice(&head[size_of::<u64>()..]).ok()?, jpegs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_back_and_a_cut_one_is_refused() {
        let summary = Summary { frames: 7, index: vec![0..40, 90..100], ..Summary::default() };
        let file = [summary.head().unwrap(), b"JPEGs".to_vec()].concat();
        assert_eq!(Summary::parse(&file), Some((summary, &b"JPEGs"[..])));
        assert_eq!(Summary::parse(&file[..20]), None);
        assert_eq!(Summary::parse(&[0xff; 20]), None);
    }
}
