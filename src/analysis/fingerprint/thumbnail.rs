//! Decoded frames of any size, brought to one small upright size.

use crate::analysis::orient::Orientation;
use crate::analysis::picture::{Picture, PlaneRef, Size};
use crate::analysis::scale::Scaler;

/// A decoded frame, as it is stored.
#[derive(Clone, Copy)]
pub struct Thumbnail<'a> {
    pub planes: [PlaneRef<'a>; 3],
    pub is_full_range: bool,
    /// Seconds from the first frame, and rising.
    pub time: f64,
}

pub struct Thumbnailer {
    scaler: Scaler,
    orientation: Orientation,
    turned: Picture,
}

impl Thumbnailer {
    pub fn new(size: Size, orientation: Orientation) -> Self {
        Thumbnailer {
            scaler: Scaler::new(orientation.turn_size(size)),
            orientation,
            turned: Picture::new(size),
        }
    }

    pub fn shrink(&mut self, view: Thumbnail) -> &Picture {
        self.orientation.turn(self.scaler.scale(view.planes), &mut self.turned);
        if view.is_full_range {
            self.turned.narrow_range();
        }
        &self.turned
    }
}
