//! The layers of a whole file: two MP4 files, each kept only if it is good and usefully smaller.

use std::path::Path;

use gstreamer as gst;

use super::summarize::SummaryDraft;
use crate::analysis::Size;
use crate::analysis::fingerprint::Fingerprint;
use crate::config::{BaseProfile, Recipe};
use crate::media::protocol::{ElementSelection, Extent, Failure, LayerReport, LeftOut, MadeLayer, no_frames};
use crate::media::worker::audio::{self, AudioSettings};
use crate::media::worker::clock::Clock;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::decode::{Decoder, Options};
use crate::media::worker::extras::{self, AudioTrackEncoder, Extras};
use crate::media::worker::fingerprint::{AudioFingerprinter, VideoFingerprinter};
use crate::media::worker::frame::Frame;
use crate::media::worker::ladder::{Ladder, LayerChecker};
use crate::media::worker::layout::ReadWatcher;
use crate::media::worker::meter::LoudnessMeter;
use crate::media::worker::mp4::{Attachments, Movie};
use crate::media::worker::plan::{self, Content, LayerPlan};
use crate::media::worker::source::source_element;
use crate::media::worker::track::NANOS;
use crate::media::worker::tracks::TrackKind;
use crate::media::worker::verify::AudioTracks;
use crate::media::worker::{output, screen};
use crate::policy::Layer;

/// An MP4's size before its first sample, and the index's growth with each frame and audio packet.
const HEADER_BYTES: f64 = 1400.0;
const FRAME_INDEX_BYTES: f64 = 13.0;
const PACKET_INDEX_BYTES: f64 = 4.5;

/// In steps of CRF. A second pass doubles the CPU, so it must save about a third of the bytes.
const WORTH_A_PASS: u32 = 4;

/// What a pass has shown of the source, which a container's header only claims.
#[derive(Clone, Copy)]
struct Measured {
    seconds: f64,
    frames: usize,
    /// The upright size of frames that are far larger than the first.
    size: Option<Size>,
    /// The bit/s that each layer's video takes at its best quality.
    appetites: Option<[f64; 2]>,
}

/// What one decode gives.
struct Pass {
    movies: [Movie; 2],
    checker: LayerChecker,
    sounds: AudioTracks,
    frames: usize,
    /// A track that the layers lack.
    lost: Option<String>,
    draft: Option<SummaryDraft>,
    fingerprint: Option<Box<Fingerprint>>,
    /// What to plan a second pass by, if that could come nearer to the budget or to the size of the frames.
    measured: Option<Measured>,
}

pub fn make_layers(
    source: &Extent,
    recipe: &Recipe,
    selection: &ElementSelection,
    out: &Path,
) -> Result<LayerReport, Failure> {
    let content = match recipe.screen_height {
        0 => Content::Footage,
        side => screen::survey(source, Options::using(selection, side))?,
    };
    let plan = LayerPlan { recipe, content };
    let mut pass = encode(source, plan, selection, out, None)?;
    if let Some(measured) = pass.measured {
        drop(pass);
        pass = encode(source, plan, selection, out, Some(measured))?;
    }

    let Pass { movies, checker, sounds, frames, lost, mut draft, fingerprint, .. } = pass;
    let mut report = LayerReport { frames: frames as u64, fingerprint, ..LayerReport::default() };
    for (layer, movie) in Layer::DERIVED.into_iter().zip(movies) {
        // The other profiles have `mid`'s size or more, and were asked for as they are.
        let mid =
            report.made.last().filter(|_| recipe.base_profile == BaseProfile::Small).map(|mid| mid.bytes);
        let lacking = lost.as_ref().map(|track| format!("it could not keep the source's {track}"));
        if let Some(reason) = lacking.or_else(|| plan::why_too_large(movie.len(), source.len, mid)) {
            report.left_out.push(LeftOut { layer, reason });
            continue;
        }
        let (path, size, origin) = (out.join(format!("{layer}.mp4")), movie.size(), movie.origin());
        let bytes = output::write_whole(&path, |file| movie.write(file))?;
        let file = Extent { path: path.clone(), offset: 0, len: bytes };
        if let Some(left_out) =
            checker.examine((layer, &|| source_element(&file)), Some(&sounds), recipe, selection)?
        {
            std::fs::remove_file(&path)?;
            report.left_out.push(left_out);
            continue;
        }
        if let Some(draft) = &mut draft {
            draft.add_layer(layer, &file, origin)?;
        }
        let (width, height) = (size.width as u32, size.height as u32);
        report.made.push(MadeLayer { layer, path, bytes, width, height, init_len: 0, profile_level: None });
    }
    report.summary = draft.map(|draft| draft.write(out)).transpose()?;
    Ok(report)
}

/// The bit/s that the budget leaves for each layer's video, and the settings of its audio.
fn share_budget(
    source: &Extent,
    Measured { seconds, frames, .. }: Measured,
    audio_tracks: usize,
    plan: LayerPlan,
) -> ([f64; 2], [AudioSettings; 2]) {
    let container = HEADER_BYTES + frames as f64 * FRAME_INDEX_BYTES;
    let bytes = (plan::budget(source.len) as f64 - 2.0 * container).max(0.0);
    let mut rates = plan.shares(bytes * 8.0 / seconds);
    let sound = plan::audio_settings(rates.map(|rate| rate / audio_tracks.max(1) as f64));
    for (rate, settings) in rates.iter_mut().zip(sound) {
        let packets = f64::from(settings.sample_rate) / audio::PACKET as f64;
        *rate -= audio_tracks as f64 * (f64::from(settings.bit_rate) + packets * PACKET_INDEX_BYTES * 8.0);
    }
    (rates, sound)
}

fn encode(
    source: &Extent,
    plan: LayerPlan,
    selection: &ElementSelection,
    out: &Path,
    measured: Option<Measured>,
) -> Result<Pass, Failure> {
    let (recipe, watcher) = (plan.recipe, ReadWatcher::default());
    let options = Options {
        watcher: recipe.analyze.then(|| watcher.clone()),
        ..Options::using(selection, plan.heights()[0])
    };
    let decoder = Decoder::open(&source_element(source)?, &options)?;
    let first = decoder.first_frame()?;
    let mut format = decoder.format(&first, decoder.orientation())?;
    format.size = measured.and_then(|known| known.size).unwrap_or(format.size);
    let clock = Clock::new(&format);
    let claimed = measured.unwrap_or_else(|| {
        let start = first.time.unwrap_or(0);
        // Containers disagree on whether a late start counts. With no length at all, quality decides.
        let nanos = decoder.duration().map_or(NANOS / 10, |end| if end > start { end - start } else { end });
        Measured {
            seconds: nanos as f64 / NANOS as f64,
            frames: (nanos / clock.period) as usize,
            size: None,
            appetites: None,
        }
    });
    let fingerprinter =
        recipe.fingerprint.then(|| VideoFingerprinter::new(source, &decoder, &first, &format)).transpose()?;
    let meter = LoudnessMeter::from(&first);
    drop(first);

    let further_audio =
        decoder.inventory().further.iter().filter(|track| track.kind == TrackKind::Audio).count();
    let (audio_tracks, projection) =
        (usize::from(decoder.has_audio()) + further_audio, decoder.header().projection.clone());
    let settle = |known: Measured| {
        let (allowed, sound) = share_budget(source, known, audio_tracks, plan);
        let appetites = known.appetites.unwrap_or_else(|| plan.guess_appetites(format.size, allowed));
        (plan.video(format.size, allowed, appetites), sound)
    };
    let (settings, sound) = settle(claimed);
    let audio_encoder = || AudioTrackEncoder::new(sound, meter.clone(), out);
    let pictures = LayerFrames {
        ladder: Ladder::new(&format, plan, selection, settings, out)?,
        clock,
        fingerprinter,
        frames: 0,
        largest: Size { width: 0, height: 0 },
    };
    let listeners = (
        decoder.has_audio().then(audio_encoder).transpose()?,
        recipe.fingerprint.then(AudioFingerprinter::default),
    );
    let (LayerFrames { ladder, clock, fingerprinter, frames, largest }, (main_audio, audio_print), inventory) =
        decoder.run_and_list(pictures, listeners)?;

    let timing = clock.timing().ok_or_else(no_frames)?;
    let fingerprint = fingerprinter
        .zip(audio_print)
        .map(|(fingerprinter, audio_print)| fingerprinter.finish(timing, audio_print).into());
    let ([mid, base], checker, studied) = ladder.finish()?;
    let Extras { audio, subtitles, lost } =
        Extras::read(&source_element(source)?, &inventory, main_audio, audio_encoder)?;
    let ([mid_audio, base_audio], meters) = extras::finish(audio)?;
    let sounds = AudioTracks::new(meters, subtitles.len());
    let attachments = Attachments { subtitles: Some((&subtitles, out)), projection };
    let seconds = timing.duration as f64 / NANOS as f64;
    let taken = [&mid, &base].map(|video| video.track.bytes() as f64 * 8.0 / seconds);
    let movies = [
        Movie::new(mid, timing, mid_audio, &attachments)?,
        Movie::new(base, timing, base_audio, &attachments)?,
    ];

    let is_over = lost.is_none() && movies.iter().map(Movie::len).sum::<u64>() > plan::budget(source.len);
    let known =
        Measured { seconds, frames, size: None, appetites: Some(plan.known_appetites(&settings, taken)) };
    let largest = format.orientation.turn_size(largest);
    // The recording of a call often begins with a tiny picture.
    let measured = if 2 * plan.sizes(largest)[0].shorter_side() >= 3 * settings[0].size.shorter_side() {
        Some(Measured { size: Some(largest), appetites: None, ..known })
    } else {
        Some(known).filter(|&known| {
            is_over && settle(known).0[0].rate.quality >= settings[0].rate.quality + WORTH_A_PASS
        })
    };
    let draft =
        studied.map(|studied| SummaryDraft::new(studied, &format, timing, source, &watcher)).transpose()?;
    Ok(Pass { movies, checker, sounds, frames, lost, draft, fingerprint, measured })
}

struct LayerFrames {
    ladder: Ladder,
    clock: Clock,
    fingerprinter: Option<VideoFingerprinter>,
    frames: usize,
    largest: Size,
}

impl Consumer for LayerFrames {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let time = self.clock.place(frame.time, frame.duration);
        self.fingerprinter.iter_mut().try_for_each(|fingerprinter| fingerprinter.see(&frame, time))?;
        self.frames += 1;
        self.largest = std::cmp::max_by_key(frame.shape(), self.largest, |size| size.area());
        self.ladder.push(&frame, time, frame.captions())
    }
}
