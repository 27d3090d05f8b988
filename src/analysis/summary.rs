//! What analysis has found in a video, and the file that holds it.
//!
//! The file is a little-endian `u64`, that many bytes of JSON, and then the key frames' JPEGs.
//! Frames count from 0, times are seconds as a player counts them, and every list is in order of time.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The length of the file that was analysed.
    pub original_len: u64,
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
    pub clusters: Vec<Vec<KeyFrameCluster>>,
    pub faces: Vec<Face>,
    /// They cover the whole duration.
    pub segments: Vec<SummarySegment>,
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
    /// The same in each layer that was made together with this summary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mid_bytes: Option<Range<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_bytes: Option<Range<u64>>,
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
pub struct KeyFrameCluster {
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
pub struct SummarySegment {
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

    /// Reads a file from anywhere, or just its head. Also returns all that follows the head: the JPEGs.
    /// In what it returns, every place is in its list, every range runs forward, and those in the
    /// original lie within `original_len`.
    pub fn parse(file: &[u8]) -> Option<(Summary, &[u8])> {
        let (head, jpegs) = file.split_at_checked(Summary::head_len(file)?.try_into().ok()?)?;
        let summary: Summary = serde_json::from_slice(&head[size_of::<u64>()..]).ok()?;
        summary.is_valid().then_some((summary, jpegs))
    }

    fn is_valid(&self) -> bool {
        let keys = &self.key_frames;
        let mut in_original = self
            .index
            .iter()
            .chain(keys.iter().map(|key| &key.bytes))
            .chain(self.segments.iter().map(|segment| &segment.bytes));
        let mut elsewhere =
            keys.iter().flat_map(|key| [&key.jpeg].into_iter().chain(&key.mid_bytes).chain(&key.base_bytes));
        let mut spans = (keys.iter().map(|key| (key.time, key.end)))
            .chain(self.shots.iter().map(|shot| (shot.start, shot.end)))
            .chain(self.faces.iter().map(|face| (face.start, face.end)))
            .chain(self.segments.iter().map(|segment| (segment.start, segment.end)))
            .chain([(0.0, self.duration)]);
        let level_is_valid = |(depth, level): (usize, &Vec<KeyFrameCluster>)| {
            let finer = self.clusters.get(depth + 1).map_or(0, Vec::len);
            level.iter().all(|cluster| {
                cluster.members.iter().chain([&cluster.representative]).all(|&key| key < keys.len())
                    && cluster.children.iter().all(|&child| child < finer)
            })
        };
        in_original.all(|bytes| bytes.start <= bytes.end && bytes.end <= self.original_len)
            && elsewhere.all(|bytes| bytes.start <= bytes.end)
            && spans.all(|(start, end)| 0.0 <= start && start <= end && end <= f64::from(u32::MAX))
            && keys.iter().all(|key| key.shot < self.shots.len())
            && self.clusters.iter().enumerate().all(level_is_valid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Summary {
        Summary { original_len: 100, frames: 7, index: vec![0..40, 90..100], ..Summary::default() }
    }

    #[test]
    fn a_file_is_read_back_and_a_cut_one_is_refused() {
        let file = [sample().head().unwrap(), b"JPEGs".to_vec()].concat();
        assert_eq!(Summary::parse(&file), Some((sample(), &b"JPEGs"[..])));
        assert_eq!(Summary::parse(&file[..20]), None);
        assert_eq!(Summary::parse(&[0xff; 20]), None);
    }

    #[test]
    fn a_summary_that_points_outside_itself_or_the_original_is_refused() {
        let stray = KeyFrameCluster { representative: 0, members: Vec::new(), children: Vec::new() };
        for summary in [
            Summary { original_len: 99, ..sample() },
            Summary { duration: -1.0, ..sample() },
            Summary { clusters: vec![vec![stray]], ..sample() },
        ] {
            assert_eq!(Summary::parse(&summary.head().unwrap()), None);
        }
    }
}
