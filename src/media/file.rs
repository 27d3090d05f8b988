//! The layers of a whole file: two MP4 files that together keep to the budget.

use std::path::Path;

use gstreamer as gst;

use super::audio::{self, AudioEncoder};
use super::clock::Clock;
use super::decode::{self, Consumer, Decoder, Options};
use super::fingerprint::{Hearing, Taker};
use super::frame::Frame;
use super::kit::Kit;
use super::ladder::Ladder;
use super::layout::Watcher;
use super::mp4::Movie;
use super::summarize::Draft;
use super::track::NANOS;
use super::{Extent, Failure, LeftOut, Made, Report, input, output, plan};
use crate::analysis::fingerprint::Fingerprint;
use crate::config::Recipe;
use crate::policy::Layer;

/// The first pass fits unless the file misstates its length or is squeezed very hard already.
const PASSES: usize = 3;
/// An MP4's size before its first sample, and the index's growth with each frame and audio packet.
const HEADER_BYTES: f64 = 1400.0;
const FRAME_INDEX_BYTES: f64 = 13.0;
const PACKET_INDEX_BYTES: f64 = 4.5;

/// What a pass that overshot has taught.
#[derive(Clone, Copy)]
struct Hindsight {
    seconds: f64,
    frames: usize,
    /// The part of the budget to aim for now.
    aim: f64,
}

/// What one decode gives.
struct Pass {
    movies: [Movie; 2],
    draft: Option<Draft>,
    fingerprint: Option<Box<Fingerprint>>,
    /// The length for which it was planned.
    seconds: f64,
}

pub fn make_layers(source: &Extent, recipe: &Recipe, kit: &Kit, out: &Path) -> Result<Report, Failure> {
    let budget = plan::budget(source.len);
    let mut pass = encode(source, recipe, kit, out, None)?;
    let mut aim = 1.0;
    for _ in 1..PASSES {
        let total: u64 = pass.movies.iter().map(Movie::len).sum();
        let [_, base] = &pass.movies;
        if total <= budget || base.index_len() >= budget {
            break;
        }
        // A misstated length explains an overshoot by itself.
        if pass.seconds > base.seconds() * 0.9 {
            aim *= (0.85 * budget as f64 / total as f64).powi(2).max(0.2);
        }
        let hindsight = Hindsight { seconds: base.seconds(), frames: base.frames(), aim };
        drop(pass);
        pass = encode(source, recipe, kit, out, Some(hindsight))?;
    }

    let Pass { movies, mut draft, fingerprint, .. } = pass;
    let mut report = Report { frames: movies[0].frames() as u64, fingerprint, ..Report::default() };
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
        let (path, size, origin) = (out.join(format!("{layer}.mp4")), movie.size(), movie.origin());
        let bytes = output::write_whole(&path, |file| movie.write(file))?;
        if let Some(draft) = &mut draft {
            draft.add_layer(layer, &Extent { path: path.clone(), offset: 0, len: bytes }, origin)?;
        }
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
    report.summary = draft.map(|draft| draft.write(out)).transpose()?;
    Ok(report)
}

fn encode(
    source: &Extent,
    recipe: &Recipe,
    kit: &Kit,
    out: &Path,
    hindsight: Option<Hindsight>,
) -> Result<Pass, Failure> {
    let watcher = Watcher::default();
    let options =
        Options { watcher: recipe.analyze.then(|| watcher.clone()), ..kit.options(recipe.mid_height) };
    let decoder = Decoder::open(&input::source(source)?, &options)?;
    let first = decoder.first_frame()?;
    let format = decoder.format(&first, decoder.orientation())?;
    let clock = Clock::new(&format);
    let Hindsight { seconds, frames, aim } = hindsight.unwrap_or_else(|| {
        let start = first.time.unwrap_or(0);
        // Containers disagree on whether a late start counts. With no length at all, quality decides.
        let nanos = decoder.duration().map_or(NANOS / 10, |end| if end > start { end - start } else { end });
        Hindsight { seconds: nanos as f64 / NANOS as f64, frames: (nanos / clock.period) as usize, aim: 1.0 }
    });
    let taker = recipe.fingerprint.then(|| Taker::new(source, &decoder, &first, &format)).transpose()?;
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

    let hearing = recipe.fingerprint.then(Hearing::default);
    let (pictures, (sound, hearing)) = decoder.run(Pictures { ladder, clock, taker }, (sound, hearing))?;
    let timing = pictures.clock.timing().ok_or_else(decode::no_frames)?;
    let fingerprint =
        pictures.taker.zip(hearing).map(|(taker, hearing)| taker.finish(timing, hearing).into());
    let ([mid, base], studied) = pictures.ladder.finish()?;
    let [mid_audio, base_audio] = match sound {
        Some(Sound([mid, base])) => [mid.finish()?, base.finish()?],
        None => [None, None],
    };
    let movies = [Movie::new(mid, timing, mid_audio)?, Movie::new(base, timing, base_audio)?];
    let draft = studied.map(|studied| Draft::new(studied, &format, timing, source, &watcher)).transpose()?;
    Ok(Pass { movies, draft, fingerprint, seconds })
}

struct Pictures {
    ladder: Ladder,
    clock: Clock,
    taker: Option<Taker>,
}

impl Consumer for Pictures {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let time = self.clock.place(frame.time, frame.duration);
        self.taker.iter_mut().try_for_each(|taker| taker.see(&frame, time))?;
        self.ladder.push(&frame, time)
    }
}

struct Sound([AudioEncoder; 2]);

impl Consumer for Sound {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.0.iter_mut().try_for_each(|encoder| encoder.take(sample))
    }
}
