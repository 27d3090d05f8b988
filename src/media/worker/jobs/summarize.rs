//! A whole video's summary file, made beside its layers or by itself.

use std::path::{Path, PathBuf};

use gstreamer as gst;

use crate::analysis::summary::Summary;
use crate::config::Recipe;
use crate::media::protocol::{Extent, Failure, no_frames};
use crate::media::worker::clock::{Clock, Timing};
use crate::media::worker::consumer::Consumer;
use crate::media::worker::decode::{Decoder, Options};
use crate::media::worker::frame::{Frame, FrameFormat};
use crate::media::worker::layout::{Layout, ReadWatcher};
use crate::media::worker::plan::{Content, LayerPlan};
use crate::media::worker::source::source_element;
use crate::media::worker::study::{Studied, Study};
use crate::media::worker::{input, output};
use crate::policy::Layer;

/// A summary that lacks only the layers' bytes.
pub struct SummaryDraft {
    summary: Summary,
    studied: Studied,
}

/// The task that encodes nothing. It sees the same pictures as the default layers' job does of footage.
pub fn analyze(source: &Extent, out: &Path) -> Result<PathBuf, Failure> {
    let watcher = ReadWatcher::default();
    let options = Options { mute: true, watcher: Some(watcher.clone()), ..Options::default() };
    let decoder = Decoder::open(&source_element(source)?, &options)?;
    let format = decoder.format(&decoder.first_frame()?, decoder.orientation())?;
    let [size, _] = LayerPlan { recipe: &Recipe::default(), content: Content::Footage }.sizes(format.size);
    let pictures = SummaryFrames { study: Study::new(&format, size, true, out)?, clock: Clock::new(&format) };
    let (SummaryFrames { study, clock }, _) = decoder.run(pictures, None::<SummaryFrames>)?;
    let (studied, timing) = study.finish(|_| Ok(()))?.zip(clock.timing()).ok_or_else(no_frames)?;
    SummaryDraft::new(studied, &format, timing, source, &watcher)?.write(out)
}

struct SummaryFrames {
    study: Study,
    clock: Clock,
}

impl Consumer for SummaryFrames {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        self.study.push(&frame, self.clock.place(frame.time, frame.duration), |_| Ok(()))
    }
}

impl SummaryDraft {
    /// `watcher` has seen all of `source` decoded.
    pub fn new(
        studied: Studied,
        format: &FrameFormat,
        timing: Timing,
        source: &Extent,
        watcher: &ReadWatcher,
    ) -> Result<SummaryDraft, Failure> {
        let watched = watcher.layout(source.len);
        let layout = Layout::read(&input::open(source)?).unwrap_or(watched);
        let mut summary = studied
            .findings
            .summary(format.shown, timing.start..timing.start.saturating_add(timing.duration));
        let mut jpeg = 0..0;
        for (key, serial) in summary.key_frames.iter_mut().zip(studied.findings.serials()) {
            jpeg = jpeg.end..jpeg.end + studied.stills.len_of(serial);
            (key.jpeg, key.bytes) = (jpeg.clone(), layout.to_show(nanos(key.time)));
        }
        for segment in &mut summary.segments {
            // The sound may outlast the picture.
            let end = if segment.end < summary.duration { nanos(segment.end) } else { i64::MAX };
            segment.bytes = layout.to_play(nanos(segment.start)..end);
        }
        Ok(SummaryDraft {
            summary: Summary { original_len: source.len, index: layout.index, ..summary },
            studied,
        })
    }

    /// `origin` is where the layer's time 0 lies on the source's timeline, in nanoseconds.
    pub fn add_layer(&mut self, layer: Layer, file: &Extent, origin: i64) -> Result<(), Failure> {
        let layout = Layout::read(&input::open(file)?);
        for key in &mut self.summary.key_frames {
            let bytes = layout.as_ref().map(|layout| layout.to_show(nanos(key.time) - origin));
            *(if layer == Layer::Mid { &mut key.mid_bytes } else { &mut key.base_bytes }) = bytes;
        }
        Ok(())
    }

    pub fn write(self, out: &Path) -> Result<PathBuf, Failure> {
        let (path, Studied { findings, stills }) = (out.join("summary"), self.studied);
        output::write_whole(&path, |file| {
            file.write_all(&self.summary.head()?)?;
            stills.write(findings.serials(), file)
        })?;
        Ok(path)
    }
}

fn nanos(seconds: f64) -> i64 {
    (seconds * 1e9).round() as i64
}
