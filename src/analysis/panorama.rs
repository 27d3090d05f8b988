//! Following a camera's pan, and stitching its frames into one picture.

use super::picture::{Picture, Plane, Size};

/// The most that a picture moves from one frame to the next, in 160ths of its width.
const REACH: isize = 12;
/// Two frames show the same scene if, aligned, their pixels differ by less than this on average,
const MISMATCH: f32 = 9.0;
/// and by less than this part of what they do a little out of line. A blank wall shows no motion.
const CLARITY: f32 = 0.9;
const BLACK: [u8; 3] = [16, 128, 128];

/// Pixels across and down.
pub type Offset = [isize; 2];

/// The mean difference between `after` and `before`, where `after`'s corner lies at `offset` in `before`.
fn mismatch(before: &Plane, after: &Plane, [x, y]: Offset) -> f32 {
    let overlap =
        |shift: isize, len: usize| (-shift).max(0) as usize..(len as isize - shift.max(0)).max(0) as usize;
    let (columns, rows) = (overlap(x, after.size.width), overlap(y, after.size.height).step_by(3));
    let count = columns.len() * rows.len();
    if count == 0 {
        return f32::INFINITY;
    }
    let row_sum = |row: usize| {
        let old = &before.view().row(row.wrapping_add_signed(y))[x.max(0) as usize..];
        old.iter()
            .zip(&after.view().row(row)[columns.clone()])
            .fold(0u32, |sum, (a, b)| sum.wrapping_add(a.abs_diff(*b).into()))
    };
    rows.map(row_sum).sum::<u32>() as f32 / count as f32
}

/// The best offset near `from`, by steps that halve from `step`.
fn align(before: &Plane, after: &Plane, from: Offset, mut step: isize) -> (Offset, f32) {
    let mut best = (from, mismatch(before, after, from));
    while step > 0 {
        let [x, y] = best.0;
        let around = [[x - step, y], [x + step, y], [x, y - step], [x, y + step]];
        let near =
            around.into_iter().filter(|to| (to[0] - from[0]).abs().max((to[1] - from[1]).abs()) <= REACH);
        match near.map(|to| (to, mismatch(before, after, to))).min_by(|a, b| a.1.total_cmp(&b.1)) {
            Some(better) if better.1 < best.1 => best = better,
            _ => step /= 2,
        }
    }
    best
}

/// Follows the camera through frames of one size, about 160 pixels wide.
///
/// Each frame is aligned with one some way back, so a pan of less than a pixel a frame still shows.
#[derive(Default)]
pub struct Tracker {
    reference: Option<Plane>,
    /// Where the last frame lay in the reference.
    offset: Offset,
}

impl Tracker {
    /// How far the camera has moved since the last frame. `None` where the scene is another, or is
    /// moving in some other way.
    pub fn follow(&mut self, luma: &Plane) -> Option<Offset> {
        let last = self.offset;
        let found = self.reference.as_ref().and_then(|reference| {
            let (offset, least) = align(reference, luma, last, 4);
            let off_line = mismatch(reference, luma, [offset[0] + 2, offset[1] + 2]);
            let clear = least < CLARITY * off_line;
            (least < MISMATCH).then_some((if clear { offset } else { last }, least))
        });
        match found {
            Some((offset, least))
                if least < MISMATCH / 2.0 && offset.iter().all(|part| part.abs() < REACH / 2) =>
            {
                self.offset = offset
            }
            _ => *self = Tracker { reference: Some(luma.clone()), offset: [0, 0] },
        }
        found.map(|(offset, _)| [offset[0] - last[0], offset[1] - last[1]])
    }
}

/// A panorama in the making.
pub struct Canvas {
    picture: Picture,
    /// The frame that was laid last: its luma, where it was said to lie, and where it does.
    last: Option<(Plane, Offset, Offset)>,
}

impl Canvas {
    pub fn new(size: Size) -> Canvas {
        Canvas { picture: black(size), last: None }
    }

    /// Lays a frame with its corner at about `place`, and exactly where it matches the one before.
    /// It covers only the half of that one that lies toward it, so each part comes from a frame's middle.
    pub fn lay(&mut self, frame: &Picture, place: Offset) {
        let (luma, Size { width, height }) = (&frame.planes[0], frame.size());
        let (mut corner, mut part) = (place, [0..width, 0..height]);
        if let Some((before, said, lies)) = &self.last {
            let (step, _) = align(before, luma, [place[0] - said[0], place[1] - said[1]], 2);
            corner = [lies[0] + step[0], lies[1] + step[1]];
            let axis = usize::from(step[1].abs() > step[0].abs());
            let seam =
                ((part[axis].end as isize - step[axis]) / 2).clamp(0, part[axis].end as isize) as usize;
            part[axis] = if step[axis] > 0 { seam..part[axis].end } else { 0..seam };
        }
        paste(&mut self.picture, frame, corner, part);
        self.last = Some((luma.clone(), place, corner));
    }

    pub fn picture(&self) -> &Picture {
        &self.picture
    }
}

pub fn black(size: Size) -> Picture {
    let mut picture = Picture::new(size);
    picture.planes.iter_mut().zip(BLACK).for_each(|(plane, level)| plane.data.fill(level));
    picture
}

/// Copies some columns and rows of `source`, whose corner lies at `corner` in `target`. What falls outside is lost.
pub fn paste(target: &mut Picture, source: &Picture, corner: Offset, part: [std::ops::Range<usize>; 2]) {
    for ((target, source), shift) in target.planes.iter_mut().zip(&source.planes).zip([0, 1, 1]) {
        let [x, y] = corner.map(|at| at >> shift);
        let inside = |axis: usize, at: isize, room: usize| {
            (part[axis].start >> shift).max((-at).max(0) as usize)
                ..(part[axis].end >> shift).min((room as isize - at).max(0) as usize)
        };
        let (columns, width) = (inside(0, x, target.size.width), target.size.width);
        for row in inside(1, y, target.size.height).filter(|_| !columns.is_empty()) {
            let start = row.wrapping_add_signed(y) * width + columns.start.wrapping_add_signed(x);
            target.data[start..][..columns.len()].copy_from_slice(&source.view().row(row)[columns.clone()]);
        }
    }
}

/// The largest even size of this shape that fits on `screen`.
pub fn within(shape: Size, screen: Size) -> Size {
    let zoom = (screen.width as f64 / shape.width as f64).min(screen.height as f64 / shape.height as f64);
    let side = |side: usize| ((side as f64 * zoom / 2.0).round() as usize * 2).max(2);
    Size { width: side(shape.width), height: side(shape.height) }
}

/// `picture` in the middle of a black screen.
pub fn letterbox(picture: &Picture, screen: Size) -> Picture {
    let (mut boxed, Size { width, height }) = (black(screen), picture.size());
    let margin = |outer: usize, inner: usize| (outer.saturating_sub(inner) / 4 * 2) as isize;
    paste(
        &mut boxed,
        picture,
        [margin(screen.width, width), margin(screen.height, height)],
        [0..width, 0..height],
    );
    boxed
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Size = Size { width: 160, height: 96 };

    fn scene(x: f32, y: f32) -> u8 {
        (128.0 + 50.0 * (x / 9.0 + (y / 13.0).sin()).sin() + 40.0 * (y / 7.0 + x / 31.0).cos()) as u8
    }

    fn view(left: f32, top: f32) -> Plane {
        Plane::from_fn(SIZE, |x, y| scene(left + x as f32, top + y as f32))
    }

    #[test]
    fn slow_and_fast_pans_are_followed_and_a_cut_is_not() {
        for speed in [[0.3, 0.0], [-5.0, 0.0], [1.0, -2.0]] {
            let mut tracker = Tracker::default();
            let steps: Vec<_> = (0..=40)
                .map(|at| tracker.follow(&view(speed[0] * at as f32, speed[1] * at as f32)))
                .collect();
            for (axis, speed) in speed.into_iter().enumerate() {
                let moved: isize = steps[1..].iter().map(|step| step.unwrap()[axis]).sum();
                assert!((moved as f32 - 40.0 * speed).abs() <= 1.5, "{moved} at {speed}");
            }
            assert_eq!(tracker.follow(&Plane::from_fn(SIZE, |x, _| x as u8)), None);
        }
    }

    #[test]
    fn frames_laid_roughly_make_the_whole_scene() {
        let whole = Size { width: 280, height: 96 };
        let mut canvas = Canvas::new(whole);
        for (left, said) in [(120.0, 120), (80.0, 83), (40.0, 38), (0.0, 1)] {
            let mut frame = black(SIZE);
            frame.planes[0] = view(left, 0.0);
            canvas.lay(&frame, [said, 0]);
        }
        assert!(
            canvas.picture().planes[0].data == Plane::from_fn(whole, |x, y| scene(x as f32, y as f32)).data
        );
    }
}
