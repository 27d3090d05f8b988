//! From one plain picture to the picture of each layer.

use super::frame::FrameFormat;
use crate::analysis::{Foveator, Mask, Picture, Region, Scaler, Size, Sketcher, WideBlur};
use crate::config::{BaseProfile, MidProfile, Recipe};

pub struct Painter {
    foveation: Option<(Mask, Foveator)>,
    base: BasePainter,
}

enum BasePainter {
    Small(Box<Scaler>),
    Gaussian(Box<WideBlur>),
    Sketch(Box<Sketcher>),
}

impl Painter {
    pub fn new(format: &FrameFormat, recipe: &Recipe, mid: Size, base: Size) -> Self {
        let sigma = f64::from(recipe.base_sigma.max(1)) * base.width as f64 / format.size.width as f64;
        Painter {
            foveation: (recipe.mid_profile == MidProfile::Fmoe).then(|| (Mask::new(mid), Foveator::new(mid))),
            base: match recipe.base_profile {
                BaseProfile::Small => BasePainter::Small(Box::new(Scaler::new(base))),
                BaseProfile::Gaussian => BasePainter::Gaussian(Box::new(WideBlur::new(base, sigma))),
                BaseProfile::Sketch => BasePainter::Sketch(Box::new(Sketcher::new(mid))),
            },
        }
    }

    /// `plain` has the size of `mid`. Returns `mid`'s picture and `base`'s.
    pub fn paint<'a>(&'a mut self, plain: &'a Picture, faces: &[Region]) -> [&'a Picture; 2] {
        let mid = self.foveation.as_mut().map_or(plain, |(mask, foveator)| {
            mask.update(plain.planes[0].view(), faces);
            foveator.apply(plain, mask)
        });
        let base = match &mut self.base {
            BasePainter::Small(scaler) => scaler.scale(plain.view()),
            BasePainter::Gaussian(blur) => blur.blur(plain.view()),
            BasePainter::Sketch(sketcher) => sketcher.draw(mid),
        };
        [mid, base]
    }
}
