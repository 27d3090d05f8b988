//! The part of a layer's check that concerns its tracks and their loudness.

use gstreamer as gst;

use super::flaw::Flaw;
use crate::analysis::fidelity::Loudness;
use crate::media::protocol::Failure;
use crate::media::worker::decode::Inventory;
use crate::media::worker::extras::Extras;
use crate::media::worker::meter::LoudnessMeter;

/// In decibels, over all and in any second.
const MOST_GAIN: (f64, f64) = (2.0, 12.0);

/// A file's audio tracks, and how many other tracks lie beside its video.
pub struct AudioTracks {
    audio: Vec<Loudness>,
    others: usize,
}

impl AudioTracks {
    pub fn new(meters: Vec<LoudnessMeter>, others: usize) -> AudioTracks {
        AudioTracks { audio: meters.into_iter().filter_map(|meter| meter.loudness).collect(), others }
    }

    /// Of a file whose main decode has fed `heard`. `fresh` has heard nothing.
    pub fn read(
        source: &gst::Element,
        inventory: &Inventory,
        heard: LoudnessMeter,
        fresh: &LoudnessMeter,
    ) -> Result<AudioTracks, Failure> {
        let Extras { audio, subtitles, lost } =
            Extras::read(source, inventory, Some(heard), || Ok(fresh.clone()))?;
        Ok(AudioTracks::new(
            audio.into_iter().map(|(_, meter)| meter).collect(),
            subtitles.len() + lost.iter().len(),
        ))
    }

    pub fn flaw_in(&self, layer: &AudioTracks) -> Option<Flaw> {
        if (self.audio.len(), self.others) != (layer.audio.len(), layer.others) {
            return Some(Flaw::Tracks);
        }
        self.audio.iter().zip(&layer.audio).find_map(|(ours, theirs)| match ours.gain_of(theirs) {
            gain if gain.abs() > MOST_GAIN.0 => Some(Flaw::Loudness(gain)),
            _ => ours.first_mismatch(theirs, MOST_GAIN.1).map(Flaw::Sound),
        })
    }
}
