//! Cuts: a change from one frame to the next that motion does not explain, that stands out from
//! those around it, and that lasts.

use super::history::{FrameChange, GlimpseHistory, LEAST};
use crate::analysis::glimpse::shrink;
use crate::analysis::picture::{Plane, Size};

/// A step is compared with this many on either side.
pub const NEIGHBOURS: u64 = 4;
/// A flash is over within this many frames at 30 a second.
pub const FLASH: u64 = 5;
const LEAST_NOVELTY: f32 = 0.22;

/// Whether `frame` is the first after a cut.
pub fn is_cut(history: &GlimpseHistory, frame: u64) -> bool {
    let step = history.step(frame);
    if step.distance < LEAST {
        return false;
    }
    // The second largest, as one neighbour may be another cut.
    let usual = |measure: fn(FrameChange) -> f32| {
        let others = (frame.saturating_sub(NEIGHBOURS)..=frame + NEIGHBOURS).filter(|other| *other != frame);
        let mut values: Vec<_> = others.map(|other| measure(history.step(other))).collect();
        *values.select_nth_unstable_by(1, |a, b| b.total_cmp(a)).1
    };
    let palette = usual(|step| step.palette);
    let new_pattern = step.novelty > usual(|step| step.novelty) + 0.1
        && step.residue > 2.2 * usual(|step| step.residue)
        && (step.distance > 2.5 * usual(|step| step.distance) || step.palette > 3.0 * palette);
    let new_palette = step.palette > 4.0 * palette + LEAST;
    // A change of light leaves the pattern, and most of the colour.
    let new_scene = step.novelty > LEAST_NOVELTY || step.chroma > 3.0 * LEAST;
    new_scene && (new_pattern || new_palette) && is_broad(history, frame) && !comes_back(history, frame)
}

/// Whether it changes more of the picture than a caption or an inset does.
fn is_broad(history: &GlimpseHistory, frame: u64) -> bool {
    const CELLS: Size = Size { width: 8, height: 5 };
    let (before, after) = (history.at(frame - 1), history.at(frame));
    let [luma, cb, cr] = [
        (&before.luma, &after.luma),
        (&before.chroma[0], &after.chroma[0]),
        (&before.chroma[1], &after.chroma[1]),
    ]
    .map(|(a, b)| {
        let change =
            Plane { data: a.data.iter().zip(&b.data).map(|(a, b)| a.abs_diff(*b)).collect(), size: a.size };
        shrink(change.view(), CELLS).data
    });
    let changed = (0..CELLS.area()).filter(|&cell| luma[cell].max(cb[cell]).max(cr[cell]) > 3).count();
    changed * 10 > CELLS.area() * 3
}

/// Whether some frame shortly after the step is much like one shortly before.
fn comes_back(history: &GlimpseHistory, frame: u64) -> bool {
    let pairs = (1..=FLASH * history.pace).flat_map(|far| [(0, far), (far, 0), (far, far)]);
    let mut distances =
        pairs.map(|(back, on)| history.at(frame.saturating_sub(back + 1)).distance(history.at(frame + on)));
    distances.any(|distance| distance < 0.55 * history.step(frame).distance)
}
