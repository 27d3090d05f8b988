//! The generative sketch: object outlines drawn over a smoothed picture.

use multiversion::multiversion;

use super::blur::RowBlur;
use super::picture::{Picture, Size};

/// A step across two smoothed pixels starts to be inked above this, which texture rarely reaches.
const FAINTEST: u8 = 12;
/// The ink deepens over this many further levels. A hard threshold would flicker.
const RAMP: u8 = 16;
/// Black, in video range.
const INK: u8 = 16;

pub struct Sketcher {
    smooth: Picture,
    output: Picture,
    blur: RowBlur,
}

impl Sketcher {
    pub fn new(size: Size) -> Self {
        Sketcher { smooth: Picture::new(size), output: Picture::new(size), blur: RowBlur::default() }
    }

    /// `source` must be of the size this was made for.
    pub fn draw(&mut self, source: &Picture) -> &Picture {
        for (source, smooth) in source.planes.iter().zip(&mut self.smooth.planes) {
            smooth.rows_mut().enumerate().for_each(|(y, row)| self.blur.blur(source.view(), y, row));
        }
        for (output, smooth) in self.output.planes.iter_mut().zip(&self.smooth.planes) {
            output.data.copy_from_slice(&smooth.data);
        }
        let luma = self.smooth.planes[0].view();
        for (y, row) in self.output.planes[0].rows_mut().enumerate() {
            ink_row(luma.row(y.saturating_sub(1)), luma.row(y), luma.row(y + 1), row);
        }
        &self.output
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn ink_row(above: &[u8], here: &[u8], below: &[u8], row: &mut [u8]) {
    let vertical = above[1..].iter().zip(&below[1..]);
    for ((pixel, near), (above, below)) in row[1..].iter_mut().zip(here.windows(3)).zip(vertical) {
        let step = near[0].abs_diff(near[2]).max(above.abs_diff(*below));
        let ink = step.saturating_sub(FAINTEST).min(RAMP);
        let darkening = u16::from(pixel.saturating_sub(INK)).wrapping_mul(ink.into()) / u16::from(RAMP);
        *pixel = pixel.wrapping_sub(darkening as u8);
    }
}
