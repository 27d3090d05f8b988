//! The layers of a whole file: two MP4 files that together keep to the budget.

use std::path::Path;

use gstreamer as gst;

use super::audio::{self, AudioEncoder};
use super::decode::{self, Consumer, Decoder};
use super::frame::{Format, Frame};
use super::kit::Kit;
use super::ladder::Ladder;
use super::mp4::{Movie, Timing};
use super::track::{NANOS, rescale};
use super::{Extent, Failure, LeftOut, Made, Report, input, output, plan};
use crate::config::Recipe;
use crate::policy::Layer;

/// The first pass fits unless the file misstates its length or is squeezed very hard already.
const PASSES: usize = 3;
/// An MP4's size before its first sample, and the index's growth with each frame and audio packet.
const HEADER_BYTES: f64 = 1400.0;
const FRAME_INDEX_BYTES: f64 = 13.0;
const PACKET_INDEX_BYTES: f64 = 4.5;
const ASSUMED_FRAME_RATE: i32 = 30;

/// What a pass that overshot has taught.
#[derive(Clone, Copy)]
struct Hindsight {
    seconds: f64,
    frames: usize,
    /// The part of the budget to aim for now.
    aim: f64,
}

pub fn make_layers(source: &Extent, recipe: &Recipe, kit: &Kit, out: &Path) -> Result<Report, Failure> {
    let budget = plan::budget(source.len);
    let (mut movies, mut planned_seconds) = encode(source, recipe, kit, out, None)?;
    let mut aim = 1.0;
    for _ in 1..PASSES {
        let total: u64 = movies.iter().map(Movie::len).sum();
        let [_, base] = &movies;
        if total <= budget || base.index_len() >= budget {
            break;
        }
        // A misstated length explains an overshoot by itself.
        if planned_seconds > base.seconds() * 0.9 {
            aim *= (0.85 * budget as f64 / total as f64).powi(2).max(0.2);
        }
        let hindsight = Hindsight { seconds: base.seconds(), frames: base.frames(), aim };
        drop(movies);
        (movies, planned_seconds) = encode(source, recipe, kit, out, Some(hindsight))?;
    }

    let mut report = Report { frames: movies[0].frames() as u64, ..Report::default() };
    let mut room = budget;
    for (layer, movie) in Layer::DERIVED.into_iter().zip(movies) {
        if movie.len() > room {
            let reason = format!(
                "it takes {} bytes, and only {room} are left of half the source's {}",
                movie.len(),
                source.len
            );
            report.left_out.push(LeftOut { layer, reason });
            continue;
        }
        let (path, size) = (out.join(format!("{layer}.mp4")), movie.size());
        let bytes = output::write_whole(&path, |file| movie.write(file))?;
        room = room.saturating_sub(bytes);
        report.made.push(Made {
            layer,
            path,
            bytes,
            width: size.width as u32,
            height: size.height as u32,
            init_len: 0,
        });
    }
    Ok(report)
}

/// One decode. Also returns the length in seconds for which it was planned.
fn encode(
    source: &Extent,
    recipe: &Recipe,
    kit: &Kit,
    out: &Path,
    hindsight: Option<Hindsight>,
) -> Result<([Movie; 2], f64), Failure> {
    let decoder = Decoder::open(&input::source(source)?, &kit.assist(recipe.mid_height))?;
    let first = decoder.first_frame()?;
    let format = decoder.format(&first, decoder.orientation())?;
    let clock = Clock::new(&format);
    let Hindsight { seconds, frames, aim } = hindsight.unwrap_or_else(|| {
        let start = first.time.unwrap_or(0);
        // Containers disagree on whether a late start counts. With no length at all, quality decides.
        let nanos = decoder.duration().map_or(NANOS / 10, |end| if end > start { end - start } else { end });
        Hindsight { seconds: nanos as f64 / NANOS as f64, frames: (nanos / clock.period) as usize, aim: 1.0 }
    });
    drop(first);

    let container = HEADER_BYTES + frames as f64 * FRAME_INDEX_BYTES;
    let mut bytes = plan::shares((plan::budget(source.len) as f64 - 2.0 * container).max(0.0) * aim, recipe);
    let mut sound = None;
    if decoder.has_audio() {
        let settings = plan::audio(bytes.map(|bytes| bytes * 8.0 / seconds));
        for (bytes, settings) in bytes.iter_mut().zip(&settings) {
            let packets = f64::from(settings.sample_rate) / audio::PACKET as f64;
            *bytes -= seconds * (f64::from(settings.bit_rate) / 8.0 + packets * PACKET_INDEX_BYTES);
        }
        sound = Some(Sound([AudioEncoder::new(settings[0], out)?, AudioEncoder::new(settings[1], out)?]));
    }
    let sizes = plan::sizes(format.size, recipe, aim.sqrt().max(0.5));
    let ladder =
        Ladder::new(&format, recipe, kit, plan::video(format.size, sizes, bytes, seconds, recipe), out)?;

    let (pictures, sound) = decoder.run(Pictures { ladder, clock }, sound)?;
    let timing = pictures.clock.timing().ok_or_else(decode::no_frames)?;
    let [mid, base] = pictures.ladder.finish()?;
    let [mid_audio, base_audio] = match sound {
        Some(Sound([mid, base])) => [mid.finish()?, base.finish()?],
        None => [None, None],
    };
    Ok(([Movie::new(mid, timing, mid_audio)?, Movie::new(base, timing, base_audio)?], seconds))
}

struct Pictures {
    ladder: Ladder,
    clock: Clock,
}

impl Consumer for Pictures {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        self.ladder.push(&frame, self.clock.place(frame.time, frame.duration))
    }
}

struct Sound([AudioEncoder; 2]);

impl Consumer for Sound {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.0.iter_mut().try_for_each(|encoder| encoder.take(sample))
    }
}

/// Gives frames times that start at 0 and rise, whatever the source says. All are in nanoseconds.
struct Clock {
    rate: gst::Fraction,
    period: i64,
    start: Option<i64>,
    last: Option<i64>,
    end: i64,
}

impl Clock {
    /// Matroska and FLV round to this. Undoing it keeps the rate constant and the index small.
    const ROUNDING: i64 = NANOS / 1000;

    fn new(format: &Format) -> Self {
        let plausible = |rate: &gst::Fraction| rate.numer() / rate.denom() < 500 && rate.numer() <= 1_000_000;
        let rate = format.frame_rate.filter(plausible).unwrap_or(ASSUMED_FRAME_RATE.into());
        let period = rescale(rate.denom().into(), rate.numer().into(), NANOS);
        Clock { rate, period, start: None, last: None, end: 0 }
    }

    fn place(&mut self, time: Option<i64>, duration: Option<i64>) -> i64 {
        let start = *self.start.get_or_insert(time.unwrap_or(0));
        let time = time.map_or(self.end, |time| time - start);
        let (numer, span) = (i64::from(self.rate.numer()), i64::from(self.rate.denom()) * NANOS);
        let on_grid = rescale(rescale(time, span, numer), numer, span);
        let time = if (time - on_grid).abs() <= Self::ROUNDING { on_grid } else { time };
        let time = self.last.map_or(0, |last| time.max(last.saturating_add(Self::ROUNDING)));
        let duration = duration
            .filter(|duration| *duration > Self::ROUNDING && (duration - self.period).abs() > Self::ROUNDING);
        self.last = Some(time);
        self.end = time.saturating_add(duration.unwrap_or(self.period));
        time
    }

    fn timing(&self) -> Option<Timing> {
        // A multiple of the frame rate, near MPEG's 90 kHz.
        let numer = self.rate.numer() as u32;
        Some(Timing { start: self.start?, duration: self.end, timescale: numer * 90_000u32.div_ceil(numer) })
    }
}
