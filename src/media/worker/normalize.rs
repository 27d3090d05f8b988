//! Bringing frames of any size, shape, turn and colour coding to one format.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::frame::{self, Frame, FrameFormat};
use crate::analysis::colour::{self, BT709, ToneMap, Weights};
use crate::analysis::panorama::{letterbox, within};
use crate::analysis::{Orientation, Picture, Scaler, Size};
use crate::media::protocol::Failure;

/// Only its scaling touches every source pixel. All else works on the result.
pub struct Normalizer {
    converter: Converter,
    /// Whether frames often repeat exactly, so that it pays to look for that.
    pub expects_repeats: bool,
    /// The hash of the last frame, its picture, and a copy of that to give out.
    last: Option<(u64, Picture, Picture)>,
}

struct Converter {
    /// The first frame's shape and the pictures' size, both before they are turned upright.
    shape: Size,
    size: Size,
    scaler: Scaler,
    weights: Weights,
    tone_map: Option<ToneMap>,
    orientation: Orientation,
    turned: Option<Picture>,
    boxed: Option<Picture>,
}

impl Normalizer {
    /// Its pictures are upright, in the format's colours and of this `size`.
    pub fn new(format: &FrameFormat, size: Size) -> Normalizer {
        let converter = Converter {
            shape: format.orientation.turn_size(format.size),
            size: format.orientation.turn_size(size),
            scaler: Scaler::new(format.orientation.turn_size(size)),
            weights: frame::weights(&format.colorimetry),
            tone_map: None,
            orientation: format.orientation,
            turned: (!format.orientation.is_upright()).then(|| Picture::new(size)),
            boxed: None,
        };
        Normalizer { converter, expects_repeats: false, last: None }
    }

    /// The same, in BT.709 whatever the source has.
    pub fn to_bt709(format: &FrameFormat, size: Size) -> Normalizer {
        Normalizer::new(&FrameFormat { colorimetry: super::encoder::bt709(), ..*format }, size)
    }

    /// The caller may keep the picture, and leave another of its size in its place.
    pub fn normalize(&mut self, frame: &Frame) -> Result<&mut Picture, Failure> {
        if !self.expects_repeats {
            return self.converter.convert(frame);
        }
        let rows =
            frame.planes()?.into_iter().flat_map(|plane| (0..plane.size().height).map(move |y| plane.row(y)));
        let hash = rows.fold(0, |hash, row| xxh3_64_with_seed(row, hash));
        let (known, kept, given) = match &mut self.last {
            Some(last) => last,
            none => {
                let blank = Picture::new(self.converter.orientation.turn_size(self.converter.size));
                none.insert((!hash, blank.clone(), blank))
            }
        };
        if std::mem::replace(known, hash) != hash {
            std::mem::swap(kept, self.converter.convert(frame)?);
        }
        given.copy_from(kept);
        Ok(given)
    }
}

impl Converter {
    fn convert(&mut self, frame: &Frame) -> Result<&mut Picture, Failure> {
        // A frame of another shape than the first gets bars.
        let inner = within(frame.shape(), self.shape);
        let is_reshaped = inner.area() < self.shape.area() * 96 / 100 && frame.shape() != self.shape;
        let part = |whole: usize, inner: usize, outer: usize| (whole * inner / outer).clamp(2, whole) & !1;
        let size = match is_reshaped {
            true => Size {
                width: part(self.size.width, inner.width, self.shape.width),
                height: part(self.size.height, inner.height, self.shape.height),
            },
            false => self.size,
        };
        if self.scaler.size() != size {
            self.scaler = Scaler::new(size);
        }
        let mut plain = self.scaler.scale(frame.planes()?);
        if frame.is_full_range() {
            plain.narrow_range();
        }
        let weights = frame.hdr().map_or(frame.weights(), |hdr| {
            self.tone_map.take_if(|map| map.hdr != hdr);
            self.tone_map.get_or_insert_with(|| ToneMap::new(hdr)).apply(plain);
            BT709
        });
        if weights != self.weights {
            colour::change_matrix(plain, weights, self.weights);
        }
        if is_reshaped {
            plain = self.boxed.insert(letterbox(plain, self.size));
        }
        if let Some(turned) = &mut self.turned {
            self.orientation.turn(plain, turned);
            plain = turned;
        }
        Ok(plain)
    }
}
