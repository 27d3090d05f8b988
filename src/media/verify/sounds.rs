//! The part of a layer's check that concerns its tracks and their loudness.

use gstreamer as gst;

use super::{Flaw, seconds};
use crate::analysis::fidelity::Loudness;
use crate::media::chain;
use crate::media::decode::{Consumer, Inventory};
use crate::media::extras::Extras;
use crate::media::frame::{self, Frame};
use crate::media::job::Failure;

/// In decibels, over all and in any second.
const MOST_GAIN: (f64, f64) = (2.0, 12.0);

/// Measures loudness on a timeline that starts at `start`, in nanoseconds.
#[derive(Clone)]
pub struct Meter {
    start: i64,
    loudness: Option<Loudness>,
}

impl Meter {
    pub fn from(first: &Frame) -> Meter {
        Meter { start: first.time.unwrap_or(0), loudness: None }
    }
}

impl Consumer for Meter {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let field = |name| sample.caps()?.structure(0)?.get::<i32>(name).ok().filter(|value| *value > 0);
        let (Some(rate), Some(channels), Some(time)) =
            (field("rate"), field("channels"), frame::running_time(sample))
        else {
            return Ok(());
        };
        let bytes = chain::bytes_of(sample)?;
        let samples = bytes.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes));
        self.loudness.get_or_insert_default().hear(
            samples,
            channels as usize,
            rate as u32,
            seconds(time - self.start),
        );
        Ok(())
    }
}

/// A file's audio tracks, and how many other tracks lie beside its video.
pub struct Sounds {
    audio: Vec<Loudness>,
    others: usize,
}

impl Sounds {
    pub fn new(meters: Vec<Meter>, others: usize) -> Sounds {
        Sounds { audio: meters.into_iter().filter_map(|meter| meter.loudness).collect(), others }
    }

    /// Of a file whose main decode has fed `heard`. `fresh` has heard nothing.
    pub fn read(
        source: &gst::Element,
        inventory: &Inventory,
        heard: Meter,
        fresh: &Meter,
    ) -> Result<Sounds, Failure> {
        let Extras { audio, subtitles, lost } =
            Extras::read(source, inventory, Some(heard), || Ok(fresh.clone()))?;
        Ok(Sounds::new(
            audio.into_iter().map(|(_, meter)| meter).collect(),
            subtitles.len() + lost.iter().len(),
        ))
    }

    pub fn flaw_in(&self, layer: &Sounds) -> Option<Flaw> {
        if (self.audio.len(), self.others) != (layer.audio.len(), layer.others) {
            return Some(Flaw::Tracks);
        }
        self.audio.iter().zip(&layer.audio).find_map(|(ours, theirs)| match ours.gain_of(theirs) {
            gain if gain.abs() > MOST_GAIN.0 => Some(Flaw::Loudness(gain)),
            _ => ours.first_mismatch(theirs, MOST_GAIN.1).map(Flaw::Sound),
        })
    }
}
