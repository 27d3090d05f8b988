//! The IBR of one frame: the low DCT terms of its three planes, and how much lies above them.

use std::f32::consts::PI;
use std::sync::LazyLock;

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use crate::analysis::picture::{Picture, Plane, Size};

const SIDE: usize = 128;
pub const SIZE: Size = Size { width: SIDE, height: SIDE };
/// How many terms are kept along each side.
pub const LUMA_TERMS: usize = 9;
const CHROMA_TERMS: usize = 3;
/// Terms are kept in this fraction of a grey level.
const STEPS: f32 = 16.0;

static LUMA_WAVES: LazyLock<[[f32; SIDE]; LUMA_TERMS]> = LazyLock::new(waves);
static CHROMA_WAVES: LazyLock<[[f32; SIDE / 2]; CHROMA_TERMS]> = LazyLock::new(waves);

/// The terms are so scaled that the first is the plane's mean, and that the squares of all sum to
/// its mean square.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FrameIbr {
    luma: [[i16; LUMA_TERMS]; LUMA_TERMS],
    /// Luma's other terms, summed as a root of squares.
    high: i16,
    chroma: [[[i16; CHROMA_TERMS]; CHROMA_TERMS]; 2],
}

impl FrameIbr {
    /// `picture` must be of [`SIZE`].
    pub fn of(picture: &Picture) -> FrameIbr {
        let [y, cb, cr] = &picture.planes;
        let luma = low_terms(y, &LUMA_WAVES);
        let whole =
            y.data.iter().map(|&pixel| u32::from(pixel).pow(2)).sum::<u32>() as f32 / SIZE.area() as f32;
        let low: f32 = luma.as_flattened().iter().map(|term| term * term).sum();
        let fixed = |term: f32| (term * STEPS).round() as i16;
        FrameIbr {
            luma: luma.map(|row| row.map(fixed)),
            high: fixed((whole - low).max(0.0).sqrt()),
            chroma: [cb, cr].map(|plane| low_terms(plane, &CHROMA_WAVES).map(|row| row.map(fixed))),
        }
    }

    /// Row by row, in grey levels.
    pub fn luma(&self) -> impl Iterator<Item = f32> {
        self.luma.as_flattened().iter().map(|&term| f32::from(term) / STEPS)
    }

    /// About the root mean square difference between the two frames, blurred, in grey levels.
    pub fn distance(&self, other: &FrameIbr) -> f32 {
        let steps = self.terms().zip(other.terms()).map(|(&a, &b)| f32::from(a) - f32::from(b));
        steps.map(|step| step * step).sum::<f32>().sqrt() / STEPS
    }

    fn terms(&self) -> impl Iterator<Item = &i16> {
        self.luma.as_flattened().iter().chain([&self.high]).chain(self.chroma.as_flattened().as_flattened())
    }
}

fn waves<const LEN: usize, const TERMS: usize>() -> [[f32; LEN]; TERMS] {
    std::array::from_fn(|term| {
        let gain = if term == 0 { 1.0 } else { 2f32.sqrt() } / LEN as f32;
        std::array::from_fn(|at| gain * (PI * term as f32 * (at as f32 + 0.5) / LEN as f32).cos())
    })
}

/// So few terms are cheaper to sum directly than to pick from a fast transform.
fn low_terms<const LEN: usize, const TERMS: usize>(
    plane: &Plane,
    waves: &[[f32; LEN]; TERMS],
) -> [[f32; TERMS]; TERMS] {
    waves.each_ref().map(|down| {
        let mut columns = [0.0; LEN];
        weigh_rows(&plane.data, down, &mut columns);
        waves
            .each_ref()
            .map(|across| columns.iter().zip(across).map(|(column, weight)| column * weight).sum())
    })
}

#[multiversion(targets("x86_64+avx2"))]
fn weigh_rows(pixels: &[u8], weights: &[f32], sums: &mut [f32]) {
    for (row, weight) in pixels.chunks_exact(sums.len()).zip(weights) {
        for (sum, &pixel) in sums.iter_mut().zip(row) {
            *sum += f32::from(pixel) * weight;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ripple(cycles: f32) -> FrameIbr {
        let mut picture = Picture::new(SIZE);
        let level = |x: usize| 120.0 + 40.0 * (PI * cycles * (x as f32 + 0.5) / SIDE as f32).cos();
        picture.planes[0] = Plane::from_fn(SIZE, |x, _| level(x).round() as u8);
        FrameIbr::of(&picture)
    }

    #[test]
    fn a_slow_ripple_is_one_low_term_and_a_fast_one_is_all_high() {
        let strength = 40.0 / 2f32.sqrt();
        let slow: Vec<f32> = ripple(3.0).luma().collect();
        assert!((slow[0] - 120.0).abs() < 0.2 && (slow[3] - strength).abs() < 0.2, "{slow:?}");
        assert!(ripple(3.0).high < STEPS as i16);
        assert!(ripple(40.0).luma().skip(1).all(|term| term.abs() < 0.2));
        assert!((f32::from(ripple(40.0).high) / STEPS - strength).abs() < 0.3);
    }
}
