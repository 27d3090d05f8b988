//! A video of any frame rate, seen at the library's. Frames are counted that way throughout.

use std::path::PathBuf;

use gstreamer as gst;

use crate::media::protocol::{FRAME_RATE, Failure, Workspace, no_frames, progress_path};
use crate::media::worker::channel::progress;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::decode::Decoder;
use crate::media::worker::frame::{Frame, FrameFormat};
use crate::media::worker::source::source_element;
use crate::media::worker::track::{NANOS, rescale};

pub const PERIOD: i64 = NANOS / FRAME_RATE as i64;
/// A step outside these is a damaged timestamp, and no pause.
const PLAUSIBLE_STEP: std::ops::Range<i64> = -NANOS..600 * NANOS;
const FRAMES_BETWEEN_REPORTS: usize = 2 * FRAME_RATE;

pub trait GridConsumer: Send + 'static {
    /// `repeat` tells that this is the same frame as last time.
    fn watch(&mut self, number: usize, frame: &Frame, repeat: bool) -> Result<(), Failure>;
}

pub struct GridVideo {
    decoder: Decoder,
    pub format: FrameFormat,
    /// When its first frame is shown, in nanoseconds.
    pub start: i64,
    progress: PathBuf,
}

struct Grid<W> {
    watcher: W,
    /// The source's time at frame 0.
    start: i64,
    /// The latest frame, its time, and whether it has been watched.
    held: Option<(Frame, i64, bool)>,
    /// The time from the frame before to that one.
    step: i64,
    next: usize,
    expected: f64,
    progress: PathBuf,
}

impl GridVideo {
    pub fn open(workspace: &Workspace) -> Result<GridVideo, Failure> {
        let decoder = Decoder::open(&source_element(&workspace.source)?, &Default::default())?;
        let first = decoder.first_frame()?;
        let (format, start) = (decoder.format(&first, decoder.orientation())?, first.time.unwrap_or(0));
        Ok(GridVideo { decoder, format, start, progress: progress_path(&workspace.dir) })
    }

    pub fn play<W: GridConsumer, A: Consumer>(self, watcher: W, audio: A) -> Result<(W, A), Failure> {
        let GridVideo { decoder, start, progress, .. } = self;
        let expected = decoder.duration().map_or(f64::INFINITY, |nanos| (nanos / PERIOD) as f64);
        let grid = Grid { watcher, start, held: None, step: PERIOD, next: 0, expected, progress };
        let (mut grid, audio) = decoder.run(grid, audio)?;
        let (last, time, _) = grid.held.as_ref().ok_or_else(no_frames)?;
        let end =
            time + last.duration.filter(|duration| PLAUSIBLE_STEP.contains(duration)).unwrap_or(grid.step);
        grid.fill(end.max(PERIOD))?;
        Ok((grid.watcher, audio))
    }
}

impl<W: GridConsumer> Grid<W> {
    /// Shows the held frame until `time`.
    fn fill(&mut self, time: i64) -> Result<(), Failure> {
        let Some((frame, _, watched)) = &mut self.held else { return Ok(()) };
        while (self.next as i64) < rescale(time, PERIOD, 1) {
            self.watcher.watch(self.next, frame, std::mem::replace(watched, true))?;
            if self.next.is_multiple_of(FRAMES_BETWEEN_REPORTS) {
                // It only moves a progress bar.
                let _ = std::fs::write(
                    &self.progress,
                    (self.next as f64 / self.expected.max(1.0)).min(1.0).to_string(),
                );
            }
            progress();
            self.next += 1;
        }
        Ok(())
    }
}

impl<W: GridConsumer> Consumer for Grid<W> {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let (frame, mut time) = (Frame::new(sample)?, 0);
        if let Some((_, before, _)) = self.held {
            match frame.time.map(|time| time - self.start - before) {
                Some(step) if PLAUSIBLE_STEP.contains(&step) => self.step = step.max(0),
                Some(step) => self.start += step - self.step,
                None => self.step = frame.duration.unwrap_or(PERIOD),
            }
            time = before + self.step;
        }
        self.fill(time)?;
        self.held = Some((frame, time, false));
        Ok(())
    }
}
