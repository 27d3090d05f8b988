//! A frame reduced to a few kilobytes, which is all that shots and key frames are judged by.

use multiversion::multiversion;

use super::blur::RowBlur;
use super::picture::{Picture, Plane, PlaneRef, Size};

/// Whatever the picture's shape.
pub const SIZE: Size = Size { width: 64, height: 40 };
const FINE: Size = Size { width: 2 * SIZE.width, height: 2 * SIZE.height };
const CHROMA: Size = Size { width: SIZE.width / 2, height: SIZE.height / 2 };
/// The mean deviation from grey that every `relief` is brought to.
const RELIEF: f32 = 16.0;
/// Less texture than this is noise, and is not amplified further.
const FAINTEST: f32 = 1.5;

#[derive(Clone)]
pub struct Glimpse {
    pub luma: Plane,
    pub chroma: [Plane; 2],
    /// Each pixel against those around it, at a fixed contrast: the picture without its lighting.
    pub relief: Plane,
    /// The mean square step between pixels at twice the size, across and down.
    pub detail: [f32; 2],
    /// The same at the picture's own size, which shows a blur that the glimpse is too small for.
    pub sharpness: f32,
    /// The standard deviation of `luma`.
    pub contrast: f32,
    pub palette: Palette,
}

impl Glimpse {
    pub fn of(picture: &Picture) -> Glimpse {
        let [luma, cb, cr] = picture.view();
        let (fine, sharpness) = (shrink(luma, FINE), sharpness(luma));
        let (luma, chroma) = (shrink(fine.view(), SIZE), [shrink(cb, CHROMA), shrink(cr, CHROMA)]);
        let mean = |of: fn(u32) -> u32| {
            luma.data.iter().map(|&pixel| of(pixel.into())).sum::<u32>() as f32 / SIZE.area() as f32
        };
        let variance = mean(|pixel| pixel * pixel) - mean(|pixel| pixel).powi(2);
        Glimpse {
            relief: relief(&luma),
            detail: [1, FINE.width].map(|step| mean_square(&fine.data, &fine.data[step..])),
            sharpness,
            contrast: variance.max(0.0).sqrt(),
            palette: Palette::of(&luma, &chroma),
            luma,
            chroma,
        }
    }

    /// Luma, and then chroma.
    pub fn pixels(&self) -> impl Iterator<Item = u8> {
        self.luma.data.iter().chain(&self.chroma[0].data).chain(&self.chroma[1].data).copied()
    }

    /// The mean difference between pixels in the same place, in luma and chroma together.
    pub fn distance(&self, other: &Glimpse) -> f32 {
        mean_difference(&self.luma.data, &other.luma.data) + self.chroma_distance(other)
    }

    pub fn chroma_distance(&self, other: &Glimpse) -> f32 {
        self.chroma.iter().zip(&other.chroma).map(|(a, b)| mean_difference(&a.data, &b.data)).sum()
    }

    /// Whether it is all of one shade, as in the middle of a fade.
    pub fn is_blank(&self) -> bool {
        self.contrast < 3.0
    }
}

/// How much of the picture has each level of Y, of Cb and of Cr, in each of its quarters. Motion
/// changes it little.
#[derive(Clone)]
pub struct Palette([[u16; Palette::LEVELS]; 12]);

impl Palette {
    const LEVELS: usize = 32;

    fn of(luma: &Plane, [cb, cr]: &[Plane; 2]) -> Palette {
        let mut counts = [[0u16; Palette::LEVELS]; 12];
        for (y, x) in (0..CHROMA.height).flat_map(|y| (0..CHROMA.width).map(move |x| (y, x))) {
            let quarter = 2 * (2 * y / CHROMA.height) + 2 * x / CHROMA.width;
            // Nearly all real colours are in the middle half of chroma's range.
            let chroma = |plane: &Plane| plane.data[y * CHROMA.width + x].clamp(64, 191).wrapping_sub(64) * 2;
            for (channel, value) in
                [luma.data[2 * (y * SIZE.width + x)], chroma(cb), chroma(cr)].into_iter().enumerate()
            {
                counts[3 * quarter + channel][usize::from(value) * Palette::LEVELS / 256] += 1;
            }
        }
        for counts in &mut counts {
            (1..Palette::LEVELS).for_each(|level| counts[level] += counts[level - 1]);
        }
        Palette(counts)
    }

    /// The earth mover's distance, in about the unit of [`Glimpse::distance`].
    pub fn distance(&self, other: &Palette) -> f32 {
        let pairs = self.0.as_flattened().iter().zip(other.0.as_flattened());
        let moved: u32 = pairs.map(|(a, b)| u32::from(a.abs_diff(*b))).sum();
        moved as f32 * (256 / Palette::LEVELS) as f32 / CHROMA.area() as f32
    }
}

/// Each pixel is the mean of those that it covers.
#[multiversion(targets("x86_64+avx2"))]
pub fn shrink(source: PlaneRef<'_>, size: Size) -> Plane {
    /// More rows than this would overflow the sums, and add nothing.
    const MOST_ROWS: usize = 256;
    let span =
        |at: usize, to: usize, from: usize| at * from / to..((at + 1) * from / to).max(at * from / to + 1);
    let from = source.size();
    let spans: Vec<_> = (0..size.width).map(|x| span(x, size.width, from.width)).collect();
    let shares: Vec<_> = spans.iter().map(|span| 1.0 / span.len() as f32).collect();
    let (mut target, mut columns, mut totals) =
        (Plane::new(size), vec![0u16; from.width], vec![0u32; from.width + 1]);
    for (y, row) in target.rows_mut().enumerate() {
        let rows = span(y, size.height, from.height).take(MOST_ROWS);
        let share = 1.0 / rows.len() as f32;
        columns.fill(0);
        for y in rows {
            for (sum, &pixel) in columns.iter_mut().zip(source.row(y)) {
                *sum = sum.wrapping_add(pixel.into());
            }
        }
        let mut total = 0u32;
        for (slot, &column) in totals[1..].iter_mut().zip(&columns) {
            total = total.wrapping_add(column.into());
            *slot = total;
        }
        for ((pixel, span), across) in row.iter_mut().zip(&spans).zip(&shares) {
            *pixel = (totals[span.end].wrapping_sub(totals[span.start]) as f32 * across * share + 0.5) as u8;
        }
    }
    target
}

fn sharpness(luma: PlaneRef) -> f32 {
    let rows = (0..luma.size().height).step_by(8);
    let steps = |y| mean_square(luma.row(y), &luma.row(y)[1..]) + mean_square(luma.row(y), luma.row(y + 1));
    rows.clone().map(steps).sum::<f32>() / rows.len() as f32
}

fn relief(luma: &Plane) -> Plane {
    let (mut near, mut far, mut blur) = (luma.clone(), luma.clone(), RowBlur::default());
    for _ in 0..3 {
        near.rows_mut().enumerate().for_each(|(y, row)| blur.blur(far.view(), y, row));
        std::mem::swap(&mut near, &mut far);
    }
    let gain = (256.0 * RELIEF / mean_difference(&luma.data, &far.data).max(FAINTEST)) as i32;
    for ((relief, &pixel), &around) in near.data.iter_mut().zip(&luma.data).zip(&far.data) {
        let step = i32::from(pixel).wrapping_sub(around.into()).wrapping_mul(gain) >> 8;
        *relief = step.wrapping_add(128).clamp(0, 255) as u8;
    }
    near
}

#[multiversion(targets("x86_64+avx2"))]
pub fn mean_difference(a: &[u8], b: &[u8]) -> f32 {
    a.iter().zip(b).fold(0u32, |sum, (a, b)| sum.wrapping_add(a.abs_diff(*b).into())) as f32 / b.len() as f32
}

#[multiversion(targets("x86_64+avx2"))]
fn mean_square(a: &[u8], b: &[u8]) -> f32 {
    let square = |a: u8, b: u8| u32::from(u16::from(a.abs_diff(b)).wrapping_pow(2));
    a.iter().zip(b).fold(0u32, |sum, (a, b)| sum.wrapping_add(square(*a, *b))) as f32 / b.len() as f32
}
