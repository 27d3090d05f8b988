//! Slides and screen recordings: telling them from footage, and leaving out the frames that add nothing.

use multiversion::multiversion;

use super::picture::{Picture, PlaneRef};
use super::significance::{BLOCK, Texture};

/// In grey levels. A codec's noise on a still picture stays under it.
const NOISE: u8 = 16;

/// In macroblocks of text.
const FEW_WORDS: usize = 8;

/// What a moment of a video looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scene {
    /// Text on a plain ground, still but for a pointer or a speaker in the corner.
    Screen,
    /// A few words, scrolling text or a picture that stands quite still. Footage has such moments too.
    Card,
    Blank,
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
        let (moved, drift) =
            row_pairs.flatten().map(|(a, b)| changes(a, b)).fold((0, 0), |(moved, drift), (count, sum)| {
                (moved + usize::from(count > 0), drift + sum as usize)
            });
        let has_words = blocks.iter().filter(|block| block.is_text()).count() >= FEW_WORDS;
        let (text, paper) = (percent(Texture::is_text), percent(Texture::is_paper));
        match (text, paper, 100 * moved / blocks.len()) {
            (2.., _, ..5) if text + paper >= 50 => Scene::Screen,
            (_, 85.., ..5) if !has_words => Scene::Blank,
            (_, 85.., ..5) | (10.., 40.., _) => Scene::Card,
            // A camera's noise moves each pixel by far more than this sixteenth of a level.
            _ if moved == 0 && drift < blocks.len() => Scene::Card,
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

/// Whether `later` is a page of text of which a large part has moved.
pub fn scrolls(earlier: &Picture, later: &Picture) -> bool {
    let luma = &later.planes[0];
    let (text, paper, blocks) = Texture::of(luma.view()).fold((0, 0, 0), |(text, paper, blocks), block| {
        (text + usize::from(block.is_text()), paper + usize::from(block.is_paper()), blocks + 1)
    });
    // Ink covers about a third of a block of text.
    let changed_blocks = 3 * changes(&earlier.planes[0].data, &luma.data).0 as usize / (BLOCK * BLOCK);
    20 * text >= blocks && 2 * (text + paper) >= blocks && 2 * changed_blocks >= text
}
