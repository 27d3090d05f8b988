//! Drawing a summary's slides as their frames go by.

use std::collections::VecDeque;

use crate::analysis::panorama::{Canvas, Offset, letterbox, within};
use crate::analysis::storyboard::Slide;
use crate::analysis::{Picture, Scaler, Size, features};
use crate::media::protocol::{BEAT, FRAME_RATE};

/// About how many frames a slide is shown for.
pub const SLIDE_FRAMES: usize = 8 * FRAME_RATE / 5;
/// Each summary is this many times shorter than the level before.
const SHORTENING: usize = 3;
/// There are two summaries, and more while the last is longer than this many frames.
const SHORT_ENOUGH: usize = 15 * FRAME_RATE;

/// The frames in each level of a segment with this many, the whole one first.
pub fn lengths(frames: usize) -> Vec<usize> {
    let mut beats = vec![frames / BEAT];
    while let [.., last] = beats[..]
        && (beats.len() < 3 || last * BEAT > SHORT_ENOUGH)
    {
        // The first summary leaves room for a shorter one.
        beats.push(last.div_ceil(SHORTENING).max(if beats.len() == 1 { 2 } else { 1 }));
    }
    beats.into_iter().map(|beats| beats * BEAT).collect()
}

/// How many slides a summary of this many frames has room for.
pub fn count(frames: usize) -> usize {
    (frames + SLIDE_FRAMES / 2) / SLIDE_FRAMES
}

pub struct Show {
    waiting: VecDeque<Slide>,
    canvas: Option<Canvas>,
    screen: Size,
}

impl Show {
    pub fn new(slides: Vec<Slide>, screen: Size) -> Show {
        Show { waiting: slides.into(), canvas: None, screen }
    }

    pub fn slides_left(&self) -> usize {
        self.waiting.len()
    }

    /// Returns the slide that this frame completes, if any.
    pub fn watch(&mut self, number: usize, frame: &Picture) -> Option<Picture> {
        let slide = self.waiting.front()?;
        let at = slide.frames.binary_search_by_key(&number, |(number, _)| *number).ok()?;
        let Size { width, height } = frame.size();
        let enlarged = |[x, y]: Offset| {
            [
                x * width as isize / features::SIZE.width as isize,
                y * height as isize / features::SIZE.height as isize,
            ]
        };
        let [across, down] = enlarged(slide.sweep()).map(|sweep| sweep as usize & !1);
        let canvas = self
            .canvas
            .get_or_insert_with(|| Canvas::new(Size { width: width + across, height: height + down }));
        canvas.lay(frame, enlarged(slide.frames[at].1));
        let canvas = self.canvas.take_if(|_| at + 1 == slide.frames.len())?;
        self.waiting.pop_front();
        let mut scaler = Scaler::new(within(canvas.picture().size(), self.screen));
        Some(letterbox(scaler.scale(canvas.picture().view()), self.screen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::protocol::SHORTEST_CUT;

    #[test]
    fn every_segment_has_two_shorter_summaries_and_a_long_one_has_more() {
        for frames in SHORTEST_CUT..2000 {
            let lengths = lengths(frames);
            assert!(
                lengths.len() >= 3 && lengths.is_sorted_by(|a, b| a > b) && lengths[2] > 0,
                "{lengths:?}"
            );
        }
        assert_eq!(lengths(15_001), [15_000, 5000, 1668, 556, 188]);
    }
}
