//! What a frame looks like and how it differs from the one before, as a few numbers.

use super::picture::{Picture, Plane, Size};
use super::tamura;

/// Frames of any shape are measured at this size, so that a model suits them all.
pub const SIZE: Size = Size { width: 160, height: 96 };
pub const NAMES: [&str; 21] = [
    "pixel difference",
    "histogram difference",
    "motion centroid x",
    "motion centroid y",
    "motion intensity",
    "illumination change",
    "illumination histogram change",
    "contrast",
    "coarseness",
    "directionality",
    "brightness",
    "blueness",
    "redness",
    "saturation",
    "motion spread",
    "top brightness",
    "top blueness",
    "top redness",
    "bottom brightness",
    "bottom blueness",
    "bottom redness",
];
/// A pixel that changes by no more than this is noise, and not motion.
const NOISE: u8 = 6;
const BINS: usize = 64;
/// The first and the last of this many hold the captions, the score, the stands and the desk.
const STRIPS: usize = 6;

/// In the order of [`NAMES`].
pub type Features = [f32; NAMES.len()];

/// `before` is the luma of the frame before. Both have [`SIZE`].
pub fn measure(picture: &Picture, before: &Plane) -> Features {
    let [luma, blue, red] = &picture.planes;
    let (now, then) = (histogram(luma), histogram(before));
    let moved: f32 = now.iter().zip(&then).map(|(a, b)| (a - b).abs()).sum();
    // How far the histogram slid: the area between the two cumulative ones.
    let slid = now
        .iter()
        .zip(&then)
        .scan(0.0, |ahead: &mut f32, (a, b)| Some(std::mem::replace(ahead, *ahead + a - b).abs()));
    let (motion, brightness) = (Motion::between(before, luma), mean(&luma.data));
    let tint: u32 = blue
        .data
        .iter()
        .zip(&red.data)
        .map(|(b, r)| u32::from(b.abs_diff(128)) + u32::from(r.abs_diff(128)))
        .sum();
    let top = |plane: &Plane| mean(&plane.data[..plane.data.len() / STRIPS]);
    let bottom = |plane: &Plane| mean(&plane.data[plane.data.len() / STRIPS * (STRIPS - 1)..]);
    // Amounts of change span decades, and are nearer to Gaussian as logarithms. Each offset is about
    // what coding noise gives.
    [
        (motion.difference + 0.3).ln(),
        (moved + 0.01).ln(),
        motion.centroid[0],
        motion.centroid[1],
        motion.intensity.ln_1p(),
        ((brightness - mean(&before.data)).abs() + 0.05).ln(),
        (slid.sum::<f32>() + 0.02).ln(),
        tamura::contrast(luma),
        tamura::coarseness(luma),
        tamura::directionality(luma),
        brightness,
        mean(&blue.data),
        mean(&red.data),
        (tint as f32 / blue.data.len() as f32).ln_1p(),
        motion.spread,
        top(luma),
        top(blue),
        top(red),
        bottom(luma),
        bottom(blue),
        bottom(red),
    ]
}

fn mean(pixels: &[u8]) -> f32 {
    pixels.iter().map(|&pixel| u32::from(pixel)).sum::<u32>() as f32 / pixels.len() as f32
}

/// It sums to 1.
fn histogram(plane: &Plane) -> [f32; BINS] {
    let mut counts = [0u32; BINS];
    plane.data.iter().for_each(|&pixel| counts[usize::from(pixel) * BINS / 256] += 1);
    counts.map(|count| count as f32 / plane.data.len() as f32)
}

/// Moments of the difference image.
struct Motion {
    difference: f32,
    /// From -0.5 to 0.5 across and down, and the mean distance from there.
    centroid: [f32; 2],
    spread: f32,
    /// The mean change of the pixels that move.
    intensity: f32,
}

impl Motion {
    fn between(before: &Plane, after: &Plane) -> Motion {
        let Size { width, height } = after.size;
        let (mut columns, mut rows, mut total, mut moving) = (vec![0u32; width], vec![0u32; height], 0, 0);
        for (y, row) in rows.iter_mut().enumerate() {
            for ((a, b), column) in before.view().row(y).iter().zip(after.view().row(y)).zip(&mut columns) {
                let change = a.abs_diff(*b);
                let motion = u32::from(change.saturating_sub(NOISE));
                (*column, *row) = (*column + motion, *row + motion);
                (total, moving) = (total + u32::from(change), moving + u32::from(motion > 0));
            }
        }
        let mass = rows.iter().sum::<u32>() as f32;
        // A few stray pixels should not throw the centroid to their corner.
        let steadied = mass + width as f32;
        let moments = |sums: &[u32]| {
            let weighted = || {
                sums.iter()
                    .enumerate()
                    .map(|(at, &sum)| ((at as f32 + 0.5) / sums.len() as f32 - 0.5, sum as f32))
            };
            let centre = weighted().map(|(place, sum)| place * sum).sum::<f32>() / steadied;
            (centre, weighted().map(|(place, sum)| (place - centre).abs() * sum).sum::<f32>() / steadied)
        };
        let ((x, across), (y, down)) = (moments(&columns), moments(&rows));
        Motion {
            difference: total as f32 / after.size.area() as f32,
            centroid: [x, y],
            spread: across + down,
            intensity: mass / moving.max(1) as f32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feature(name: &str, before: impl Fn(usize, usize) -> u8, after: impl Fn(usize, usize) -> u8) -> f32 {
        let mut picture = Picture::new(SIZE);
        picture.planes[0] = Plane::from_fn(SIZE, after);
        let features = measure(&picture, &Plane::from_fn(SIZE, before));
        assert!(features.iter().all(|feature| feature.is_finite()), "{features:?}");
        features[NAMES.iter().position(|known| *known == name).unwrap()]
    }

    #[test]
    fn the_centroid_finds_what_moves() {
        let (grey, corner) = (|_, _| 100, |x, y| if x >= 120 && y < 24 { 200 } else { 100 });
        assert!((feature("motion centroid x", grey, corner) - 0.375).abs() < 0.01);
        assert!((feature("motion centroid y", grey, corner) + 0.375).abs() < 0.01);
        assert_eq!(feature("motion intensity", grey, grey), 0.0);
    }

    #[test]
    fn a_change_of_light_differs_from_a_move() {
        let stripes = |shift: usize, light: u8| move |x: usize, _| light + 40 * ((x + shift) / 8 % 2) as u8;
        for name in ["illumination change", "illumination histogram change", "histogram difference"] {
            assert!(
                feature(name, stripes(0, 50), stripes(0, 70))
                    > feature(name, stripes(0, 50), stripes(8, 50)) + 3.0
            );
        }
    }
}
