//! A frame as the confirmation sees it.

use multiversion::multiversion;

use crate::analysis::picture::Plane;
use crate::analysis::{Picture, Size};

/// Of the finest scale, for a picture that is wider than it is high.
const FINEST: Size = Size { width: 320, height: 192 };
/// Each scale has half the sides of the one before.
const SCALES: usize = 3;

pub struct Still {
    /// When it comes on screen and when it leaves, in seconds from the first frame.
    pub from: f64,
    pub until: f64,
    pub luma: [Plane; SCALES],
    /// At the coarsest scale.
    pub chroma: [Plane; 2],
}

impl Still {
    /// The size that both copies must be brought to, if either has this one.
    pub fn size_for(video: Size) -> Size {
        if video.width >= video.height { FINEST } else { FINEST.transposed() }
    }

    pub fn new(picture: &Picture, from: f64, until: f64) -> Still {
        let [fine, cb, cr] = &picture.planes;
        let middle = halve(fine);
        let coarse = halve(&middle);
        let chroma = [cb, cr].map(halve);
        Still { from, until, luma: [fine.clone(), middle, coarse], chroma }
    }

    /// The mean difference in grey levels.
    pub fn distance(&self, other: &Still) -> f32 {
        let (ours, theirs) = (&self.luma[1].data, &other.luma[1].data);
        total_difference(ours, theirs) as f32 / ours.len() as f32
    }

    pub fn brightness(&self) -> f32 {
        mean_distance(&self.luma[SCALES - 1], 0)
    }

    /// The mean distance from grey.
    pub fn colourfulness(&self) -> f32 {
        self.chroma.iter().map(|plane| mean_distance(plane, 128)).sum()
    }
}

fn mean_distance(plane: &Plane, level: u8) -> f32 {
    plane.data.iter().map(|pixel| u32::from(pixel.abs_diff(level))).sum::<u32>() as f32
        / plane.data.len() as f32
}

#[multiversion(targets("x86_64+avx2"))]
fn halve(plane: &Plane) -> Plane {
    let mut half = Plane::new(plane.size.halved());
    for (y, row) in half.rows_mut().enumerate() {
        let pairs =
            |y| plane.view().row(y).as_chunks().0.iter().map(|&[a, b]| u16::from(a).wrapping_add(b.into()));
        for (pixel, (above, below)) in row.iter_mut().zip(pairs(2 * y).zip(pairs(2 * y + 1))) {
            *pixel = (above.wrapping_add(below).wrapping_add(2) >> 2) as u8;
        }
    }
    half
}

#[multiversion(targets("x86_64+avx2"))]
fn total_difference(a: &[u8], b: &[u8]) -> u32 {
    a.iter().zip(b).fold(0u32, |sum, (a, b)| sum.wrapping_add(a.abs_diff(*b).into()))
}
