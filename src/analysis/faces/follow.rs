//! Following a face from frame to frame, by what it looked like.

use crate::analysis::glimpse::shrink;
use crate::analysis::picture::{PlaneRef, Region, Size};

/// A face is compared at this many pixels across.
const SIDE: usize = 16;
/// How many of those it may move in a frame.
const REACH: usize = 4;
/// It is lost when this much of its pattern is not found.
const LOST: f32 = 0.7;
/// How much of each new look goes into the pattern, as a head turns.
const ADAPTATION: f32 = 0.1;

type Pattern = [[f32; SIDE]; SIDE];

#[derive(Clone)]
pub struct Follower {
    pub place: Region,
    /// About its own mean, so that the light may change.
    pattern: Pattern,
}

impl Follower {
    pub fn new(luma: PlaneRef, place: Region) -> Follower {
        let look = shrink(luma.crop(place), Size { width: SIDE, height: SIDE });
        Follower { place, pattern: pattern(look.view(), 0, 0) }
    }

    /// Moves to where the face is in a neighbouring frame, or returns `false`.
    pub fn follow(&mut self, luma: PlaneRef) -> bool {
        let Region { x, y, size } = self.place;
        let pixels = |steps: usize| steps * size.width / SIDE;
        let steps = |room: usize| (room * SIDE / size.width).min(REACH);
        let (left, up) = (steps(x), steps(y));
        let across = left + steps(luma.size().width - x - size.width);
        let down = up + steps(luma.size().height - y - size.height);
        let around = Region {
            x: x - pixels(left),
            y: y - pixels(up),
            size: Size { width: pixels(SIDE + across), height: pixels(SIDE + down) },
        };
        let look = shrink(luma.crop(around), Size { width: SIDE + across, height: SIDE + down });
        let places = (0..=down).flat_map(|y| (0..=across).map(move |x| (x, y)));
        let tried = places.map(|(x, y)| (difference(&self.pattern, &pattern(look.view(), x, y)), x, y));
        let Some((miss, x, y)) = tried.min_by(|a, b| a.0.total_cmp(&b.0)) else { return false };
        if miss > LOST * difference(&self.pattern, &[[0.0; SIDE]; SIDE]) {
            return false;
        }
        let seen = pattern(look.view(), x, y);
        for (known, seen) in self.pattern.as_flattened_mut().iter_mut().zip(seen.as_flattened()) {
            *known += (seen - *known) * ADAPTATION;
        }
        let place = |start: usize, steps: usize| (start + pixels(steps)) as isize;
        self.place = Region::square(place(around.x, x), place(around.y, y), size.width, luma.size());
        true
    }
}

#[inline]
fn pattern(look: PlaneRef, x: usize, y: usize) -> Pattern {
    let rows: [&[u8]; SIDE] = std::array::from_fn(|row| &look.row(y + row)[x..x + SIDE]);
    let sum: u32 = rows.iter().map(|row| row.iter().map(|&pixel| u32::from(pixel)).sum::<u32>()).sum();
    let mean = sum as f32 / (SIDE * SIDE) as f32;
    rows.map(|row| std::array::from_fn(|x| f32::from(row[x]) - mean))
}

/// Summed by columns, which vectorises.
#[inline]
fn difference(a: &Pattern, b: &Pattern) -> f32 {
    let mut columns = [0.0; SIDE];
    for (a, b) in a.iter().zip(b) {
        columns.iter_mut().zip(a.iter().zip(b)).for_each(|(sum, (a, b))| *sum += (a - b).abs());
    }
    columns.iter().sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::picture::Plane;
    use crate::analysis::test_card;

    #[test]
    fn a_patch_is_followed_as_it_slides_and_lost_when_it_is_covered() {
        let size = Size { width: 320, height: 180 };
        let luma = |frame| test_card(size, frame).planes[0].clone();
        let mut follower = Follower::new(luma(0).view(), Region::square(200, 50, 60, size));
        assert!((1..=20).all(|frame| follower.follow(luma(frame).view())));
        assert!(
            follower.place.x.abs_diff(120) <= 6 && follower.place.y.abs_diff(50) <= 4,
            "{:?}",
            follower.place
        );
        assert!(!follower.follow(Plane::new(size).view()));
    }
}
