//! The first decode: every frame's features, the camera's moves, the key frames, and the sound, encoded once.

use std::io::Read;

use super::grid::{GridConsumer, GridVideo, PERIOD};
use crate::analysis::panorama::Tracker;
use crate::analysis::{Analyzer, Judged, Picture, features};
use crate::media::protocol::{FRAME_RATE, Failure, SAMPLE_RATE, Survey, SurveyAudio, Workspace};
use crate::media::worker::audio::{Audio, AudioEncoder, AudioSettings, PACKET};
use crate::media::worker::frame::Frame;
use crate::media::worker::normalize::Normalizer;
use crate::media::worker::output;
use crate::media::worker::track::{NANOS, rescale};

pub const SOUND: AudioSettings = AudioSettings { bit_rate: 48_000, sample_rate: SAMPLE_RATE, channels: 1 };
/// An AAC packet of one channel with no bands.
const SILENCE: &[u8] = &[0x01, 0x18, 0x20, 0x07];

struct Surveyor {
    normalizer: Normalizer,
    analyzer: Analyzer,
    tracker: Tracker,
    before: Option<Picture>,
    survey: Survey,
}

/// Leaves the survey in the workspace.
pub fn survey(workspace: &Workspace, with_audio: bool) -> Result<(), Failure> {
    let video = GridVideo::open(workspace)?;
    let (normalizer, start) = (Normalizer::to_bt709(&video.format, features::SIZE), video.start);
    let analyzer = Analyzer::new(features::SIZE, 1.0 / FRAME_RATE as f32)?;
    let surveyor = Surveyor {
        normalizer,
        analyzer,
        tracker: Tracker::default(),
        before: None,
        survey: Survey::default(),
    };
    let encoder = with_audio
        .then(|| AudioEncoder::new(SOUND, &workspace.dir).map(AudioEncoder::in_one_channel))
        .transpose()?;
    let (Surveyor { mut survey, analyzer, .. }, encoder) = video.play(surveyor, encoder)?;
    analyzer.finish(|judged| survey.note(&judged))?;
    if let Some(audio) = encoder.map(AudioEncoder::finish).transpose()?.flatten() {
        survey.sound = SurveyAudio::new(audio, start)?;
    }
    let write = |file: &mut dyn std::io::Write| {
        postcard::to_io(&survey, file).map(drop).map_err(std::io::Error::other)
    };
    output::write_whole(&Survey::path(workspace), write).map(drop)
}

impl Survey {
    fn note(&mut self, judged: &Judged) -> Result<(), Failure> {
        self.key_frames.extend(judged.key.then_some((judged.time / PERIOD) as usize));
        Ok(())
    }
}

impl SurveyAudio {
    fn new(mut audio: Audio, first_frame: i64) -> std::io::Result<SurveyAudio> {
        let mut reader = audio.track.reader()?;
        let mut packets: Vec<Vec<u8>> =
            audio.track.samples.iter().map(|packet| vec![0; packet.len as usize]).collect();
        packets.iter_mut().try_for_each(|packet| reader.read_exact(packet))?;
        Ok(SurveyAudio {
            packets,
            start: audio.priming + rescale(first_frame - audio.start, NANOS, SAMPLE_RATE.into()),
        })
    }

    /// The packets from a frame on, to the nearest packet, and with silence where there are none.
    pub fn from(&self, frame: usize) -> impl Iterator<Item = &[u8]> {
        let sample = self.start + rescale(frame as i64, FRAME_RATE as i64, SAMPLE_RATE.into());
        let packet = |at: i64| Some(self.packets.get(usize::try_from(at).ok()?)?.as_slice());
        (rescale(sample, PACKET, 1)..).map(move |at| packet(at).unwrap_or(SILENCE))
    }
}

impl GridConsumer for Surveyor {
    fn watch(&mut self, number: usize, frame: &Frame, repeat: bool) -> Result<(), Failure> {
        let Survey { features, moves, .. } = &mut self.survey;
        // A frame that is repeated to make up the rate is no sign that the scene stands still.
        if let Some(&same) = features.last().filter(|_| repeat) {
            features.push(same);
            moves.push(Some([0, 0]));
            return Ok(());
        }
        let picture = self.normalizer.normalize(frame)?;
        let measured = features::measure(picture, &self.before.as_ref().unwrap_or(picture).planes[0]);
        // Nor is it that the first frame has none before it.
        if let [first] = &mut features[..] {
            *first = measured;
        }
        features.push(measured);
        moves.push(self.tracker.follow(&picture.planes[0]));
        self.before = Some(picture.clone());
        self.analyzer.push(&mut picture.clone(), number as i64 * PERIOD, |judged| self.survey.note(&judged))
    }
}
