//! Checking a finished layer against its source: frames, length, tracks, loudness and sampled pictures.
//!
//! A job takes its [`Reference`] on the way, at the layers' key frames and their last frame, so the
//! check decodes only those and the last GOP. A stored layer and its source are both decoded whole.

mod audio;
mod flaw;

use std::sync::Arc;

use gstreamer as gst;
use parking_lot::Mutex;

pub use audio::AudioTracks;

use super::clock::Clock;
use super::consumer::Consumer;
use super::decode::{Decoder, Options, is_key};
use super::frame::Frame;
use super::meter::LoudnessMeter;
use super::normalize::Normalizer;
use super::plan::Content;
use super::source::source_element;
use super::track::{NANOS, seconds};
use super::{plugins, screen};
use crate::analysis::fidelity::{self, Fidelity};
use crate::analysis::{Picture, Scaler, Size};
use crate::media::protocol::{Extent, Failure, no_frames};
use flaw::Flaw;

/// Past this many samples, every other one is let go.
const MOST_SAMPLES: usize = 64;
/// Pictures are compared at half the layer's sides, where coding noise is small and text still shows.
const LARGEST_SIDE: usize = 240;
/// The limits lie between what good layers and starved or miscoloured ones show.
const LEAST_STRUCTURE: f64 = 0.8;
const MOST_LEVEL_ERROR: f64 = 10.0;
const MOST_BIAS: f64 = 4.0;
/// In pixels along the shorter side. Below it, a slide's body text cannot be read.
const LEAST_FOR_TEXT: usize = 360;
const LENGTH_SLACK: i64 = NANOS / 10;

/// `Ok` holds the layer's flaw, if it has one. `Err` means that the box could not tell.
pub type CheckResult = Result<Option<Flaw>, Failure>;

/// Makes an element that reads a layer from its start.
pub type Opener<'a> = &'a dyn Fn() -> Result<gst::Element, Failure>;

fn compared_size(layer: Size) -> Size {
    layer.fit((layer.shorter_side() / 2).clamp(16, LARGEST_SIDE))
}

/// What a layer's video must match.
pub struct Reference {
    scaler: Scaler,
    /// Each with its frame's number.
    samples: Vec<(usize, Picture)>,
    /// Of the frames that are offered as samples, one in `stride` is taken.
    offered: usize,
    stride: usize,
    frames: usize,
    last: Picture,
    last_time: i64,
    /// The frame from which all must be decoded.
    tail: usize,
}

impl Reference {
    /// For source pictures of this size.
    pub fn new(size: Size) -> Reference {
        let (scaler, last) = (Scaler::new(compared_size(size)), Picture::new(size));
        Reference {
            scaler,
            samples: Vec::new(),
            offered: 0,
            stride: 1,
            frames: 0,
            last,
            last_time: 0,
            tail: 0,
        }
    }

    /// Takes in the source's next picture, which is a `key` frame in the layers or not.
    pub fn push(&mut self, picture: &Picture, time: i64, key: bool) {
        if key {
            if self.offered.is_multiple_of(self.stride) {
                self.samples.push((self.frames, self.scaler.scale(picture.view()).clone()));
            }
            (self.offered, self.tail) = (self.offered + 1, self.frames);
        }
        if self.samples.len() > MOST_SAMPLES {
            self.samples = std::mem::take(&mut self.samples).into_iter().step_by(2).collect();
            self.stride *= 2;
        }
        self.last.copy_from(picture);
        (self.frames, self.last_time) = (self.frames + 1, time);
    }

    fn sample(&self, frame: usize) -> Option<&Picture> {
        let sampled = self.samples.iter().find(|(number, _)| *number == frame).map(|(_, picture)| picture);
        sampled.or((frame + 1 == self.frames).then_some(&self.last))
    }
}

/// Which of a layer's frames have gone to its decoder.
#[derive(Default)]
struct Skim {
    frames: usize,
    decoded: Vec<usize>,
}

/// Holds a layer's decoded frames against the reference.
struct Inspector {
    /// With none, the layer can only be searched for blank pictures.
    reference: Option<Arc<Reference>>,
    is_stylised: bool,
    skim: Arc<Mutex<Skim>>,
    scalers: [Scaler; 2],
    seen: usize,
    start: i64,
    last_time: i64,
    flaw: Option<Flaw>,
}

impl Consumer for Inspector {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        // GOPs are closed, so whole ones come out under the numbers that went in.
        let number = self.skim.lock().decoded.get(self.seen).copied();
        (self.seen, self.last_time) =
            (self.seen + 1, frame.time.map_or(self.last_time, |time| time - self.start));
        let ([ours, theirs], at) = (&mut self.scalers, seconds(self.last_time));
        let flaw = match self.reference.as_ref().map(|reference| reference.sample(number?)) {
            Some(None) => None,
            None => fidelity::is_blank(theirs.scale(frame.planes()?)).then_some(Flaw::Blank(at)),
            Some(Some(source)) => {
                let (source, layer) = (ours.scale(source.view()), theirs.scale(frame.planes()?));
                match Fidelity::of(source, layer) {
                    _ if self.is_stylised => {
                        (fidelity::is_blank(layer) && !fidelity::is_blank(source)).then_some(Flaw::Blank(at))
                    }
                    fidelity if fidelity.level_error > MOST_LEVEL_ERROR || fidelity.bias > MOST_BIAS => {
                        Some(Flaw::Levels(at))
                    }
                    fidelity => (fidelity.structure < LEAST_STRUCTURE).then_some(Flaw::Detail(at)),
                }
            }
        };
        self.flaw = self.flaw.take().or(flaw);
        Ok(())
    }
}

/// One layer's check.
pub struct LayerCheck<'a> {
    pub reference: Option<Arc<Reference>>,
    /// The source's sound. With none, the layer's is not decoded: a segment's is the source's own.
    pub sound: Option<&'a AudioTracks>,
    /// Whether it is blurred or outlined on purpose, so that only a blank picture is wrong.
    pub is_stylised: bool,
    /// In pixels: the shorter side that its text needs.
    pub least_side: usize,
    /// A hardware decoder, for a box that has no other.
    pub decoder: Option<String>,
}

impl LayerCheck<'_> {
    pub fn run(self, layer: Opener) -> CheckResult {
        match self.decode(layer) {
            Err(Failure::Unusable(reason)) => Ok(Some(Flaw::Undecodable(reason))),
            verdict => verdict,
        }
    }

    fn decode(self, layer: Opener) -> CheckResult {
        let has_any = |elements: &[&str]| elements.iter().any(|name| plugins::is_installed(name));
        let sound = self.sound.filter(|_| has_any(&["avdec_aac", "faad", "fdkaacdec"]));
        let (skim, tail) =
            (Arc::<Mutex<Skim>>::default(), self.reference.as_ref().map_or(0, |source| source.tail));
        let counted = skim.clone();
        let gate = move |frame: &gst::BufferRef| {
            let Skim { frames, decoded } = &mut *counted.lock();
            let is_wanted = is_key(frame) || *frames >= tail;
            decoded.extend(is_wanted.then_some(*frames));
            *frames += 1;
            is_wanted
        };
        let options = Options {
            decoder: self.decoder.filter(|_| !has_any(&["avdec_h264", "openh264dec"])),
            mute: sound.is_none(),
            gate: Some(Arc::new(gate)),
            ..Options::default()
        };
        let decoder = Decoder::open(&layer()?, &options)?;
        let first = decoder.first_frame()?;
        if first.shape().shorter_side() < self.least_side {
            return Ok(Some(Flaw::TooSmall));
        }
        let size = compared_size(first.planes()?[0].size());
        let inspector = Inspector {
            reference: self.reference.clone(),
            is_stylised: self.is_stylised,
            skim: skim.clone(),
            scalers: [Scaler::new(size), Scaler::new(size)],
            seen: 0,
            start: first.time.unwrap_or(0),
            last_time: 0,
            flaw: None,
        };
        let meter = LoudnessMeter::from(&first);
        drop(first);
        let (Inspector { seen, last_time, flaw, .. }, heard, inventory) =
            decoder.run_and_list(inspector, meter.clone())?;
        let Some(source) = self.reference else { return Ok(flaw) };
        let skim = skim.lock();
        let frames = skim.frames - skim.decoded.len().saturating_sub(seen);
        Ok(if frames != source.frames {
            Some(Flaw::Frames { layer: frames, original: source.frames })
        } else if (last_time - source.last_time).abs() > LENGTH_SLACK {
            Some(Flaw::Length { layer: seconds(last_time), original: seconds(source.last_time) })
        } else {
            match (flaw, sound) {
                (None, Some(sound)) => {
                    sound.flaw_in(&AudioTracks::read(&layer()?, &inventory, heard, &meter)?)
                }
                (flaw, _) => flaw,
            }
        })
    }
}

struct Sampler {
    normalizer: Normalizer,
    clock: Clock,
    reference: Reference,
    next_sample: i64,
}

impl Consumer for Sampler {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let time = self.clock.place(frame.time, frame.duration);
        let is_due = time >= self.next_sample;
        if is_due {
            self.next_sample = time + NANOS / 2;
        }
        self.reference.push(self.normalizer.normalize(&frame)?, time, is_due);
        Ok(())
    }
}

/// Checks layers that were made earlier. Returns each one's flaw, if it has any. Without a `source`, they
/// are only searched for blank pictures.
pub fn verify_stored(
    source: Option<&Extent>,
    layers: &[(Extent, bool)],
) -> Result<Vec<Option<String>>, Failure> {
    let sample = |source: &Extent| {
        let decoder = Decoder::open(&source_element(source)?, &Options::default())?;
        let first = decoder.first_frame()?;
        let format = decoder.format(&first, decoder.orientation())?;
        let (size, meter) = (format.size.fit(2 * LARGEST_SIDE), LoudnessMeter::from(&first));
        drop(first);
        let (normalizer, clock) = (Normalizer::new(&format, size), Clock::new(&format));
        let sampler = Sampler { normalizer, clock, reference: Reference::new(size), next_sample: 0 };
        let (sampler, heard, inventory) = decoder.run_and_list(sampler, meter.clone())?;
        let sounds = AudioTracks::read(&source_element(source)?, &inventory, heard, &meter)?;
        sampler.clock.timing().ok_or_else(no_frames)?;
        // The samples need not lie on these layers' key frames, so all of each is decoded.
        Ok::<_, Failure>((Arc::new(Reference { tail: 0, ..sampler.reference }), sounds))
    };
    let (reference, sound) = source.map(sample).transpose()?.unzip();
    let content = source.map(|source| screen::survey(source, Options::default())).transpose()?;
    let least_side = match reference.as_ref().filter(|_| content == Some(Content::Screen)) {
        Some(reference) => reference.last.size().shorter_side().min(LEAST_FOR_TEXT),
        None => 0,
    };
    let verify = |(layer, is_stylised): &(Extent, bool)| {
        let check = LayerCheck {
            reference: reference.clone(),
            sound: sound.as_ref(),
            least_side,
            is_stylised: *is_stylised,
            decoder: None,
        };
        Ok(check.run(&|| source_element(layer))?.map(|flaw| flaw.to_string()))
    };
    layers.iter().map(verify).collect()
}
