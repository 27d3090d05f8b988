//! Makes the picture's part of a fingerprint, from frames as they are decoded.

use serde::{Deserialize, Serialize};

use super::chunks::{ChunkFrame, Chunks};
use super::frame::{self, FrameIbr};
use super::lsh::{Outline, Outliner};
use super::quality::{Quality, QualityMeter};
use super::thumbnail::{Thumbnail, Thumbnailer};
use crate::analysis::orient::Orientation;

/// Seconds between samples. The common frame rates all have a frame at or near each multiple.
const PERIOD: f64 = 0.2;
/// A video moves once this many of a sample's pixels are this many grey levels off the first one's.
const MOVED_PIXELS: usize = 16;
const MOVED_LEVELS: u8 = 24;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VideoIbr {
    pub seconds: f32,
    pub chunks: Chunks,
    pub outline: Outline,
    /// False for a black or still video.
    pub moves: bool,
}

pub struct VideoSampler {
    thumbnailer: Thumbnailer,
    /// The number of the next sample.
    due: u64,
    opening: Option<Vec<u8>>,
    moves: bool,
    chunks: Chunks,
    outliner: Outliner,
    gauge: QualityMeter,
}

impl VideoSampler {
    pub fn new(orientation: Orientation) -> Self {
        VideoSampler {
            thumbnailer: Thumbnailer::new(frame::SIZE, orientation),
            due: 0,
            opening: None,
            moves: false,
            chunks: Chunks::default(),
            outliner: Outliner::default(),
            gauge: QualityMeter::default(),
        }
    }

    pub fn watch(&mut self, view: Thumbnail) {
        /// Half a frame at 60 a second, so that a frame which is a hair early is taken.
        const EARLY: f64 = 0.008;
        self.gauge.count(view.planes[0]);
        let number = ((view.time + EARLY) / PERIOD) as u64;
        if number < self.due {
            return;
        }
        self.due = number.saturating_add(1);
        self.gauge.measure(view.planes[0], number);
        let picture = self.thumbnailer.shrink(view);
        if !self.moves {
            let luma = &picture.planes[0].data;
            let pairs = self.opening.get_or_insert_with(|| luma.clone()).iter().zip(luma);
            self.moves = pairs.filter(|(a, b)| a.abs_diff(**b) >= MOVED_LEVELS).count() >= MOVED_PIXELS;
        }
        let sample = ChunkFrame { time: view.time as f32, frame: FrameIbr::of(picture) };
        self.outliner.push(&sample);
        self.chunks.push(sample);
    }

    /// `seconds` is when the last frame ends.
    pub fn finish(self, seconds: f64) -> (VideoIbr, Quality) {
        let seconds = (seconds as f32).max(f32::EPSILON);
        let outline = self.outliner.finish(seconds);
        (VideoIbr { seconds, chunks: self.chunks, outline, moves: self.moves }, self.gauge.finish(seconds))
    }
}
