//! From one decoded frame to the picture of each layer.

use super::Failure;
use super::frame::{Format, Frame};
use crate::analysis::{Foveator, Mask, Orientation, Picture, Scaler, Size, Sketcher, WideBlur};
use crate::config::{BaseProfile, Recipe};

/// Only the first scaling touches every source pixel. All else, analysis included, works on its result.
pub struct Painter {
    scaler: Scaler,
    orientation: Orientation,
    turned: Option<Picture>,
    mask: Mask,
    foveator: Foveator,
    base: BasePainter,
}

enum BasePainter {
    Small(Box<Scaler>),
    Gaussian(Box<WideBlur>),
    Sketch(Box<Sketcher>),
}

impl Painter {
    pub fn new(format: &Format, recipe: &Recipe, mid: Size, base: Size) -> Self {
        let sigma = f64::from(recipe.base_sigma.max(1)) * base.width as f64 / format.size.width as f64;
        Painter {
            scaler: Scaler::new(format.orientation.turn_size(mid)),
            orientation: format.orientation,
            turned: (!format.orientation.is_upright()).then(|| Picture::new(mid)),
            mask: Mask::new(mid),
            foveator: Foveator::new(mid),
            base: match recipe.base_profile {
                BaseProfile::Small => BasePainter::Small(Box::new(Scaler::new(base))),
                BaseProfile::Gaussian => BasePainter::Gaussian(Box::new(WideBlur::new(base, sigma))),
                BaseProfile::Sketch => BasePainter::Sketch(Box::new(Sketcher::new(mid))),
            },
        }
    }

    /// Returns `mid`'s picture and `base`'s.
    pub fn paint(&mut self, frame: &Frame) -> Result<[&Picture; 2], Failure> {
        let mut plain = self.scaler.scale(frame.planes()?);
        if let Some(turned) = &mut self.turned {
            self.orientation.turn(plain, turned);
            plain = turned;
        }
        if frame.is_full_range() {
            plain.narrow_range();
        }
        self.mask.update(plain.planes[0].view());
        let mid = self.foveator.apply(plain, &self.mask);
        let base = match &mut self.base {
            BasePainter::Small(scaler) => scaler.scale(plain.view()),
            BasePainter::Gaussian(blur) => blur.blur(plain.view()),
            BasePainter::Sketch(sketcher) => sketcher.draw(mid),
        };
        Ok([mid, base])
    }
}
