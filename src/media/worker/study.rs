//! From decoded frames to plain pictures, with what analysis says about each.

use std::path::Path;

use super::frame::{Frame, FrameFormat};
use super::normalize::Normalizer;
use super::stills::Stills;
use crate::analysis::{Analyzer, Findings, Judged, Size};
use crate::media::protocol::Failure;

pub struct Study {
    pub normalizer: Normalizer,
    analysis: Option<(Analyzer, Stills)>,
}

pub struct Studied {
    pub findings: Findings,
    pub stills: Stills,
}

impl Study {
    /// Its pictures are upright, in the format's colours and of this `size`.
    pub fn new(format: &FrameFormat, size: Size, analyze: bool, spool_dir: &Path) -> Result<Self, Failure> {
        let analysis =
            || Ok::<_, Failure>((Analyzer::new(size, format.period())?, Stills::new(format, spool_dir)?));
        Ok(Study { normalizer: Normalizer::new(format, size), analysis: analyze.then(analysis).transpose()? })
    }

    /// `time` is in nanoseconds: 0 for the first frame, and rising. `out` gets each picture in its turn.
    pub fn push(
        &mut self,
        frame: &Frame,
        time: i64,
        mut out: impl FnMut(Judged) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let plain = self.normalizer.normalize(frame)?;
        match &mut self.analysis {
            Some((analyzer, stills)) => {
                analyzer.push(plain, time, |judged| stills.keep(&judged).and_then(|()| out(judged)))
            }
            None => out(Judged { picture: plain, time, key: false, faces: &[] }),
        }
    }

    pub fn finish(
        self,
        mut out: impl FnMut(Judged) -> Result<(), Failure>,
    ) -> Result<Option<Studied>, Failure> {
        let Some((analyzer, mut stills)) = self.analysis else { return Ok(None) };
        let findings = analyzer.finish(|judged| stills.keep(&judged).and_then(|()| out(judged)))?;
        Ok(Some(Studied { findings, stills }))
    }
}
