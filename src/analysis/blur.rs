//! Low-pass filters.

use multiversion::multiversion;

use super::picture::{Picture, PlaneRef, Size};
use super::scale::Scaler;

/// The variance, in square pixels, of one pass of [`RowBlur`].
const PASS_VARIANCE: f64 = 1.5;

/// Blurs a plane row by row, with the kernel 1 2 2 2 1 in each direction.
#[derive(Default)]
pub struct RowBlur {
    sums: Vec<u16>,
}

impl RowBlur {
    pub fn blur(&mut self, source: PlaneRef, y: usize, row: &mut [u8]) {
        self.sums.resize(row.len() + 4, 0);
        let rows = std::array::from_fn(|offset| source.row((y + offset).saturating_sub(2)));
        blur_row(rows, &mut self.sums, row);
    }
}

#[inline(always)]
fn kernel([a, b, c, d, e]: [u16; 5]) -> u16 {
    (b.wrapping_add(c).wrapping_add(d) << 1).wrapping_add(a).wrapping_add(e)
}

#[multiversion(targets("x86_64+avx2"))]
fn blur_row(rows: [&[u8]; 5], sums: &mut [u16], row: &mut [u8]) {
    let width = row.len();
    let [a, b, c, d, e] = rows;
    let (a, b, c, d, e) = (&a[..width], &b[..width], &c[..width], &d[..width], &e[..width]);
    let inner = &mut sums[2..][..width];
    for x in 0..width {
        inner[x] = kernel([a[x].into(), b[x].into(), c[x].into(), d[x].into(), e[x].into()]);
    }
    let (left, right) = (inner[0], inner[width - 1]);
    sums[..2].fill(left);
    sums[width + 2..].fill(right);
    for (pixel, near) in row.iter_mut().zip(sums.windows(5)) {
        *pixel = (kernel([near[0], near[1], near[2], near[3], near[4]]).wrapping_add(32) >> 6) as u8;
    }
}

/// A Gaussian of any width at a small cost: scale down until sigma is a few pixels, blur, scale up.
pub struct WideBlur {
    down: Scaler,
    up: Scaler,
    spare: Picture,
    passes: usize,
    rows: RowBlur,
}

impl WideBlur {
    /// `sigma` is in pixels of the output, which has the given size.
    pub fn new(size: Size, sigma: f64) -> Self {
        /// Wide enough that scaling up shows no grid.
        const WORKING_SIGMA: f64 = 3.0;
        let small = size.fit(((size.shorter_side() as f64 * WORKING_SIGMA / sigma) as usize).max(8));
        let sigma = sigma * small.width as f64 / size.width as f64;
        WideBlur {
            down: Scaler::new(small),
            up: Scaler::new(size),
            spare: Picture::new(small),
            // Past this many, a picture of the smallest size is flat already.
            passes: ((sigma * sigma / PASS_VARIANCE).round() as usize).clamp(1, 64),
            rows: RowBlur::default(),
        }
    }

    pub fn blur(&mut self, source: [PlaneRef; 3]) -> &Picture {
        let small = self.down.scale(source);
        // Chroma has half the sigma in its own pixels, so a quarter of the variance.
        let passes = [self.passes, self.passes.div_ceil(4), self.passes.div_ceil(4)];
        for ((plane, spare), passes) in small.planes.iter_mut().zip(&mut self.spare.planes).zip(passes) {
            for _ in 0..passes {
                spare.rows_mut().enumerate().for_each(|(y, row)| self.rows.blur(plane.view(), y, row));
                std::mem::swap(plane, spare);
            }
        }
        self.up.scale(small.view())
    }
}

#[cfg(test)]
mod tests {
    use super::super::picture::Plane;
    use super::*;

    #[test]
    fn an_edge_spreads_by_the_sigma_asked_for() {
        let size = Size { width: 640, height: 360 };
        let mut edge = Picture::new(size);
        edge.planes[0] = Plane::from_fn(size, |x, _| if x < 320 { 0 } else { 200 });
        let mut blur = WideBlur::new(size, 21.0);
        let row = blur.blur(edge.view()).planes[0].view().row(180);
        // A Gaussian edge passes 16% and 84% one sigma either side of its middle.
        let width = row.iter().filter(|pixel| (32..168).contains(*pixel)).count();
        assert!((38..=46).contains(&width), "{width}");
    }
}
