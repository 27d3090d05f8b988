//! Probes: a test card is encoded and decoded by the code that does jobs, and must come back whole.

use std::path::Path;

use gstreamer as gst;

use super::channel::progress;
use super::clock::Timing;
use super::consumer::Consumer;
use super::decode::{Decoder, Options};
use super::encoder::{self, Marks, VideoEncoder};
use super::frame::Frame;
use super::mp4::Movie;
use super::plugins;
use super::quirks::{self, Quirks};
use super::rate::{Effort, RateControl, VideoSettings};
use super::source::source_element;
use super::track::NANOS;
use crate::analysis::{Picture, Scaler, Size, test_card};
use crate::media::protocol::{ElementSelection, Extent, Failure};

const FRAME_RATE: usize = 30;
/// Neither has whole macroblocks, which is where drivers go wrong. Software needs less proof.
const HARDWARE_CARD: TestCard =
    TestCard { size: Size { width: 854, height: 472 }, frames: 12, bits_per_pixel: 0.3 };
const SOFTWARE_CARD: TestCard =
    TestCard { size: Size { width: 100, height: 56 }, frames: 3, bits_per_pixel: 2.0 };
/// The mean error that one row may have. Coding leaves less than 10, and a stripe or a shear over 30.
const WORST_ROW: usize = 24;

#[derive(Clone, Copy)]
pub struct TestCard {
    pub size: Size,
    pub frames: usize,
    pub bits_per_pixel: f64,
}

impl TestCard {
    /// Encodes it as an MP4 file in `dir`, which lasts as long as the first value.
    pub fn film(self, quirks: &'static Quirks, dir: &Path) -> Result<(tempfile::TempPath, Extent), Failure> {
        let time = |frame: usize| frame as i64 * NANOS / FRAME_RATE as i64;
        let bits = ((self.size.area() * FRAME_RATE) as f64 * self.bits_per_pixel) as u32;
        let settings = VideoSettings {
            size: self.size,
            rate: RateControl { quality: 20, finest: 0, mean: bits, cap: bits },
            effort: Effort::Quick,
            reorder: true,
            frame_rate: Some((FRAME_RATE as i32).into()),
        };
        let mut encoder = VideoEncoder::new(quirks, settings, &encoder::bt709(), dir)?;
        for frame in 0..self.frames {
            // A job asks for key frames as it goes.
            encoder.push(
                &test_card(self.size, frame),
                time(frame),
                Marks { key: frame == self.frames * 2 / 3, ..Default::default() },
            )?;
            progress();
        }
        let timing = Timing { start: 0, duration: time(self.frames), timescale: 90_000 };
        let movie = Movie::new(encoder.finish()?, timing, Vec::new(), &Default::default())?;
        let (mut file, len) = (tempfile::NamedTempFile::new_in(dir)?, movie.len());
        movie.write(&mut file)?;
        let extent = Extent { path: file.path().to_owned(), offset: 0, len };
        Ok((file.into_temp_path(), extent))
    }

    fn check(self, decoder: Decoder) -> Result<(), Failure> {
        let (judge, _) = decoder.run(CardChecker { card: self, seen: 0 }, None::<CardChecker>)?;
        match judge.seen == self.frames {
            true => Ok(()),
            false => Err(Failure::Worker(format!("{} of {} frames came back", judge.seen, self.frames))),
        }
    }
}

pub fn try_encoder(quirks: &'static Quirks, dir: &Path) -> Result<(), Failure> {
    let card = if quirks.hardware { HARDWARE_CARD } else { SOFTWARE_CARD };
    let (_file, film) = card.film(quirks, dir)?;
    // A board may have no software decoder at all. Its own decoder's probe then checks both.
    if quirks.hardware && plugins::is_installed("avdec_h264") {
        card.check(Decoder::open(&source_element(&film)?, &Options::default())?)?;
    }
    Ok(())
}

/// Of the selected decoder, and of its scaler if it has one.
pub fn decoder(selection: &ElementSelection, dir: &Path) -> Result<(), Failure> {
    let (_file, film) = HARDWARE_CARD.film(quirks::of(&selection.encoder)?, dir)?;
    let decoder = Decoder::open(&source_element(&film)?, &Options::using(selection, 360))?;
    match selection.decoder.iter().chain(&selection.scaler).find(|element| !decoder.uses(element)) {
        Some(element) => Err(Failure::Worker(format!("{element} would not start, or not take the video"))),
        None => HARDWARE_CARD.check(decoder),
    }
}

struct CardChecker {
    card: TestCard,
    seen: usize,
}

impl Consumer for CardChecker {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let (frame, mut scaler) = (Frame::new(sample)?, Scaler::new(self.card.size));
        let whole = is_like(scaler.scale(frame.planes()?), &test_card(self.card.size, self.seen));
        self.seen += 1;
        whole.then_some(()).ok_or_else(|| Failure::Worker("the picture came back damaged".into()))
    }
}

fn is_like(a: &Picture, b: &Picture) -> bool {
    a.planes.iter().zip(&b.planes).all(|(a, b)| {
        let width = a.size.width;
        a.data.chunks(width).zip(b.data.chunks(width)).all(|(a, b)| {
            a.iter().zip(b).map(|(a, b)| usize::from(a.abs_diff(*b))).sum::<usize>() <= WORST_ROW * width
        })
    })
}
