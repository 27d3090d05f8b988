//! Where a viewer looks, as quantizer offsets: faces and text get finer steps than the rest.

use multiversion::multiversion;

use super::picture::{PlaneRef, Region};

/// A macroblock's side.
pub const BLOCK: usize = 16;
/// In steps of QP. Offsets for motion or for edges in general cost more elsewhere than they gain.
const TEXT: f32 = -4.0;
/// The offset for text fades to nothing as this share of the picture is text, since then nothing else can pay
/// for it.
const MUCH_TEXT: f32 = 0.25;
/// A small face is cheap to favour. One that fills a tenth of the picture would starve the rest.
const SMALL_FACE: f32 = -9.0;
const LARGE_FACE: f32 = -5.0;
const LARGE_SHARE: f32 = 0.1;

/// Every fourth row is enough to judge a block.
const ROW_STEP: usize = 4;
const SAMPLES: u16 = (BLOCK * BLOCK / ROW_STEP) as u16;
/// In grey levels, across two pixels: the edge of a stroke, and paper.
const STROKE: u8 = 40;
const PAPER: u8 = 3;

/// How many of a block's sampled pixels lie on a stroke's edge, and how many on paper.
#[derive(Clone, Copy)]
pub struct Texture {
    strokes: u16,
    paper: u16,
}

impl Texture {
    /// Of each macroblock, row by row.
    pub fn of(luma: PlaneRef) -> impl Iterator<Item = Texture> {
        let width = luma.size().width.next_multiple_of(BLOCK);
        (0..luma.size().height).step_by(BLOCK).flat_map(move |top| {
            let (mut strokes, mut paper) = (vec![0u8; width], vec![0u8; width]);
            for y in (top + 1..top + BLOCK).step_by(ROW_STEP) {
                count_steps(luma.row(y), &mut strokes, &mut paper);
            }
            let sum = |counts: &[u8], left: usize| {
                counts[left..][..BLOCK].iter().map(|&count| u16::from(count)).sum()
            };
            (0..width)
                .step_by(BLOCK)
                .map(move |left| Texture { strokes: sum(&strokes, left), paper: sum(&paper, left) })
        })
    }

    /// Text has several strokes in a row, where an outline has one, and paper between them, where foliage has none.
    pub fn is_text(self) -> bool {
        self.strokes >= SAMPLES / 5 && self.paper >= SAMPLES / 4
    }

    pub fn is_paper(self) -> bool {
        self.paper >= SAMPLES / 8 * 7
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn count_steps(row: &[u8], strokes: &mut [u8], paper: &mut [u8]) {
    for (((left, right), strokes), paper) in
        row.iter().zip(row.get(2..).unwrap_or_default()).zip(strokes).zip(paper)
    {
        let step = left.abs_diff(*right);
        *strokes = strokes.wrapping_add((step >= STROKE).into());
        *paper = paper.wrapping_add((step <= PAPER).into());
    }
}

#[derive(Default)]
pub struct Significance {
    offsets: Vec<f32>,
}

impl Significance {
    /// One offset for each macroblock, row by row.
    pub fn offsets(&mut self, luma: PlaneRef, faces: &[Region]) -> &[f32] {
        self.offsets.clear();
        self.offsets.extend(Texture::of(luma).map(|block| if block.is_text() { TEXT } else { 0.0 }));
        let text_share = self.offsets.iter().sum::<f32>() / TEXT / self.offsets.len() as f32;
        self.offsets.iter_mut().for_each(|offset| *offset *= (1.0 - text_share / MUCH_TEXT).max(0.0));
        for face in faces {
            let largeness = (face.size.area() as f32 / luma.size().area() as f32 / LARGE_SHARE).min(1.0);
            let wanted = SMALL_FACE + largeness * (LARGE_FACE - SMALL_FACE);
            // Those of which the face covers a quarter of a side or more.
            let blocks =
                |start: usize, len: usize| (start + BLOCK / 4) / BLOCK..(start + len + BLOCK * 3 / 4) / BLOCK;
            let (across, down) = (blocks(face.x, face.size.width), blocks(face.y, face.size.height));
            for row in
                self.offsets.chunks_mut(luma.size().width.div_ceil(BLOCK)).take(down.end).skip(down.start)
            {
                row.iter_mut().take(across.end).skip(across.start).for_each(|offset| *offset = wanted);
            }
        }
        &self.offsets
    }
}

#[cfg(test)]
mod tests {
    use super::super::picture::{Plane, Size};
    use super::*;

    #[test]
    fn text_and_faces_get_offsets_and_an_outline_or_noise_does_not() {
        let size = Size { width: 128, height: 16 };
        let luma = Plane::from_fn(size, |x, y| match x / BLOCK {
            0 if x % 8 == 4 || x == 0 => 20,
            1 | 2 if x > 24 => 20,
            3 => ((x * x * 37 + y * 101) % 251) as u8,
            _ => 230,
        });
        let face = Region { x: 65, y: 0, size: Size { width: 15, height: 15 } };
        let expected = [TEXT / 2.0, 0.0, 0.0, 0.0, LARGE_FACE, 0.0, 0.0, 0.0];
        assert_eq!(Significance::default().offsets(luma.view(), &[face]), expected);
    }
}
