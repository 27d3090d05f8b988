//! Bringing frames of any size, turn and colour coding to the library's.

use std::path::Path;

use gstreamer_video::VideoColorMatrix;

use crate::analysis::panorama::{black, paste};
use crate::analysis::{Picture, Size};
use crate::media::Failure;
use crate::media::frame::{Format, Frame};
use crate::media::study::Study;

/// Makes upright pictures of one size, in BT.709 and video range.
pub struct Fitter {
    study: Study,
    picture: Picture,
    is_bt601: bool,
}

impl Fitter {
    pub fn new(format: &Format, size: Size, dir: &Path) -> Result<Fitter, Failure> {
        Ok(Fitter {
            study: Study::new(format, size, false, dir)?,
            picture: Picture::new(size),
            is_bt601: format.colorimetry.matrix() == VideoColorMatrix::Bt601,
        })
    }

    pub fn fit(&mut self, frame: &Frame) -> Result<&Picture, Failure> {
        self.study.push(frame, 0, |plain| {
            self.picture.clone_from(plain.picture);
            Ok(())
        })?;
        if self.is_bt601 {
            to_bt709(&mut self.picture);
        }
        Ok(&self.picture)
    }
}

/// The coefficients are in 256ths.
fn to_bt709(picture: &mut Picture) {
    let [luma, blue, red] = &mut picture.planes;
    let (width, centred) = (luma.size.width, |level: u8| i32::from(level) - 128);
    let nudge =
        |level: &mut u8, by: i32| *level = (i32::from(*level) + ((by + 128) >> 8)).clamp(0, 255) as u8;
    for ((rows, blue), red) in luma.data.chunks_mut(2 * width).zip(blue.rows_mut()).zip(red.rows_mut()) {
        for row in rows.chunks_mut(width) {
            for ((pair, b), r) in row.chunks_mut(2).zip(&*blue).zip(&*red) {
                pair.iter_mut().for_each(|y| nudge(y, -30 * centred(*b) - 53 * centred(*r)));
            }
        }
        for (b, r) in blue.iter_mut().zip(red) {
            let (cb, cr) = (centred(*b), centred(*r));
            nudge(b, 5 * cb + 29 * cr);
            nudge(r, 19 * cb + 6 * cr);
        }
    }
}

/// The largest even size of this shape that fits on `screen`.
pub fn within(shape: Size, screen: Size) -> Size {
    let zoom = (screen.width as f64 / shape.width as f64).min(screen.height as f64 / shape.height as f64);
    let side = |side: usize| ((side as f64 * zoom / 2.0).round() as usize * 2).max(2);
    Size { width: side(shape.width), height: side(shape.height) }
}

/// `picture` in the middle of a black screen.
pub fn letterbox(picture: &Picture, screen: Size) -> Picture {
    let (mut boxed, Size { width, height }) = (black(screen), picture.size());
    let margin = |outer: usize, inner: usize| (outer.saturating_sub(inner) / 4 * 2) as isize;
    paste(
        &mut boxed,
        picture,
        [margin(screen.width, width), margin(screen.height, height)],
        [0..width, 0..height],
    );
    boxed
}
