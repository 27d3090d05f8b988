//! Texture as people see it, after Tamura, Mori and Yamawaki (1978).

use std::f32::consts::PI;

use super::picture::{Plane, Size};

/// Coarseness tries neighbourhoods from 1 pixel across up to this power of two.
const SCALES: usize = 4;
const DIRECTIONS: usize = 16;
/// A weaker gradient has no direction to speak of.
const WEAKEST_EDGE: i32 = 12;

/// The deviation of the grey levels, over the fourth root of their kurtosis.
pub fn contrast(plane: &Plane) -> f32 {
    let mut counts = [0u32; 256];
    plane.data.iter().for_each(|&pixel| counts[usize::from(pixel)] += 1);
    let moment = |about: f32, power| {
        let terms = counts
            .iter()
            .enumerate()
            .map(|(level, &count)| count as f32 * (level as f32 - about).powi(power));
        terms.sum::<f32>() / plane.data.len() as f32
    };
    let mean = moment(0.0, 1);
    moment(mean, 2) / moment(mean, 4).powf(0.25).max(1e-3)
}

/// The mean, over the picture, of the size at which neighbouring squares differ most.
pub fn coarseness(plane: &Plane) -> f32 {
    let Size { width, height } = plane.size;
    let (margin, stride) = (1 << SCALES, width + 1);
    let mut sums = vec![0i32; stride * (height + 1)];
    for y in 0..height {
        let mut so_far = 0;
        for (x, &pixel) in plane.view().row(y).iter().enumerate() {
            so_far += i32::from(pixel);
            sums[(y + 1) * stride + x + 1] = sums[y * stride + x + 1] + so_far;
        }
    }
    let square = |x: usize, y: usize, side: usize| {
        let (top, bottom) = (y * stride + x, (y + side) * stride + x);
        sums[bottom + side] - sums[bottom] - sums[top + side] + sums[top]
    };
    let best_side = |(x, y): (usize, usize)| {
        let step = |scale: usize| {
            let side = 1 << scale;
            let across = square(x, y - side / 2, side) - square(x - side, y - side / 2, side);
            let down = square(x - side / 2, y, side) - square(x - side / 2, y - side, side);
            across.abs().max(down.abs()) << (2 * (SCALES - scale))
        };
        1u32 << (0..=SCALES).max_by_key(|&scale| step(scale)).unwrap_or(0)
    };
    // Every third point says as much as all of them, and falls in step with no power of two.
    let inside = |len: usize| (margin..len.saturating_sub(margin)).step_by(3);
    let points = inside(height).flat_map(|y| inside(width).map(move |x| (x, y)));
    points.map(best_side).sum::<u32>() as f32 / (inside(width).len() * inside(height).len()).max(1) as f32
}

/// 1 if all edges run one way, and near 0 if they run every way.
pub fn directionality(plane: &Plane) -> f32 {
    let (view, mut counts) = (plane.view(), [0u32; DIRECTIONS]);
    for y in (2..plane.size.height).step_by(2) {
        let rows = [y - 2, y - 1, y].map(|y| view.row(y));
        for x in (2..plane.size.width).step_by(2) {
            let across: i32 = rows.iter().map(|row| i32::from(row[x]) - i32::from(row[x - 2])).sum();
            let down: i32 = (x - 2..=x).map(|x| i32::from(rows[2][x]) - i32::from(rows[0][x])).sum();
            if across.abs() + down.abs() >= 2 * WEAKEST_EDGE {
                let turn = (down as f32).atan2(across as f32) / PI + 1.0;
                counts[(turn * DIRECTIONS as f32).round() as usize % DIRECTIONS] += 1;
            }
        }
    }
    let (peak, edges) =
        ((0..DIRECTIONS).max_by_key(|&bin| counts[bin]).unwrap_or(0), counts.iter().sum::<u32>());
    let apart = |bin: usize| bin.abs_diff(peak).min(DIRECTIONS - bin.abs_diff(peak)).pow(2) as f32;
    let scatter: f32 = (0..DIRECTIONS).map(|bin| apart(bin) * counts[bin] as f32).sum();
    let even_scatter = (0..DIRECTIONS).map(apart).sum::<f32>() / DIRECTIONS as f32;
    if edges == 0 { 0.0 } else { 1.0 - scatter / edges as f32 / even_scatter }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plane(pixel: impl Fn(usize, usize) -> u8) -> Plane {
        Plane::from_fn(Size { width: 160, height: 96 }, pixel)
    }

    fn checks(side: usize, step: u8) -> Plane {
        plane(|x, y| 100 + step * ((x / side + y / side) % 2) as u8)
    }

    #[test]
    fn two_grey_levels_have_half_their_distance_as_contrast() {
        assert!((contrast(&checks(8, 60)) - 30.0).abs() < 0.01);
        assert_eq!(contrast(&checks(8, 0)), 0.0);
    }

    #[test]
    fn larger_checks_are_coarser() {
        assert!([1, 4, 16].map(|side| coarseness(&checks(side, 60))).is_sorted_by(|a, b| a * 1.5 < *b));
    }

    #[test]
    fn stripes_have_a_direction_and_rings_have_none() {
        assert!(directionality(&plane(|x, y| 100 + 60 * ((x + y) / 5 % 2) as u8)) > 0.95);
        let rings =
            plane(|x, y| (128.0 + 60.0 * ((x as f32 - 80.0).hypot(y as f32 - 48.0) / 2.0).sin()) as u8);
        assert!(directionality(&rings) < 0.35);
    }
}
