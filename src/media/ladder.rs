//! Both layers' video, made from one stream of frames.

use std::path::Path;

use super::encoder::{Settings, Video, VideoEncoder};
use super::frame::{Format, Frame};
use super::kit::Kit;
use super::paint::Painter;
use super::study::{Studied, Study};
use super::{Failure, quirks};
use crate::analysis::Judged;
use crate::config::Recipe;

/// Here and in its callers, a pair is `mid` and then `base`, as in `Layer::DERIVED`.
pub struct Ladder {
    study: Study,
    rungs: Rungs,
}

struct Rungs {
    painter: Painter,
    encoders: [VideoEncoder; 2],
}

impl Ladder {
    pub fn new(
        format: &Format,
        recipe: &Recipe,
        kit: &Kit,
        [mid, base]: [Settings; 2],
        spool_dir: &Path,
    ) -> Result<Self, Failure> {
        let quirks = quirks::of(&kit.encoder)?;
        let encoder = |mut settings: Settings| {
            // Hardware shares its bit rate out by the stated frame rate, whatever the timestamps say.
            settings.frame_rate = settings.frame_rate.or(format.frame_rate.filter(|_| quirks.hardware));
            VideoEncoder::new(quirks, settings, &format.colorimetry, spool_dir)
        };
        let painter = Painter::new(format, recipe, mid.size, base.size);
        Ok(Ladder {
            study: Study::new(format, mid.size, recipe.analyze, spool_dir)?,
            rungs: Rungs { painter, encoders: [encoder(mid)?, encoder(base)?] },
        })
    }

    /// `time` is in nanoseconds: 0 for the first frame, and rising.
    pub fn push(&mut self, frame: &Frame, time: i64) -> Result<(), Failure> {
        self.study.push(frame, time, |judged| self.rungs.push(judged))
    }

    pub fn finish(mut self) -> Result<([Video; 2], Option<Studied>), Failure> {
        let studied = self.study.finish(|judged| self.rungs.push(judged))?;
        let [mid, base] = self.rungs.encoders;
        Ok(([mid.finish()?, base.finish()?], studied))
    }
}

impl Rungs {
    fn push(&mut self, Judged { picture, time, key, faces }: Judged) -> Result<(), Failure> {
        let pictures = self.painter.paint(picture, faces);
        self.encoders
            .iter_mut()
            .zip(pictures)
            .try_for_each(|(encoder, picture)| encoder.push(picture, time, key))
    }
}
