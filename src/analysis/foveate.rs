//! The multi-resolution half of FMOE-MR: keep what the mask marks, and smooth the rest.

use multiversion::multiversion;

use super::blur::RowBlur;
use super::mask::{CELL, FULL, Mask};
use super::picture::{Picture, Plane, PlaneRef, Size};

pub struct Foveator {
    output: Picture,
    blur: RowBlur,
    /// The mask, with one weight for each pixel across and each cell down.
    stretched: Vec<u8>,
}

impl Foveator {
    pub fn new(size: Size) -> Self {
        Foveator { output: Picture::new(size), blur: RowBlur::default(), stretched: Vec::new() }
    }

    /// `source` and `mask` must be of the size this was made for.
    pub fn apply(&mut self, source: &Picture, mask: &Mask) -> &Picture {
        let [luma, chroma @ ..] = &mut self.output.planes;
        let stride = stretch::<CELL>(mask.weights(), &mut self.stretched);
        blend_plane(source.planes[0].view(), &self.stretched, stride, CELL, &mut self.blur, luma);
        let stride = stretch::<{ CELL / 2 }>(mask.weights(), &mut self.stretched);
        for (source, target) in source.planes[1..].iter().zip(chroma) {
            blend_plane(source.view(), &self.stretched, stride, CELL / 2, &mut self.blur, target);
        }
        &self.output
    }
}

/// Interpolates each row of weights between the cells' centres, and returns the rows' length.
#[multiversion(targets("x86_64+avx2"))]
fn stretch<const N: usize>(weights: PlaneRef<'_>, stretched: &mut Vec<u8>) -> usize {
    let stride = weights.size().width * N;
    stretched.resize(stride * weights.size().height, 0);
    for (y, row) in stretched.chunks_exact_mut(stride).enumerate() {
        let cells = weights.row(y);
        row[..N / 2].fill(cells[0]);
        row[stride - N / 2..].fill(cells[cells.len() - 1]);
        for (span, ends) in row[N / 2..].as_chunks_mut::<N>().0.iter_mut().zip(cells.windows(2)) {
            for (x, weight) in span.iter_mut().enumerate() {
                *weight = mix(ends[0], ends[1], (x * FULL as usize / N) as u8);
            }
        }
    }
    stride
}

fn blend_plane(
    source: PlaneRef,
    weights: &[u8],
    stride: usize,
    cell: usize,
    blur: &mut RowBlur,
    target: &mut Plane,
) {
    let band = |index: usize| &weights[(index * stride).min(weights.len() - stride)..][..stride];
    for (y, row) in target.rows_mut().enumerate() {
        let from_centre = y.saturating_sub(cell / 2);
        let (above, below) = (band(from_centre / cell), band(from_centre / cell + 1));
        blur.blur(source, y, row);
        blend_row(row, source.row(y), above, below, (from_centre % cell * FULL as usize / cell) as u8);
    }
}

/// `from` at 0, and `to` at [`FULL`].
#[inline(always)]
fn mix(from: u8, to: u8, amount: u8) -> u8 {
    let step = i16::from(to).wrapping_sub(from.into()).wrapping_mul(amount.into());
    (step.wrapping_add(i16::from(FULL / 2)) >> FULL.ilog2()).wrapping_add(from.into()) as u8
}

#[multiversion(targets("x86_64+avx2"))]
fn blend_row(smooth: &mut [u8], sharp: &[u8], above: &[u8], below: &[u8], phase: u8) {
    for (((pixel, &sharp), &above), &below) in smooth.iter_mut().zip(sharp).zip(above).zip(below) {
        *pixel = mix(*pixel, sharp, mix(above, below, phase));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outline_is_kept_and_grain_far_from_it_is_smoothed() {
        let size = Size { width: 130, height: 34 };
        let mut picture = Picture::new(size);
        picture.planes[0] =
            Plane::from_fn(size, |x, y| if x < 20 { 20 } else { 200 + 4 * ((x + y) % 2) as u8 });
        let mut mask = Mask::new(size);
        mask.update(picture.planes[0].view(), &[]);
        let mut foveator = Foveator::new(size);
        let row = foveator.apply(&picture, &mask).planes[0].view().row(16);
        assert_eq!(row[16..24], picture.planes[0].view().row(16)[16..24]);
        assert_eq!(row[80..120], [202; 40]);
    }
}
