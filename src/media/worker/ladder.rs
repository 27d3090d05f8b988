//! Both layers' video, made from one stream of frames.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;

use super::encoder::{EncodedVideo, Marks, VideoEncoder};
use super::frame::{Frame, FrameFormat};
use super::paint::Painter;
use super::plan::{Content, LayerPlan};
use super::quirks;
use super::rate::VideoSettings;
use super::screen::Thinner;
use super::study::{Studied, Study};
use super::verify::{AudioTracks, LayerCheck, Opener, Reference};
use crate::analysis::{Judged, Picture};
use crate::config::{BaseProfile, Recipe};
use crate::media::protocol::{ElementSelection, Failure, LeftOut};
use crate::policy::Layer;

/// Here and in its callers, a pair is `mid` and then `base`, as in `Layer::DERIVED`.
pub struct Ladder {
    study: Study,
    feeder: Feeder,
}

/// Decides which pictures go to the encoders.
struct Feeder {
    content: Content,
    thinner: Option<Thinner>,
    /// Those of the frames that are in the study.
    captions: VecDeque<Vec<u8>>,
    rungs: Rungs,
}

struct Rungs {
    painter: Painter,
    encoders: [VideoEncoder; 2],
    reference: Reference,
}

/// What the finished layers must pass.
pub struct LayerChecker {
    reference: Arc<Reference>,
}

impl LayerChecker {
    /// Returns why `layer`, which `file` reads, must be left out. A flaw in hardware's work is a
    /// failure instead, so that the job is done again in software.
    pub fn examine(
        &self,
        (layer, file): (Layer, Opener),
        sound: Option<&AudioTracks>,
        recipe: &Recipe,
        selection: &ElementSelection,
    ) -> Result<Option<LeftOut>, Failure> {
        let is_stylised = layer == Layer::Base && recipe.base_profile != BaseProfile::Small;
        let check = LayerCheck {
            reference: Some(self.reference.clone()),
            sound,
            is_stylised,
            least_side: 0,
            decoder: selection.decoder.clone(),
        };
        match check.run(file)? {
            Some(flaw) if selection.hardware().next().is_some() => {
                Err(Failure::Worker(format!("{layer} is wrong: {flaw}")))
            }
            flaw => Ok(flaw.map(|flaw| LeftOut { layer, reason: format!("it failed its check: {flaw}") })),
        }
    }
}

impl Ladder {
    pub fn new(
        format: &FrameFormat,
        LayerPlan { recipe, content }: LayerPlan,
        selection: &ElementSelection,
        [mid, base]: [VideoSettings; 2],
        spool_dir: &Path,
    ) -> Result<Self, Failure> {
        let quirks = quirks::of(&selection.encoder)?;
        let encoder = |mut settings: VideoSettings| {
            // Hardware shares its bit rate out by the stated frame rate, whatever the timestamps say.
            settings.frame_rate = settings.frame_rate.or(format.frame_rate.filter(|_| quirks.hardware));
            VideoEncoder::new(quirks, settings, &format.colorimetry, spool_dir)
        };
        let painter = Painter::new(format, recipe, mid.size, base.size);
        let mut study = Study::new(format, mid.size, recipe.analyze, spool_dir)?;
        study.normalizer.expects_repeats = content == Content::Screen;
        Ok(Ladder {
            study,
            feeder: Feeder {
                content,
                thinner: None,
                captions: VecDeque::new(),
                rungs: Rungs {
                    painter,
                    encoders: [encoder(mid)?, encoder(base)?],
                    reference: Reference::new(mid.size),
                },
            },
        })
    }

    /// `time` is in nanoseconds: 0 for the first frame, and rising.
    pub fn push(&mut self, frame: &Frame, time: i64, captions: Vec<u8>) -> Result<(), Failure> {
        self.feeder.captions.push_back(captions);
        self.study.push(frame, time, |judged| self.feeder.push(judged))
    }

    pub fn finish(mut self) -> Result<([EncodedVideo; 2], LayerChecker, Option<Studied>), Failure> {
        let studied = self.study.finish(|judged| self.feeder.push(judged))?;
        self.feeder.catch_up(None)?;
        let Rungs { encoders: [mid, base], reference, .. } = self.feeder.rungs;
        Ok(([mid.finish()?, base.finish()?], LayerChecker { reference: Arc::new(reference) }, studied))
    }
}

impl Feeder {
    fn push(&mut self, Judged { picture, time, key, faces }: Judged) -> Result<(), Failure> {
        self.catch_up(Some(time))?;
        let captions = &self.captions.pop_front().unwrap_or_default();
        let key = key || self.rungs.encoders[0].is_key_due(time);
        if self.content == Content::Screen {
            let thinner = self.thinner.get_or_insert_with(|| Thinner::new(picture));
            if !thinner.keeps(picture, time, key || !captions.is_empty()) {
                return Ok(());
            }
        }
        self.rungs.push(picture, time, Marks { key, faces, captions })
    }

    /// Encodes a picture that was left out, if it would be missed before `time`, or is the last.
    fn catch_up(&mut self, time: Option<i64>) -> Result<(), Failure> {
        let owed = self.thinner.as_mut().and_then(|thinner| thinner.owed(time));
        owed.map_or(Ok(()), |(picture, time)| self.rungs.push(picture, time, Marks::default()))
    }
}

impl Rungs {
    fn push(&mut self, plain: &Picture, time: i64, marks: Marks) -> Result<(), Failure> {
        self.reference.push(plain, time, marks.key);
        for (encoder, picture) in self.encoders.iter_mut().zip(self.painter.paint(plain, marks.faces)) {
            let faces: Vec<_> =
                marks.faces.iter().map(|face| face.scaled(plain.size(), encoder.size())).collect();
            encoder.push(picture, time, Marks { faces: &faces, ..marks })?;
        }
        Ok(())
    }
}
