//! Slides and screen recordings: telling them from footage, and leaving out the frames that add nothing.

use multiversion::multiversion;

use super::picture::{Picture, PlaneRef};
use super::significance::{BLOCK, Texture};

/// In grey levels. A codec's noise on a still picture stays under it.
const NOISE: u8 = 16;

/// What a moment of a video looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scene {
    /// Text on a plain ground, still but for a pointer or a speaker in the corner.
    Screen,
    /// A title card or a blank screen, which both kinds of video have.
    Plain,
    Footage,
}

impl Scene {
    /// `later` is the picture a few frames on.
    pub fn of(luma: PlaneRef, later: PlaneRef) -> Scene {
        let blocks: Vec<_> = Texture::of(luma).collect();
        let percent =
            |is: fn(Texture) -> bool| 100 * blocks.iter().filter(|block| is(**block)).count() / blocks.len();
        let row_pairs = (0..luma.size().height)
            .step_by(BLOCK)
            .map(|y| luma.row(y).chunks(BLOCK).zip(later.row(y).chunks(BLOCK)));
        let moved = 100 * row_pairs.flatten().filter(|(a, b)| changes(a, b).0 > 0).count() / blocks.len();
        let (text, paper) = (percent(Texture::is_text), percent(Texture::is_paper));
        match (text, paper, moved) {
            (2.., _, ..5) if text + paper >= 50 => Scene::Screen,
            (_, 85.., ..5) | (10.., 40.., _) => Scene::Plain,
            _ => Scene::Footage,
        }
    }
}

/// How many pixels differ by more than noise, and the sum of all differences.
#[multiversion(targets("x86_64+avx2"))]
fn changes(a: &[u8], b: &[u8]) -> (u32, u32) {
    let add = |(count, sum): (u32, u32), step: u8| {
        (count.wrapping_add((step > NOISE).into()), sum.wrapping_add(step.into()))
    };
    a.iter().zip(b).map(|(a, b)| a.abs_diff(*b)).fold((0, 0), add)
}

/// Whether a viewer could tell the two apart: by a mark as small as a full stop, or by a fade.
pub fn differ(a: &Picture, b: &Picture) -> bool {
    a.planes.iter().zip(&b.planes).any(|(a, b)| {
        let (count, sum) = changes(&a.data, &b.data);
        count >= 4 || sum as usize > a.data.len()
    })
}
