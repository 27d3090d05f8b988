//! Block matching between glimpses: what is left of a change once motion is taken out.

use multiversion::multiversion;

use super::glimpse::{Glimpse, SIZE};
use super::picture::Plane;

const CELL: usize = 8;
const COLUMNS: usize = SIZE.width / CELL;
const CELLS: usize = SIZE.area() / (CELL * CELL);
/// How far a cell is looked for, across and down.
const REACH: (usize, usize) = (7, 4);
const STRIDE: usize = SIZE.width + 2 * REACH.0;
/// A cell with less relief than this, summed over both pictures, says little.
const FLAT: f32 = 6.0 * (CELL * CELL) as f32;

/// Where each cell of one glimpse is found in another.
pub struct Match {
    /// Offsets in a padded plane.
    shifts: [usize; CELLS],
    /// How much of the relief was not found: near 0 for the same scene, and over 0.5 for another.
    pub novelty: f32,
}

impl Match {
    pub fn new(of: &Glimpse, within: &Glimpse) -> Match {
        let padded = pad(&within.relief);
        let (shifts, misses) = search(&of.relief.data, &padded);
        let flat = [128; SIZE.area()];
        let (ours, theirs) = (
            cell_differences(&of.relief.data, &flat, SIZE.width),
            cell_differences(&within.relief.data, &flat, SIZE.width),
        );
        let (mut sum, mut weights) = (0.0, 1.0);
        for ((miss, ours), theirs) in misses.into_iter().zip(ours).zip(theirs) {
            let relief = f32::from(ours) + f32::from(theirs);
            sum += f32::from(miss) / (relief + FLAT);
            weights += relief / (relief + FLAT);
        }
        Match { shifts, novelty: sum / weights }
    }

    /// The luma of the glimpse that was searched, with each cell moved to where the other has it.
    pub fn align(&self, within: &Glimpse) -> Vec<u8> {
        let (padded, mut aligned) = (pad(&within.luma), vec![0; SIZE.area()]);
        for (at, run) in aligned.as_chunks_mut::<CELL>().0.iter_mut().enumerate() {
            let (y, column) = (at / COLUMNS, at % COLUMNS);
            run.copy_from_slice(
                &padded[self.shifts[y / CELL * COLUMNS + column] + y * STRIDE + column * CELL..][..CELL],
            );
        }
        aligned
    }
}

fn pad(plane: &Plane) -> Vec<u8> {
    let mut padded = Vec::with_capacity(STRIDE * (SIZE.height + 2 * REACH.1));
    for y in 0..SIZE.height + 2 * REACH.1 {
        let row = plane.view().row(y.saturating_sub(REACH.1));
        padded.extend([row[0]; REACH.0]);
        padded.extend_from_slice(row);
        padded.extend([row[SIZE.width - 1]; REACH.0]);
    }
    padded
}

/// Each cell's best shift, and its difference there.
#[multiversion(targets("x86_64+avx2"))]
fn search(pixels: &[u8], padded: &[u8]) -> ([usize; CELLS], [u16; CELLS]) {
    /// What each pixel of shift costs, so that a flat cell stays where it is.
    const TOLL: usize = 6;
    let (mut shifts, mut least) = ([0u16; CELLS], [u16::MAX; CELLS]);
    for (y, x) in (0..=2 * REACH.1).flat_map(|y| (0..=2 * REACH.0).map(move |x| (y, x))) {
        let (shift, toll) = (y * STRIDE + x, (TOLL * (x.abs_diff(REACH.0) + y.abs_diff(REACH.1))) as u16);
        let differences = cell_differences(pixels, &padded[shift..], STRIDE);
        for ((best, least), difference) in shifts.iter_mut().zip(&mut least).zip(differences) {
            let cost = difference.wrapping_add(toll);
            *best = if cost < *least { shift as u16 } else { *best };
            *least = cost.min(*least);
        }
    }
    (shifts.map(usize::from), least)
}

#[inline(always)]
fn cell_differences(pixels: &[u8], other: &[u8], stride: usize) -> [u16; CELLS] {
    let mut cells = [0; CELLS];
    for (band, cells) in cells.as_chunks_mut::<COLUMNS>().0.iter_mut().enumerate() {
        let mut columns = [0u16; SIZE.width];
        for y in band * CELL..(band + 1) * CELL {
            let (ours, theirs) =
                (&pixels[y * SIZE.width..][..SIZE.width], &other[y * stride..][..SIZE.width]);
            for ((sum, ours), theirs) in columns.iter_mut().zip(ours).zip(theirs) {
                *sum = sum.wrapping_add(ours.abs_diff(*theirs).into());
            }
        }
        for (cell, columns) in cells.iter_mut().zip(columns.as_chunks::<CELL>().0) {
            *cell = columns.iter().fold(0u16, |sum, &column| sum.wrapping_add(column));
        }
    }
    cells
}
