//! What a file's layers carry beside its picture: every audio track, and text subtitles.

use std::path::Path;

use gstreamer as gst;

use super::audio::{Audio, AudioEncoder, AudioSettings};
use super::consumer::Consumer;
use super::decode::Inventory;
use super::header::TrackLabel;
use super::meter::LoudnessMeter;
use super::subtitles::Subtitles;
use super::tracks::{TrackInfo, TrackKind};
use crate::media::protocol::Failure;

/// One audio track on its way into both layers.
pub struct AudioTrackEncoder {
    encoders: [AudioEncoder; 2],
    meter: LoudnessMeter,
}

impl AudioTrackEncoder {
    pub fn new(
        [mid, base]: [AudioSettings; 2],
        meter: LoudnessMeter,
        spool_dir: &Path,
    ) -> Result<AudioTrackEncoder, Failure> {
        Ok(AudioTrackEncoder {
            encoders: [AudioEncoder::new(mid, spool_dir)?, AudioEncoder::new(base, spool_dir)?],
            meter,
        })
    }
}

impl Consumer for AudioTrackEncoder {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.encoders.iter_mut().try_for_each(|encoder| encoder.take(sample))?;
        self.meter.take(sample)
    }
}

/// A track beside the video and the audio that are played first.
pub enum Further<A> {
    Audio(A),
    Text(Subtitles),
    /// A track that no layer can hold, and how many samples it has.
    Other(usize),
}

impl<A: Consumer> Consumer for Further<A> {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        match self {
            Further::Audio(consumer) => consumer.take(sample),
            Further::Text(subtitles) => subtitles.take(sample),
            Further::Other(count) => {
                *count += 1;
                Ok(())
            }
        }
    }
}

pub struct Extras<A> {
    /// The one to play comes first.
    pub audio: Vec<(TrackLabel, A)>,
    pub subtitles: Vec<Subtitles>,
    /// Names a track that a viewer would miss, and that no layer can hold.
    pub lost: Option<String>,
}

impl<A: Consumer> Extras<A> {
    /// Reads what the main decode, which fed `main`, has left out. `listener` makes an audio track's consumer.
    pub fn read(
        source: &gst::Element,
        inventory: &Inventory,
        main: Option<A>,
        listener: impl Fn() -> Result<A, Failure>,
    ) -> Result<Self, Failure> {
        let consumer = |track: &TrackInfo| match track.kind {
            TrackKind::Audio => listener().map(Further::Audio),
            TrackKind::Text(markup) => Ok(Further::Text(Subtitles::new(track.label.clone(), markup))),
            TrackKind::Video | TrackKind::OtherSubtitles => Ok(Further::Other(0)),
        };
        let consumers = inventory.further.iter().map(consumer).collect::<Result<_, _>>()?;
        let main = main.map(|main| (inventory.audio_label.clone().unwrap_or_default(), main));
        let mut extras = Extras { audio: main.into_iter().collect(), subtitles: Vec::new(), lost: None };
        for (track, fed) in inventory.further.iter().zip(inventory.read_further(source, consumers)?) {
            match fed {
                Further::Audio(consumer) => extras.audio.push((track.label.clone(), consumer)),
                Further::Text(subtitles) => {
                    extras.subtitles.extend(Some(subtitles).filter(|text| !text.is_empty()))
                }
                // A video of one frame is cover art.
                Further::Other(count) if count <= usize::from(track.kind == TrackKind::Video) => {}
                Further::Other(_) => {
                    let what =
                        if track.kind == TrackKind::Video { "second video track" } else { "subtitles" };
                    extras.lost = Some(format!("{what} ({})", track.media_type));
                }
            }
        }
        if inventory.promises_audio && extras.audio.is_empty() {
            extras.lost = Some("sound, which begins too late".to_owned());
        }
        Ok(extras)
    }
}

/// Each layer's audio tracks, and the loudness of their sources. Tracks with no samples are left out.
pub fn finish(
    tracks: Vec<(TrackLabel, AudioTrackEncoder)>,
) -> Result<([Vec<Audio>; 2], Vec<LoudnessMeter>), Failure> {
    let (mut layers, mut meters) = ([Vec::new(), Vec::new()], Vec::new());
    for (label, AudioTrackEncoder { encoders, meter }) in tracks {
        for (tracks, encoder) in layers.iter_mut().zip(encoders) {
            let label = TrackLabel { is_default: tracks.is_empty(), ..label.clone() };
            tracks.extend(encoder.finish()?.map(|audio| Audio { label, ..audio }));
        }
        meters.push(meter);
    }
    Ok((layers, meters))
}
