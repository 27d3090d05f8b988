//! Progress through a list of videos: a bar on a terminal, and a line now and then in a log.

use std::cell::Cell;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

const BETWEEN_LINES: Duration = Duration::from_secs(5);

pub struct ProgressMeter {
    bar: ProgressBar,
    /// The step of the last line, and when that was.
    said: Cell<(&'static str, Instant)>,
}

impl ProgressMeter {
    /// For the video at `place` among `count`.
    pub fn new(video: &Path, place: usize, count: usize) -> Result<ProgressMeter> {
        let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {prefix}: {wide_msg}")?;
        let bar = ProgressBar::new(100).with_style(style).with_prefix(format!(
            "[{}/{count}] {}",
            place + 1,
            video.display()
        ));
        Ok(ProgressMeter { bar, said: Cell::new(("", Instant::now())) })
    }

    pub fn show(&self, step: &'static str, share: f64) {
        self.bar.set_message(step);
        self.bar.set_position((share * 100.0) as u64);
        let (last, then) = self.said.get();
        if self.bar.is_hidden() && (step != last || then.elapsed() > BETWEEN_LINES) {
            self.said.set((step, Instant::now()));
            // Nobody may be reading.
            let _ = writeln!(std::io::stderr(), "{}: {step} {:.0}%", self.bar.prefix(), share * 100.0);
        }
    }
}

impl Drop for ProgressMeter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
