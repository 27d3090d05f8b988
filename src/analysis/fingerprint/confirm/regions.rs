//! Two planes compared pixel by pixel, in search of the spot where they differ most.

use multiversion::multiversion;

use crate::analysis::PlaneRef;

/// The side of the blocks for which errors and contrast are gathered.
const BLOCK: usize = 8;
/// Coding errs most near strong edges, so an error counts half amid this many grey levels of contrast.
const HALVING_CONTRAST: f32 = 140.0;

/// RMS errors over 3x3 pixels, the size of a stroke in small text, in grey levels and discounted for contrast.
pub struct Errors {
    pub worst: f32,
    /// Where that is, from 0 to 1 across and down.
    pub place: [f32; 2],
    /// The mean of each block's worst, where there is something to see. It tells how rough the coding is.
    pub typical: f32,
}

#[derive(Clone, Copy)]
struct Block {
    squared_error: f32,
    /// Of each plane.
    darkest: [u8; 2],
    brightest: [u8; 2],
}

/// The lesser of the two planes' contrasts, or a logo would excuse itself.
fn contrast(blocks: impl Iterator<Item = Block> + Clone) -> f32 {
    let of = |plane: usize| {
        let brightest = blocks.clone().map(|block| block.brightest[plane]).fold(0, u8::max);
        brightest - blocks.clone().map(|block| block.darkest[plane]).fold(brightest, u8::min)
    };
    of(0).min(of(1)).into()
}

/// The planes must have one size.
pub fn errors(a: PlaneRef, b: PlaneRef) -> Errors {
    let (blocks, size) = (&blocks(a, b), a.size());
    let (columns, rows) = (size.width.div_ceil(BLOCK), size.height.div_ceil(BLOCK));
    let near = |at: usize, count: usize| at.saturating_sub(1)..(at + 2).min(count);
    let (mut worst, mut place, mut sum, mut weights) = (0.0, [0.0; 2], 0.0, 1.0);
    for (index, block) in blocks.iter().enumerate().filter(|(_, block)| block.squared_error > 0.0) {
        let (x, y) = (index % columns, index / columns);
        let around = near(y, rows).flat_map(|y| blocks[y * columns..][near(x, columns)].iter().copied());
        let error = block.squared_error.sqrt() / (1.0 + contrast(around) / HALVING_CONTRAST);
        let weight = contrast([*block].into_iter());
        (sum, weights) = (sum + error * weight, weights + weight);
        if error > worst {
            (worst, place) = (error, [(x as f32 + 0.5) / columns as f32, (y as f32 + 0.5) / rows as f32]);
        }
    }
    Errors { worst, place, typical: sum / weights }
}

/// Goes row by row, so that it needs little memory at any size.
#[multiversion(targets("x86_64+avx2"))]
fn blocks(a: PlaneRef<'_>, b: PlaneRef<'_>) -> Vec<Block> {
    let (size, lead) = (a.size(), sharpness_lead(a, b));
    let [mut line, mut detail, mut above, mut here, mut below, mut worst] =
        std::array::from_fn(|_| vec![0.0; size.width]);
    let mut squares_of = |y: usize, squares: &mut [f32]| {
        fine_detail(a, b, y, &mut line, &mut detail);
        for (((square, detail), &a), &b) in line.iter_mut().zip(&detail).zip(a.row(y)).zip(b.row(y)) {
            let error = f32::from(a) - f32::from(b) - lead * detail;
            *square = error * error;
        }
        smooth(&line, squares);
    };
    squares_of(0, &mut here);
    squares_of(0, &mut below);
    let mut blocks = Vec::new();
    for top in (0..size.height).step_by(BLOCK) {
        let (mut darkest, mut brightest) =
            ([a, b].map(|plane| plane.row(top).to_vec()), [a, b].map(|plane| plane.row(top).to_vec()));
        worst.fill(0.0);
        for y in top..size.height.min(top + BLOCK) {
            (above, here, below) = (here, below, above);
            squares_of(y + 1, &mut below);
            for (((worst, above), here), below) in worst.iter_mut().zip(&above).zip(&here).zip(&below) {
                *worst = worst.max((above + 2.0 * here + below) / 4.0);
            }
            for ((plane, darkest), brightest) in [a, b].iter().zip(&mut darkest).zip(&mut brightest) {
                for ((&pixel, darkest), brightest) in plane.row(y).iter().zip(darkest).zip(brightest) {
                    (*darkest, *brightest) = (pixel.min(*darkest), pixel.max(*brightest));
                }
            }
        }
        blocks.extend(worst.chunks(BLOCK).enumerate().map(|(x, worst)| {
            let extreme = |row: &[u8], start, pick: fn(u8, u8) -> u8| {
                row[x * BLOCK..][..worst.len()].iter().copied().fold(start, pick)
            };
            Block {
                squared_error: worst.iter().copied().fold(0.0, f32::max),
                darkest: darkest.each_ref().map(|row| extreme(row, u8::MAX, u8::min)),
                brightest: brightest.each_ref().map(|row| extreme(row, 0, u8::max)),
            }
        }));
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
