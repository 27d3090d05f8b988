//! A known-answer test of the pixel kernels, as this processor runs them.
//!
//! The answers are those of the plain, scalar code: the unit test below holds them to the dev
//! profile, in which the compiler vectorises nothing.

use xxhash_rust::xxh3::Xxh3;

use super::blur::WideBlur;
use super::foveate::Foveator;
use super::mask::Mask;
use super::picture::{Picture, Plane, PlaneRef, Size};
use super::scale::Scaler;
use super::sketch::Sketcher;

/// Wide enough for whole vectors, and odd enough to leave some pixels over.
const SIZE: Size = Size { width: 214, height: 122 };

type Kernel = fn(&Picture) -> Picture;

const KERNELS: [(&str, Kernel, u64); 6] = [
    ("scale", |card| Scaler::new(SIZE.fit(34)).scale(card.view()).clone(), 0xa823_a285_54ab_6439),
    ("blur", |card| WideBlur::new(SIZE, 9.0).blur(card.view()).clone(), 0xe073_91ac_8e91_96ec),
    ("foveate", foveate, 0xcbf4_7964_2f49_dbb1),
    ("sketch", |card| Sketcher::new(SIZE).draw(card).clone(), 0x19e5_9118_4053_0563),
    ("range", narrow, 0x8a3c_bd63_b79b_fb49),
    ("depth", drop_bits, 0x5de4_208a_b0f7_c892),
];

/// The vector instructions that the kernels use here.
pub fn vectors() -> &'static str {
    #[cfg(target_arch = "x86_64")]
    return if is_x86_feature_detected!("avx2") { "AVX2" } else { "SSE2" };
    #[cfg(not(target_arch = "x86_64"))]
    // Stable Rust does not tell whether a build for 32-bit ARM has NEON.
    if cfg!(target_feature = "neon") { "NEON" } else { "this build's code" }
}

pub fn faulty_kernels() -> impl Iterator<Item = &'static str> {
    KERNELS.into_iter().filter(|(_, kernel, answer)| digest(*kernel) != *answer).map(|(name, ..)| name)
}

/// One frame of a pattern of slopes, edges and grain that slides to the left.
pub fn test_card(size: Size, frame: usize) -> Picture {
    let zigzag = |at: usize, height: usize| (at % (2 * height)).abs_diff(height);
    let luma = Plane::from_fn(size, |x, y| {
        let x = x + 4 * frame;
        let grain = ((x / 2 % 251) * (y / 2 % 241 + 7) * 13) % 17;
        (30 + zigzag(x + y / 2, 110) + 60 * ((x / 48 + y / 40) % 2) + grain) as u8
    });
    let chroma = |slant: usize| {
        Plane::from_fn(size.halved(), |x, y| (88 + zigzag(x + 2 * frame + slant * y, 80)) as u8)
    };
    Picture { planes: [luma, chroma(0), chroma(1)] }
}

fn digest(kernel: Kernel) -> u64 {
    let mut hash = Xxh3::new();
    kernel(&test_card(SIZE, 0)).planes.iter().for_each(|plane| hash.update(&plane.data));
    hash.digest()
}

fn foveate(card: &Picture) -> Picture {
    let mut mask = Mask::new(SIZE);
    for frame in (0..4).rev() {
        mask.update(test_card(SIZE, frame).planes[0].view(), &[]);
    }
    Foveator::new(SIZE).apply(card, &mask).clone()
}

fn narrow(card: &Picture) -> Picture {
    let mut picture = card.clone();
    picture.narrow_range();
    picture
}

fn drop_bits(card: &Picture) -> Picture {
    let deep = card.planes.each_ref().map(|plane| Plane {
        data: plane.data.iter().flat_map(|&pixel| (u16::from(pixel) * 5 % 1024).to_le_bytes()).collect(),
        size: Size { width: plane.size.width * 2, ..plane.size },
    });
    Picture::from_ten_bits(SIZE, deep.each_ref().map::<_, PlaneRef>(Plane::view))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_known_answers_are_those_of_plain_code() {
        let answers = KERNELS.map(|(name, kernel, _)| (name, digest(kernel)));
        assert_eq!(faulty_kernels().count(), 0, "{answers:#x?}");
    }
}
