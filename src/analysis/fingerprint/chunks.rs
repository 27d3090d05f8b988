//! A video cut into chunks where the picture changes.

use serde::{Deserialize, Serialize};

use super::frame::FrameIbr;

/// A step between samples of more than this many grey levels starts a chunk.
const CUT: f32 = 24.0;
/// The longest chunks are kept, so that a film's fingerprint is no larger than a clip's.
const MOST: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChunkFrame {
    /// Seconds from the first frame.
    pub time: f32,
    pub frame: FrameIbr,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Chunk {
    first: ChunkFrame,
    last: ChunkFrame,
}

impl Chunk {
    fn seconds(&self) -> f32 {
        self.last.time - self.first.time
    }
}

/// In order of time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Chunks(Vec<Chunk>);

impl Chunks {
    pub fn push(&mut self, sample: ChunkFrame) {
        if let Some(open) = self.0.last_mut().filter(|open| open.last.frame.distance(&sample.frame) <= CUT) {
            open.last = sample;
            return;
        }
        let shortest = (0..self.0.len()).min_by(|&a, &b| self.0[a].seconds().total_cmp(&self.0[b].seconds()));
        if let Some(shortest) = shortest.filter(|_| self.0.len() >= MOST) {
            self.0.remove(shortest);
        }
        self.0.push(Chunk { first: sample.clone(), last: sample });
    }

    /// Whether the chunks that both begin or end at one time do so with like frames, by and large.
    /// Copies may cut differently where a change is near the threshold.
    pub fn agree(&self, other: &Chunks) -> bool {
        const SAME_TIME: f32 = 0.3;
        let likeness = |ours: &ChunkFrame| {
            let near = other.ends().filter(|theirs| (ours.time - theirs.time).abs() <= SAME_TIME);
            near.map(|theirs| ours.frame.distance(&theirs.frame) <= CUT).max()
        };
        let verdicts: Vec<bool> = self.ends().filter_map(likeness).collect();
        2 * verdicts.iter().filter(|&&alike| alike).count() >= verdicts.len()
    }

    fn ends(&self) -> impl Iterator<Item = &ChunkFrame> {
        self.0.iter().flat_map(|chunk| [&chunk.first, &chunk.last])
    }
}
