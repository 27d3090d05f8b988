//! From decoded frames to plain pictures, with what analysis says about each.

use std::path::Path;

use super::Failure;
use super::frame::{Format, Frame};
use super::stills::Stills;
use crate::analysis::{Analyzer, Findings, Judged, Orientation, Picture, Scaler, Size};

/// Only its scaling touches every source pixel. All else works on the result.
pub struct Study {
    scaler: Scaler,
    orientation: Orientation,
    turned: Option<Picture>,
    analysis: Option<(Analyzer, Stills)>,
}

pub struct Studied {
    pub findings: Findings,
    pub stills: Stills,
}

impl Study {
    /// Its pictures are upright, in video range and of this `size`.
    pub fn new(format: &Format, size: Size, analyze: bool, spool_dir: &Path) -> Result<Self, Failure> {
        let analysis =
            || Ok::<_, Failure>((Analyzer::new(size, format.period())?, Stills::new(format, spool_dir)?));
        Ok(Study { analysis: analyze.then(analysis).transpose()?, ..Study::plain(format, size) })
    }

    pub fn plain(format: &Format, size: Size) -> Self {
        Study {
            scaler: Scaler::new(format.orientation.turn_size(size)),
            orientation: format.orientation,
            turned: (!format.orientation.is_upright()).then(|| Picture::new(size)),
            analysis: None,
        }
    }

    /// `time` is in nanoseconds: 0 for the first frame, and rising. `out` gets each picture in its turn.
    pub fn push(
        &mut self,
        frame: &Frame,
        time: i64,
        mut out: impl FnMut(Judged) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut plain = self.scaler.scale(frame.planes()?);
        if let Some(turned) = &mut self.turned {
            self.orientation.turn(plain, turned);
            plain = turned;
        }
        if frame.is_full_range() {
            plain.narrow_range();
        }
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
