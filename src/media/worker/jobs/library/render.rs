//! The second decode: each segment whole, and its summaries.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::ops::{Range, RangeInclusive};

use super::grid::{GridConsumer, GridVideo};
use super::mux;
use super::slides::{self, SLIDE_FRAMES, Show};
use super::survey::SOUND;
use crate::analysis::panorama::{letterbox, within};
use crate::analysis::{Picture, Size, storyboard};
use crate::config::EncoderName;
use crate::media::protocol::{BEAT, CutJob, FRAME_RATE, Failure, SegmentVersion, Survey};
use crate::media::worker::audio::AudioEncoder;
use crate::media::worker::encoder::{self, Marks, VideoEncoder};
use crate::media::worker::frame::Frame;
use crate::media::worker::normalize::Normalizer;
use crate::media::worker::output;
use crate::media::worker::quirks::{self, Quirks};
use crate::media::worker::rate::{Effort, RateControl, VideoSettings};
use crate::media::worker::selection::ElementSelector;
use crate::media::worker::track::NANOS;

/// The frames from one key frame to the next, which makes a piece. The last takes up to a second more.
const PIECE_FRAMES: usize = 25 * BEAT;
/// On x264's CRF scale.
const QUALITIES: RangeInclusive<u32> = 24..=38;
/// What MPEG-TS adds: in kbit/s for headers and half-empty packets, and then as a factor.
const CONTAINER_KBPS: f64 = 45.0;
const CONTAINER_GROWTH: f64 = 1.03;
/// Of the whole segment's video rate, by level. Summaries are for thin links too.
const RATE_SHARES: [f64; 3] = [1.0, 0.33, 0.15];
/// A guess at the bytes a second that the best quality takes, for each pixel: moving, and in slides.
const APPETITES: [f64; 2] = [0.3, 0.06];

struct Renderer {
    job: CutJob,
    survey: Survey,
    quirks: &'static Quirks,
    screen: Size,
    normalizer: Normalizer,
    waiting: VecDeque<Range<usize>>,
    /// The levels of the first cut that waits.
    reels: Vec<VersionEncoder>,
}

/// One version in the making.
struct VersionEncoder {
    encoder: VideoEncoder,
    length: usize,
    filled: usize,
    /// `None` for the whole segment.
    show: Option<Show>,
    key_frames: usize,
    panoramas: usize,
}

/// Leaves each cut's files and record in the workspace as soon as it is done.
pub fn render(job: CutJob, selector: ElementSelector) -> Result<(), Failure> {
    // Versions follow each other with no warning to the player, so all need the same parameter sets.
    let selection = selector.in_software().choose(&EncoderName::default(), &job.workspace.dir)?;
    let survey =
        Survey::read(&job.workspace).ok_or_else(|| Failure::Worker("the video's survey is gone".into()))?;
    let (video, height) = (GridVideo::open(&job.workspace)?, job.look.height as usize & !1);
    let screen = Size { width: (height * 8).div_ceil(9) * 2, height };
    let renderer = Renderer {
        quirks: quirks::of(&selection.encoder)?,
        normalizer: Normalizer::to_bt709(&video.format, within(video.format.size, screen)),
        waiting: job.cuts.clone().into(),
        reels: Vec::new(),
        job,
        survey,
        screen,
    };
    match video.play(renderer, None::<AudioEncoder>)?.0.waiting.is_empty() {
        true => Ok(()),
        false => Err(Failure::Unusable("the video ended sooner than it did the first time".into())),
    }
}

impl GridConsumer for Renderer {
    fn watch(&mut self, number: usize, frame: &Frame, _: bool) -> Result<(), Failure> {
        let Some(cut) = self.waiting.front().filter(|cut| cut.start <= number).cloned() else {
            return Ok(());
        };
        if number == cut.start {
            let levels = slides::lengths(cut.len()).into_iter().enumerate();
            self.reels =
                levels.map(|(level, length)| self.reel(&cut, level, length)).collect::<Result<_, _>>()?;
        }
        let picture = self.normalizer.normalize(frame)?;
        self.reels.iter_mut().try_for_each(|reel| reel.watch(number, picture, self.screen))?;
        if number + 1 == cut.end {
            let reels = std::mem::take(&mut self.reels);
            let renditions =
                reels.into_iter().map(|reel| self.write(reel, cut.start)).collect::<Result<Vec<_>, _>>()?;
            output::write_whole(&self.job.workspace.record(&cut), |file| {
                Ok(serde_json::to_writer(file, &renditions)?)
            })?;
            self.waiting.pop_front();
        }
        Ok(())
    }
}

impl Renderer {
    fn reel(&self, cut: &Range<usize>, level: usize, length: usize) -> Result<VersionEncoder, Failure> {
        let seconds = length as f64 / FRAME_RATE as f64;
        let whole_kbps = (f64::from(self.job.look.kbps) - CONTAINER_KBPS) / CONTAINER_GROWTH
            - f64::from(SOUND.bit_rate) / 1000.0;
        let kbps = whole_kbps * RATE_SHARES[level.min(RATE_SHARES.len() - 1)];
        // However briefly it is shown, a slide needs its bytes.
        let paid_seconds =
            if level == 0 { seconds } else { seconds.max(SLIDE_FRAMES as f64 / FRAME_RATE as f64) };
        let (allowed, appetite) = (kbps * 1e3 * paid_seconds / seconds, APPETITES[level.min(1)] * 8.0);
        let rate = RateControl::aiming(self.screen, QUALITIES, allowed, appetite * self.screen.area() as f64);
        let settings = VideoSettings {
            size: self.screen,
            // The operator has named a link that this must play on.
            rate: RateControl { mean: allowed as u32, cap: rate.cap.min(allowed as u32), ..rate },
            effort: Effort::Careful,
            reorder: true,
            frame_rate: Some((FRAME_RATE as i32).into()),
        };
        let slides = match level {
            0 => Vec::new(),
            _ => storyboard::slides(
                cut.clone(),
                &self.survey.moves,
                &self.survey.key_frames,
                slides::count(length),
            ),
        };
        let panoramas = slides.iter().filter(|slide| slide.is_panorama()).count();
        Ok(VersionEncoder {
            encoder: VideoEncoder::new(self.quirks, settings, &encoder::bt709(), &self.job.workspace.dir)?,
            length,
            filled: 0,
            key_frames: slides.len() - panoramas,
            panoramas,
            show: (level > 0).then(|| Show::new(slides, self.screen)),
        })
    }

    /// Every version has the segment's sound from its start, where a story is told in brief.
    fn write(&self, reel: VersionEncoder, first_frame: usize) -> Result<SegmentVersion, Failure> {
        let (dir, video) = (&self.job.workspace.dir, reel.encoder.finish()?);
        let unnamed = dir.join("unnamed.ts");
        let (mut out, mut hasher) = (BufWriter::new(File::create(&unnamed)?), blake3::Hasher::new());
        let pieces = mux::write(video, self.survey.sound.from(first_frame), |bytes| {
            hasher.update(bytes);
            out.write_all(bytes)
        })?;
        out.into_inner().map_err(|error| error.into_error())?.sync_all()?;
        let file = format!("{}.ts", &hasher.finalize().to_hex()[..20]);
        fs::rename(unnamed, dir.join(&file))?;
        Ok(SegmentVersion { file, key_frames: reel.key_frames, panoramas: reel.panoramas, pieces })
    }
}

impl VersionEncoder {
    fn watch(&mut self, number: usize, frame: &Picture, screen: Size) -> Result<(), Failure> {
        let left = self.length - self.filled;
        let (picture, frames) = match &mut self.show {
            None => (letterbox(frame, screen), left.min(1)),
            Some(show) => match show.watch(number, frame) {
                Some(slide) => (slide, left / (show.slides_left() + 1)),
                None => return Ok(()),
            },
        };
        for at in self.filled..self.filled + frames {
            let key = at.is_multiple_of(PIECE_FRAMES) && self.length - at >= FRAME_RATE;
            self.encoder.push(
                &picture,
                at as i64 * NANOS / FRAME_RATE as i64,
                Marks { key, ..Default::default() },
            )?;
        }
        self.filled += frames;
        Ok(())
    }
}
