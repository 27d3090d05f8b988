//! Two planes compared region by region.

use multiversion::multiversion;

use crate::analysis::Size;
use crate::analysis::picture::Plane;

/// The region in which two planes differ most.
#[derive(Clone, Copy, Debug, Default)]
pub struct Worst {
    pub score: f32,
    /// Its centre, from 0 to 1 across and down.
    pub place: [f32; 2],
}

impl Worst {
    fn among(scores: impl Iterator<Item = f32>, plane: Size, side: usize) -> Worst {
        let (index, score) =
            scores.enumerate().fold((0, 0.0), |worst, next| if next.1 > worst.1 { next } else { worst });
        let (columns, rows) = (plane.width / side, plane.height / side);
        let centre = |at: usize, count: usize| (at as f32 + 0.5) / count as f32;
        Worst { score, place: [centre(index % columns, columns), centre(index / columns, rows)] }
    }
}

/// Finds what was added or taken away. Coding leaves its errors where there is texture, so each
/// region's error is divided by what its texture would excuse. Also returns the same score for the
/// plane as a whole, which tells how rough the coding is.
pub fn errors(a: &Plane, b: &Plane) -> (Worst, f32) {
    const SIDE: usize = 4;
    /// What is excused: these grey levels, and this share of the steps between pixels.
    const FLAT: f32 = 3.0;
    const TEXTURE: f32 = 0.1;
    let strengths =
        |values: &[i16]| products::<SIDE>(values, values, a.size.width).into_iter().map(f32::sqrt);
    // The lesser texture, or a logo would excuse itself.
    let textures = strengths(&steepness(a)).zip(strengths(&steepness(b))).map(|(a, b)| a.min(b));
    let (mut sum, mut weights) = (0.0, f32::EPSILON);
    let scores = strengths(&differences(&a.data, &b.data)).zip(textures).map(|(error, texture)| {
        let score = error / (FLAT + TEXTURE * texture);
        (sum, weights) = (sum + score * texture, weights + texture);
        score
    });
    (Worst::among(scores, a.size, SIDE), sum / weights)
}

/// Finds what was replaced, such as one word by another: strong edges in both that are not the same
/// edges. Blur and coding weaken edges, but leave them in place. The score nears 1 if none agree.
pub fn clashes(a: &Plane, b: &Plane) -> Worst {
    const SIDE: usize = 8;
    /// Steps between pixels of this many grey levels count half.
    const FAINT: f32 = 16.0;
    let width = a.size.width;
    let along = |step: usize| {
        let [ours, theirs] = [a, b].map(|plane| {
            let mut slopes = differences(&plane.data, &plane.data[step..]);
            slopes.resize(plane.data.len(), 0);
            if step == 1 {
                // A row's last pixel is no neighbour of the next row's first.
                slopes.iter_mut().skip(width - 1).step_by(width).for_each(|slope| *slope = 0);
            }
            slopes
        });
        let [aa, bb, ab] = [(&ours, &ours), (&theirs, &theirs), (&ours, &theirs)]
            .map(|(x, y)| products::<SIDE>(x, y, width));
        let regions = aa.iter().zip(&bb).zip(&ab);
        let scores =
            regions.map(|((aa, bb), ab)| ((aa * bb).sqrt() - ab) / ((aa + bb) / 2.0 + FAINT * FAINT));
        Worst::among(scores, a.size, SIDE)
    };
    let (across, down) = (along(1), along(width));
    if across.score > down.score { across } else { down }
}

#[multiversion(targets("x86_64+avx2"))]
fn differences(a: &[u8], b: &[u8]) -> Vec<i16> {
    a.iter().zip(b).map(|(&a, &b)| i16::from(a).wrapping_sub(b.into())).collect()
}

/// Each pixel's largest step to one beside, above or below it.
#[multiversion(targets("x86_64+avx2"))]
fn steepness(plane: &Plane) -> Vec<i16> {
    let mut steps = vec![0; plane.data.len()];
    for (y, steps) in steps.chunks_exact_mut(plane.size.width).enumerate() {
        let [above, row, below] = [y.saturating_sub(1), y, y + 1].map(|y| plane.view().row(y));
        for (at, neighbours) in [(0, above), (0, below), (0, &row[1..]), (1, row)] {
            for ((step, pixel), neighbour) in steps[at..].iter_mut().zip(&row[at..]).zip(neighbours) {
                *step = i16::from(pixel.abs_diff(*neighbour)).max(*step);
            }
        }
    }
    steps
}

/// The mean product of `a` and `b` in each region.
fn products<const SIDE: usize>(a: &[i16], b: &[i16], width: usize) -> Vec<f32> {
    let (mut means, mut columns) = (Vec::with_capacity(a.len() / (SIDE * SIDE)), vec![0; width]);
    for (a, b) in a.chunks_exact(SIDE * width).zip(b.chunks_exact(SIDE * width)) {
        column_products(a, b, &mut columns);
        let regions = columns.as_chunks::<SIDE>().0.iter();
        means.extend(regions.map(|sums| sums.iter().sum::<i32>() as f32 / (SIDE * SIDE) as f32));
    }
    means
}

#[multiversion(targets("x86_64+avx2"))]
fn column_products(a: &[i16], b: &[i16], sums: &mut [i32]) {
    sums.fill(0);
    for (a, b) in a.chunks_exact(sums.len()).zip(b.chunks_exact(sums.len())) {
        for ((sum, &a), &b) in sums.iter_mut().zip(a).zip(b) {
            *sum = sum.wrapping_add(i32::from(a).wrapping_mul(b.into()));
        }
    }
}
