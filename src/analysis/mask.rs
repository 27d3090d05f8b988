//! The significance mask of FMOE-MR: which parts of a frame a viewer looks at.
//!
//! Each cell is scored for features (edges), for motion and for objects (faces), and the highest
//! term counts.

use multiversion::multiversion;

use super::picture::{Plane, PlaneRef, Region, Size};

/// A cell's side in luma pixels: a quarter of a macroblock.
pub const CELL: usize = 8;
/// The weight of a wholly significant cell. Seven bits keep the blend within 16.
pub const FULL: u8 = 128;

/// Every second row is enough to score a cell.
const SAMPLES: u32 = (CELL * CELL / 2) as u32;
/// A cell starts to count at this percentage of the frame's mean score, and counts fully at twice that.
const EDGE_PERCENT: u32 = 80;
const MOTION_PERCENT: u32 = 120;
/// Mean steps per pixel below these are noise, however calm the frame is.
const EDGE_FLOOR: u32 = 2;
const MOTION_FLOOR: u32 = 2;
/// Edges this strong count in any frame, so that a page full of text stays sharp all over.
const EDGE_CEILING: u32 = 10;
/// A weight's greatest change in one frame. Detail appears quickly and fades over about a second.
const RISE: u8 = 32;
const FALL: u8 = 4;
/// A weight ignores smaller changes: each one costs bits and shimmers in a still picture.
const DEAD_BAND: u8 = 24;
/// A mean change per pixel above this is a cut, where the old mask means nothing.
const CUT: u32 = 28;

pub struct Mask {
    weights: Plane,
    /// The sampled rows of the frame before.
    previous: Vec<u8>,
    started: bool,
    edges: Vec<u16>,
    motion: Vec<u16>,
    columns: [Vec<u16>; 2],
    wanted: [Plane; 2],
}

impl Mask {
    pub fn new(size: Size) -> Self {
        let cells = Size { width: size.width.div_ceil(CELL), height: size.height.div_ceil(CELL) };
        Mask {
            weights: Plane::new(cells),
            previous: vec![0; size.width * cells.height * CELL / 2],
            started: false,
            edges: vec![0; cells.area()],
            motion: vec![0; cells.area()],
            columns: [vec![0; cells.width * CELL], vec![0; cells.width * CELL]],
            wanted: [Plane::new(cells), Plane::new(cells)],
        }
    }

    /// One weight for each cell, from 0 to [`FULL`].
    pub fn weights(&self) -> PlaneRef<'_> {
        self.weights.view()
    }

    /// Takes in the next frame, which must have the size the mask was made for.
    pub fn update(&mut self, luma: PlaneRef, faces: &[Region]) {
        self.score(luma);
        let (edges, motion) = (mean(&self.edges), mean(&self.motion));
        let cut = !std::mem::replace(&mut self.started, true) || motion > CUT * SAMPLES;
        let edge_start = (edges * EDGE_PERCENT / 100).clamp(EDGE_FLOOR * SAMPLES, EDGE_CEILING * SAMPLES);
        let motion_start =
            if cut { u16::MAX.into() } else { (motion * MOTION_PERCENT / 100).max(MOTION_FLOOR * SAMPLES) };

        let [wanted, spare] = &mut self.wanted;
        wanted.data.fill(0);
        raise(&mut wanted.data, &self.edges, edge_start);
        raise(&mut wanted.data, &self.motion, motion_start);
        faces.iter().for_each(|face| cover(wanted, face));
        widen(wanted, spare);
        if cut {
            self.weights.data.copy_from_slice(&wanted.data);
        } else {
            follow(&mut self.weights.data, &wanted.data);
        }
    }

    fn score(&mut self, luma: PlaneRef) {
        let (width, cells) = (luma.size().width, self.weights.size.width);
        let [edge_columns, motion_columns] = &mut self.columns;
        for (band, previous) in self.previous.chunks_exact_mut(width * CELL / 2).enumerate() {
            edge_columns.fill(0);
            motion_columns.fill(0);
            for (y, previous) in (band * CELL..).step_by(2).zip(previous.chunks_exact_mut(width)) {
                score_row(luma.row(y), luma.row(y + 2), previous, edge_columns, motion_columns);
            }
            sum_cells(edge_columns, &mut self.edges[band * cells..][..cells]);
            sum_cells(motion_columns, &mut self.motion[band * cells..][..cells]);
        }
    }
}

fn mean(scores: &[u16]) -> u32 {
    (scores.iter().fold(0u64, |sum, &score| sum.wrapping_add(score.into())) / scores.len() as u64) as u32
}

/// Steps are taken across two pixels, which favours outlines over grain.
#[multiversion(targets("x86_64+avx2"))]
fn score_row(row: &[u8], below: &[u8], previous: &mut [u8], edges: &mut [u16], motion: &mut [u16]) {
    for (((sum, pixel), right), below) in edges.iter_mut().zip(row).zip(&row[2..]).zip(below) {
        *sum = sum.wrapping_add(pixel.abs_diff(*right).max(pixel.abs_diff(*below)).into());
    }
    for ((sum, pixel), previous) in motion.iter_mut().zip(row).zip(previous.iter()) {
        *sum = sum.wrapping_add(pixel.abs_diff(*previous).into());
    }
    previous.copy_from_slice(row);
}

#[multiversion(targets("x86_64+avx2"))]
fn sum_cells(columns: &[u16], cells: &mut [u16]) {
    for (cell, columns) in cells.iter_mut().zip(columns.as_chunks::<CELL>().0) {
        *cell = columns.iter().fold(0, |sum, &column| sum.wrapping_add(column));
    }
}

/// Lifts each weight to its score's: nothing at `start`, and full at twice that.
#[multiversion(targets("x86_64+avx2"))]
fn raise(weights: &mut [u8], scores: &[u16], start: u32) {
    let slope = (u32::from(FULL) << 16).div_ceil(start);
    for (weight, &score) in weights.iter_mut().zip(scores) {
        let excess = u32::from(score).saturating_sub(start).min(start);
        *weight = (*weight).max((excess.wrapping_mul(slope) >> 16) as u8);
    }
}

/// A detector's box leaves out the hair, the ears and the chin.
fn cover(weights: &mut Plane, face: &Region) {
    let cells = |start: usize, len: usize| {
        start.saturating_sub(len / 4) / CELL..(start + len + len / 4).div_ceil(CELL)
    };
    let (across, down) = (cells(face.x, face.size.width), cells(face.y, face.size.height));
    for row in weights.rows_mut().take(down.end).skip(down.start) {
        row.iter_mut().take(across.end).skip(across.start).for_each(|weight| *weight = FULL);
    }
}

/// Spreads each weight to the cells around it, so that an outline is sharp on both its sides.
#[multiversion(targets("x86_64+avx2"))]
fn widen(weights: &mut Plane, spare: &mut Plane) {
    for (y, row) in spare.rows_mut().enumerate() {
        let view = weights.view();
        let (above, here, below) = (view.row(y.saturating_sub(1)), view.row(y), view.row(y + 1));
        for (((most, above), here), below) in row.iter_mut().zip(above).zip(here).zip(below) {
            *most = *above.max(here).max(below);
        }
    }
    for (y, row) in weights.rows_mut().enumerate() {
        let tall = spare.view().row(y);
        row.copy_from_slice(tall);
        row.iter_mut().zip(&tall[1..]).for_each(|(most, &right)| *most = right.max(*most));
        row[1..].iter_mut().zip(tall).for_each(|(most, &left)| *most = left.max(*most));
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn follow(weights: &mut [u8], wanted: &[u8]) {
    for (weight, &wanted) in weights.iter_mut().zip(wanted) {
        let rise = if wanted == FULL { FULL } else { wanted.saturating_sub(DEAD_BAND) };
        let fall = if wanted == 0 { 0 } else { wanted.saturating_add(DEAD_BAND) };
        let goal = (*weight).max(rise).min(fall);
        *weight = goal.max(weight.saturating_sub(FALL)).min(weight.saturating_add(RISE));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Size = Size { width: 160, height: 96 };

    /// Grey, with a square patch whose middle is the cell at 5,5.
    fn frame(patch: impl Fn(usize) -> u8) -> Plane {
        Plane::from_fn(
            SIZE,
            |x, y| if (16..72).contains(&x) && (16..72).contains(&y) { patch(x) } else { 100 },
        )
    }

    fn stripes() -> Plane {
        frame(|x| if x % 6 < 3 { 70 } else { 130 })
    }

    #[test]
    fn edges_are_significant_and_flat_parts_are_not() {
        let mut mask = Mask::new(SIZE);
        mask.update(stripes().view(), &[]);
        assert_eq!((mask.weights().row(5)[5], mask.weights().row(5)[15]), (FULL, 0));
    }

    #[test]
    fn a_face_is_significant_however_flat() {
        let mut mask = Mask::new(SIZE);
        mask.update(stripes().view(), &[Region::square(112, 32, 24, SIZE)]);
        assert_eq!((mask.weights().row(5)[15], mask.weights().row(11)[15]), (FULL, 0));
    }

    #[test]
    fn change_is_significant_even_without_edges() {
        let mut mask = Mask::new(SIZE);
        for step in 0..6 {
            mask.update(frame(|_| 100 + step * 12).view(), &[]);
        }
        assert_eq!((mask.weights().row(5)[5], mask.weights().row(5)[15]), (FULL, 0));
    }

    #[test]
    fn significance_fades_gradually_except_at_a_cut() {
        let mut mask = Mask::new(SIZE);
        mask.update(stripes().view(), &[]);
        for _ in 0..5 {
            mask.update(frame(|_| 100).view(), &[]);
        }
        assert_eq!(mask.weights().row(5)[5], FULL - 4 * FALL);
        mask.update(Plane::from_fn(SIZE, |_, _| 200).view(), &[]);
        assert_eq!(mask.weights().row(5)[5], 0);
    }
}
