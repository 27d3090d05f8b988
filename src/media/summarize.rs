//! A whole video's summary file, made beside its layers or by itself.

use std::path::{Path, PathBuf};

use gstreamer as gst;

use super::clock::Clock;
use super::decode::{self, Consumer, Decoder, Options};
use super::frame::{Format, Frame};
use super::job::{Extent, Failure};
use super::layout::{Layout, Watcher};
use super::mp4::Timing;
use super::plan::{Content, Plan};
use super::study::{Studied, Study};
use super::{input, output};
use crate::analysis::summary::Summary;
use crate::config::Recipe;
use crate::policy::Layer;

/// A summary that lacks only the layers' bytes.
pub struct Draft {
    summary: Summary,
    studied: Studied,
}

/// The task that encodes nothing. It sees the same pictures as the default layers' job does of footage.
pub fn analyze(source: &Extent, out: &Path) -> Result<PathBuf, Failure> {
    let watcher = Watcher::default();
    let options = Options { mute: true, watcher: Some(watcher.clone()), ..Options::default() };
    let decoder = Decoder::open(&input::source(source)?, &options)?;
    let format = decoder.format(&decoder.first_frame()?, decoder.orientation())?;
    let [size, _] = Plan { recipe: &Recipe::default(), content: Content::Footage }.sizes(format.size);
    let pictures = Pictures { study: Study::new(&format, size, true, out)?, clock: Clock::new(&format) };
    let (Pictures { study, clock }, _) = decoder.run(pictures, None::<Pictures>)?;
    let (studied, timing) = study.finish(|_| Ok(()))?.zip(clock.timing()).ok_or_else(decode::no_frames)?;
    Draft::new(studied, &format, timing, source, &watcher)?.write(out)
}

struct Pictures {
    study: Study,
    clock: Clock,
}

impl Consumer for Pictures {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        self.study.push(&frame, self.clock.place(frame.time, frame.duration), |_| Ok(()))
    }
}

impl Draft {
    /// `watcher` has seen all of `source` decoded.
    pub fn new(
        studied: Studied,
        format: &Format,
        timing: Timing,
        source: &Extent,
        watcher: &Watcher,
    ) -> Result<Draft, Failure> {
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
        Ok(Draft { summary: Summary { original_len: source.len, index: layout.index, ..summary }, studied })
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
