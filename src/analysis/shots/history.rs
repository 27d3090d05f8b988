//! The latest frames, reduced, in which shot boundaries are looked for.

use std::collections::VecDeque;
use std::ops::Range;

use crate::analysis::glimpse::{Glimpse, mean_difference};
use crate::analysis::motion::Match;

/// The latest frames, each with the step that led to it.
pub struct GlimpseHistory {
    pub frames: VecDeque<(Glimpse, FrameChange)>,
    /// How many there have been.
    pub count: u64,
    /// How many frames make one at 30 a second.
    pub pace: u64,
}

impl GlimpseHistory {
    pub fn get(&self, frame: u64) -> Option<&(Glimpse, FrameChange)> {
        self.frames.get(frame.checked_sub(self.count - self.frames.len() as u64)? as usize)
    }

    /// Or the nearest that is kept.
    pub fn at(&self, frame: u64) -> &Glimpse {
        let index = frame.saturating_sub(self.count - self.frames.len() as u64);
        &self.frames[index.min(self.frames.len() as u64 - 1) as usize].0
    }

    pub fn step(&self, frame: u64) -> FrameChange {
        self.get(frame).map(|(_, step)| *step).unwrap_or_default()
    }

    /// Whether `frame` shows next to nothing, beside the frame `scene`. A logo may stay.
    pub fn is_faint(&self, frame: u64, scene: u64) -> bool {
        self.at(frame).is_blank() || self.at(frame).contrast < (0.2 * self.at(scene).contrast).min(10.0)
    }

    /// Whether `frames` are the unseen part of a fade between `scene` and the frame `blank`.
    pub fn is_fade(&self, blank: u64, mut frames: Range<u64>, scene: u64) -> bool {
        let is_dim =
            |frame| self.at(frame).is_blank() || self.at(frame).contrast < 0.4 * self.at(scene).contrast;
        self.is_faint(blank, scene) && frames.all(is_dim)
    }
}

/// The change from one frame to the next.
#[derive(Clone, Copy, Default)]
pub struct FrameChange {
    pub distance: f32,
    /// What is left of it in luma once motion is taken out.
    pub residue: f32,
    pub novelty: f32,
    pub palette: f32,
    pub chroma: f32,
}

impl FrameChange {
    pub fn new(before: &Glimpse, after: &Glimpse) -> FrameChange {
        let (distance, chroma) = (before.distance(after), before.chroma_distance(after));
        let step = FrameChange {
            distance,
            residue: distance - chroma,
            novelty: 0.0,
            palette: before.palette.distance(&after.palette),
            chroma,
        };
        if distance < LEAST / 2.0 {
            return step;
        }
        let found = Match::new(after, before);
        // Two plain colours have no pattern to differ in.
        let novelty = if before.is_blank() && after.is_blank() { 1.0 } else { found.novelty };
        FrameChange { residue: mean_difference(&found.align(before), &after.luma.data), novelty, ..step }
    }
}

/// A step of fewer levels than this is no cut, and one of less than half is not worth matching.
pub const LEAST: f32 = 8.0;
