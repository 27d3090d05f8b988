//! Two planes compared pixel by pixel, look after look, in search of a spot where they differ.
//!
//! Coding errs all over a picture, and otherwise from one look to the next. So an error is an edit's if it
//! stands alone in a clean picture, or if it is large and keeps its sign.

use multiversion::multiversion;

use crate::analysis::picture::{PlaneRef, Size};

/// The side of the blocks for which errors and contrast are gathered.
const BLOCK: usize = 8;
/// The weight of the newest look in a pixel's running mean error.
const NEWEST: f32 = 0.3;
/// A lasting error is this much that mean, and for the rest the present error, which also shows edits that move.
const STEADY: f32 = 0.6;
/// Coding errs most near strong edges. These many grey levels of contrast halve a lone and a lasting error.
const HALVING_CONTRASTS: [f32; 2] = [155.0, 250.0];
/// How much the least error around a block tells of the coding noise there, beside the picture's mean error.
const NEARBY: f32 = 0.7;
/// A nearly empty picture has almost no mean error, but its few marks are coded no better for that.
/// So the noise at a block is at least this, plus a share of the contrast there.
const LEAST_NOISE: f32 = 0.15;
const NOISE_PER_CONTRAST: f32 = 0.005;

/// In grey levels, over 3x3 pixels: the size of a stroke in small text.
#[derive(Clone, Copy)]
pub struct Limit {
    /// A lone error may be this much, plus `gain` times the coding noise.
    pub base: f32,
    pub gain: f32,
    /// A lasting error may be this much, however rough the coding is.
    pub lasting: f32,
}

/// Follows the error between one plane of two copies.
pub struct Regions {
    limit: Limit,
    /// The running mean of each pixel's signed error.
    means: Vec<f32>,
}

impl Regions {
    pub fn new(limit: Limit) -> Self {
        Regions { limit, means: Vec::new() }
    }

    /// Where the error is furthest over its limit, from 0 to 1 across and down, if it is so anywhere.
    /// The planes must have one size, and come in the same order at every look.
    pub fn look(&mut self, a: PlaneRef, b: PlaneRef) -> Option<[f32; 2]> {
        let (size, Limit { base, gain, lasting }) = (a.size(), self.limit);
        self.means.resize(size.area(), 0.0);
        let [errors, steady] = errors(a, b, &mut self.means);
        let mean = errors.iter().sum::<f32>() / errors.len() as f32;
        let (columns, rows) = (size.width.div_ceil(BLOCK), size.height.div_ceil(BLOCK));
        let (mut worst, mut place) = (1.0, None);
        for (index, (&error, steady)) in errors.iter().zip(steady).enumerate() {
            let (x, y) = (index % columns, index / columns);
            let near = |at: usize, count: usize| at.saturating_sub(1)..(at + 2).min(count);
            let (xs, ys) = (near(x, columns), near(y, rows));
            let least = ys.flat_map(|y| &errors[y * columns..][xs.clone()]).copied().fold(error, f32::min);
            let excess = |contrast: f32| {
                let noise = (mean + NEARBY * least).max(LEAST_NOISE + contrast * NOISE_PER_CONTRAST);
                let discounts = HALVING_CONTRASTS.map(|halving| 1.0 + contrast / halving);
                let lone = error / (base + gain * noise) / discounts[0];
                lone.max((STEADY * steady + (1.0 - STEADY) * error) / lasting / discounts[1])
            };
            // Contrast only lowers it, and is costly to find.
            if excess(0.0) > worst {
                // The lesser of the two, or a logo would excuse itself.
                let excess = excess(contrast(a, x, y).min(contrast(b, x, y)));
                if excess > worst {
                    worst = excess;
                    place = Some([(x as f32 + 0.5) / columns as f32, (y as f32 + 0.5) / rows as f32]);
                }
            }
        }
        place
    }
}

/// The range of grey levels in a block and its neighbours.
fn contrast(plane: PlaneRef, x: usize, y: usize) -> f32 {
    let near = |at: usize, side: usize| at.saturating_sub(1) * BLOCK..((at + 2) * BLOCK).min(side);
    let pixels = near(y, plane.size().height).flat_map(|y| &plane.row(y)[near(x, plane.size().width)]);
    let (darkest, brightest) =
        pixels.fold((u8::MAX, 0), |(darkest, brightest), &pixel| (pixel.min(darkest), pixel.max(brightest)));
    brightest.saturating_sub(darkest).into()
}

/// Updates `means`, and gives each block's worst RMS error and its worst running mean.
#[multiversion(targets("x86_64+avx2"))]
fn errors(a: PlaneRef<'_>, b: PlaneRef<'_>, means: &mut [f32]) -> [Vec<f32>; 2] {
    let (size, lead) = (a.size(), sharpness_lead(a, b));
    let mut detail = vec![0.0; size.width];
    let squares = block_peaks(size, |y, squares| {
        fine_detail(a, b, y, squares, &mut detail);
        let outputs = squares.iter_mut().zip(&mut means[y * size.width..]);
        for ((((square, mean), detail), &a), &b) in outputs.zip(&detail).zip(a.row(y)).zip(b.row(y)) {
            let error = f32::from(a) - f32::from(b) - lead * detail;
            *square = error * error;
            // The tiny term keeps a mean from fading into subnormal numbers, which are slow.
            *mean += NEWEST * (error - *mean) + 1e-9;
        }
    });
    let steady = block_peaks(size, |y, row| row.copy_from_slice(&means[y * size.width..][..size.width]));
    [squares.into_iter().map(f32::sqrt).collect(), steady]
}

/// Each block's greatest magnitude after a 3x3 blur. `fill` is asked once for each row, in order,
/// so that little memory is needed at any size.
#[inline(always)]
fn block_peaks(size: Size, mut fill: impl FnMut(usize, &mut [f32])) -> Vec<f32> {
    let [mut line, mut above, mut here, mut below, mut peaks] =
        std::array::from_fn(|_| vec![0.0; size.width]);
    let mut blocks = Vec::new();
    for y in 0..=size.height {
        (above, here, below) = (here, below, above);
        if y < size.height {
            fill(y, &mut line);
        }
        smooth(&line, &mut below);
        if y == 0 {
            here.copy_from_slice(&below);
            continue;
        }
        for (((peak, above), here), below) in peaks.iter_mut().zip(&above).zip(&here).zip(&below) {
            *peak = peak.max((above + 2.0 * here + below).abs() / 4.0);
        }
        if y % BLOCK == 0 || y == size.height {
            blocks.extend(peaks.chunks(BLOCK).map(|peaks| peaks.iter().copied().fold(0.0, f32::max)));
            peaks.fill(0.0);
        }
    }
    blocks
}

/// How much more of their fine detail `a` has than `b`, from -1 to 1, by least squares. Scalers differ in
/// sharpness, but alike all over the picture, which an edit does not.
#[inline(always)]
fn sharpness_lead(a: PlaneRef, b: PlaneRef) -> f32 {
    /// Shares no factor with the side of a codec's block.
    const ROW_STEP: usize = 7;
    let [mut line, mut detail] = std::array::from_fn(|_| vec![0.0; a.size().width]);
    let (mut shared, mut power) = (0.0, 1.0);
    for y in (0..a.size().height).step_by(ROW_STEP) {
        fine_detail(a, b, y, &mut line, &mut detail);
        for ((detail, &a), &b) in detail.iter().zip(a.row(y)).zip(b.row(y)) {
            shared += detail * (f32::from(a) - f32::from(b));
            power += detail * detail;
        }
    }
    (shared / power).clamp(-1.0, 1.0)
}

/// What a 3x3 blur would take from row `y` of the two planes' mean.
#[inline(always)]
fn fine_detail(a: PlaneRef, b: PlaneRef, y: usize, scratch: &mut [f32], detail: &mut [f32]) {
    let means = |y| a.row(y).iter().zip(b.row(y)).map(|(&a, &b)| (f32::from(a) + f32::from(b)) / 2.0);
    let columns = means(y.saturating_sub(1)).zip(means(y)).zip(means(y + 1));
    for (blurred, ((above, here), below)) in scratch.iter_mut().zip(columns) {
        *blurred = (above + 2.0 * here + below) / 4.0;
    }
    smooth(scratch, detail);
    detail.iter_mut().zip(means(y)).for_each(|(detail, mean)| *detail = mean - *detail);
}

/// Weighs each value and its neighbours 1:2:1. The ends stay as they are.
#[inline(always)]
fn smooth(row: &[f32], smoothed: &mut [f32]) {
    smoothed.copy_from_slice(row);
    for (smoothed, near) in smoothed[1..].iter_mut().zip(row.windows(3)) {
        *smoothed = (near[0] + 2.0 * near[1] + near[2]) / 4.0;
    }
}
