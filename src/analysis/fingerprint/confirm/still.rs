//! A frame as the confirmation sees it.

use multiversion::multiversion;

use crate::analysis::picture::{Picture, Plane, Size};

pub struct Still {
    /// When it comes on screen and when it leaves, in seconds from the first frame.
    pub from: f64,
    pub until: f64,
    pub picture: Picture,
}

impl Still {
    /// The size that two copies are brought to: that of the smaller, but at least a third of that of the larger.
    /// Text that a far smaller copy cannot show then counts as a difference, instead of going unseen.
    pub fn size_for(a: Size, b: Size) -> Size {
        let side = |a: usize, b: usize| a.min(b).max(a.max(b) / 6 * 2);
        Size { width: side(a.width, b.width), height: side(a.height, b.height) }
    }

    /// The RMS difference in grey levels. Every other row is enough to meet any character.
    pub fn distance(&self, other: &Still) -> f32 {
        let ([ours, ..], [theirs, ..]) = (self.picture.view(), other.picture.view());
        let rows = (0..ours.size().height).step_by(2);
        let total: u64 = rows.map(|y| u64::from(squared_error(ours.row(y), theirs.row(y)))).sum();
        (2.0 * total as f32 / ours.size().area() as f32).sqrt()
    }

    /// The picture at an eighth of its sides, where coding noise has averaged out.
    pub fn coarse(&self) -> Picture {
        Picture { planes: self.picture.planes.each_ref().map(|plane| halve(&halve(&halve(plane)))) }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn halve(plane: &Plane) -> Plane {
    let mut half = Plane::new(plane.size.halved());
    for (y, row) in half.rows_mut().enumerate() {
        let [above, below] = [2 * y, 2 * y + 1].map(|y| plane.view().row(y));
        // A last column with no partner stands alone.
        row.fill(above[above.len() - 1].midpoint(below[below.len() - 1]));
        let sum = |&[a, b]: &[u8; 2]| u16::from(a).wrapping_add(b.into());
        for (pixel, (above, below)) in row.iter_mut().zip(above.as_chunks().0.iter().zip(below.as_chunks().0))
        {
            *pixel = (sum(above).wrapping_add(sum(below)).wrapping_add(2) >> 2) as u8;
        }
    }
    half
}

#[multiversion(targets("x86_64+avx2"))]
fn squared_error(a: &[u8], b: &[u8]) -> u32 {
    let differences = a.iter().zip(b).map(|(a, b)| u32::from(a.abs_diff(*b)));
    differences.fold(0, |sum, difference| sum.wrapping_add(difference.wrapping_mul(difference)))
}
