//! Finding frontal faces in one picture, with SeetaFace's cascade from the `rustface` crate.

use std::io;

use crate::analysis::glimpse::shrink;
use crate::analysis::picture::{PlaneRef, Region, Size};

/// The side of the smallest face that it finds, in the pixels that it is given.
pub const WINDOW: usize = 40;
/// The least score that is worth a second look. A clear face has over 10, and a poor one 1 to 4.
const THRESHOLD: f64 = 0.95;

const MODEL: &[u8] = include_bytes!(env!("FACE_MODEL"));

pub struct Detector(rustface::Model);

impl Detector {
    pub fn new() -> io::Result<Detector> {
        rustface::read_model(MODEL).map(Detector)
    }

    /// The faces in `region` of `luma`, looked at with its sides reduced to `scale`, and their scores.
    pub fn detect(&self, luma: PlaneRef, region: Region, scale: f32) -> Vec<(Region, f64)> {
        let side = |full: usize| (full as f32 * scale) as usize;
        let size = Size { width: side(region.size.width), height: side(region.size.height) };
        if size.shorter_side() <= WINDOW {
            return Vec::new();
        }
        // It cannot be kept, as it may not move between threads.
        let mut cascade = rustface::create_detector_with_model(self.0.clone());
        cascade.set_score_thresh(THRESHOLD);
        // Its smallest picture must not round to less than a window.
        cascade.set_max_face_size(size.shorter_side() as u32 - 1);
        let pixels = shrink(luma.crop(region), size);
        let found =
            cascade.detect(&rustface::ImageData::new(&pixels.data, size.width as u32, size.height as u32));
        let place = |start: usize, at: i32| start as isize + (at as f32 / scale) as isize;
        let locate = |face: &rustface::Rectangle| {
            Region::square(
                place(region.x, face.x()),
                place(region.y, face.y()),
                (face.width() as f32 / scale) as usize,
                luma.size(),
            )
        };
        found.iter().map(|face| (locate(face.bbox()), face.score())).collect()
    }
}
