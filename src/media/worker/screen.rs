//! Slides and screen recordings: a quick look that finds them, and the choice of the frames that they keep.

use std::sync::Arc;

use gstreamer as gst;
use parking_lot::Mutex;

use super::consumer::Consumer;
use super::decode::{Decoder, Options, is_key};
use super::frame::Frame;
use super::plan::Content;
use super::source::source_element;
use super::track::NANOS;
use crate::analysis::screen::{self, Scene};
use crate::analysis::{Picture, Scaler};
use crate::media::protocol::{Extent, Failure};

/// A look is this many frames from a key frame.
const LOOK_FRAMES: usize = 5;
/// In nanoseconds. Looks lie at least this far apart, and a quarter of the time that has been played.
const LEAST_SPACING: u64 = 4 * NANOS as u64;
/// Text is judged at the size that `mid` would give it.
const JUDGED_SIDE: usize = 720;

#[derive(Default)]
struct LookSchedule {
    /// The times of the first look and the latest.
    looks: Option<(u64, u64)>,
    /// How many frames the latest still takes.
    left: usize,
}

impl LookSchedule {
    fn wants(&mut self, frame: &gst::BufferRef) -> bool {
        let time = frame.dts_or_pts().map_or(0, gst::ClockTime::nseconds);
        let is_due =
            |(first, last): (u64, u64)| time.abs_diff(last) >= (last.abs_diff(first) / 4).max(LEAST_SPACING);
        if self.left == 0 && self.looks.is_none_or(|looks| is_due(looks) && is_key(frame)) {
            (self.looks, self.left) =
                (Some((self.looks.map_or(time, |(first, _)| first), time)), LOOK_FRAMES);
        }
        let wants = self.left > 0;
        self.left -= usize::from(wants);
        wants
    }
}

#[derive(Default)]
struct Looks {
    scaler: Option<Scaler>,
    first: Option<Picture>,
    frames: usize,
    /// Each with its time.
    scenes: Vec<(Scene, i64)>,
}

impl Consumer for Looks {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.frames += 1;
        let frame = Frame::new(sample)?;
        let scaler = self.scaler.get_or_insert_with(|| Scaler::new(frame.shape().fit(JUDGED_SIDE)));
        match self.frames % LOOK_FRAMES {
            1 => self.first = Some(scaler.scale(frame.planes()?).clone()),
            0 => {
                let later = &scaler.scale(frame.planes()?).planes[0];
                self.scenes.extend(
                    self.first.take().map(|first| {
                        (Scene::of(first.planes[0].view(), later.view()), frame.time.unwrap_or(0))
                    }),
                );
            }
            _ => {}
        }
        Ok(())
    }
}

/// Looks at a few moments from all over a file. It is a screen if they show one for two fifths of the time.
pub fn survey(source: &Extent, options: Options) -> Result<Content, Failure> {
    let schedule = Mutex::new(LookSchedule::default());
    let gate = Arc::new(move |frame: &gst::BufferRef| schedule.lock().wants(frame));
    let looks = Decoder::open(&source_element(source)?, &Options { mute: true, gate: Some(gate), ..options })
        .and_then(|decoder| decoder.run(Looks::default(), None::<Looks>));
    // The job's own decode will say what is wrong with the file, if anything is.
    let scenes = looks.map(|(looks, _)| looks.scenes).unwrap_or_default();
    // Later looks lie further apart, so each stands for more of the video.
    let start = scenes.first().map_or(0, |(_, time)| *time);
    let weight = |(_, time): &(Scene, i64)| (time.abs_diff(start) / 4).max(LEAST_SPACING) / NANOS as u64;
    let count = |wanted| scenes.iter().filter(|(scene, _)| *scene == wanted).map(weight).sum::<u64>();
    let (screens, footage) = (count(Scene::Screen), count(Scene::Footage));
    // One card may be the title of any video.
    let is_all_cards = footage == 0 && scenes.iter().filter(|(scene, _)| *scene == Scene::Card).count() > 1;
    Ok(if is_all_cards || (screens > 0 && 3 * screens >= 2 * footage) {
        Content::Screen
    } else {
        Content::Footage
    })
}

/// Chooses a screen's frames: those that show something new, and one a second otherwise.
pub struct Thinner {
    shown: Picture,
    shown_time: i64,
    /// The latest picture, and its time if it has not been shown.
    latest: Picture,
    latest_time: Option<i64>,
}

impl Thinner {
    /// A pointer or a speaker moves well enough at 10 to 12 frames a second.
    const SHORTEST: i64 = NANOS / 13;
    /// Text that scrolls cannot be read as it moves, so a few steps will do.
    const SCROLLING: i64 = NANOS / 4;
    /// Players seek and start better if no frame is held for long.
    const LONGEST: i64 = NANOS - NANOS / 100;

    pub fn new(first: &Picture) -> Thinner {
        Thinner { shown: first.clone(), shown_time: i64::MIN / 2, latest: first.clone(), latest_time: None }
    }

    /// Whether `next` is news that should not wait for longer than `wait`.
    fn is_due(shown: &Picture, next: &Picture, wait: i64) -> bool {
        wait >= Thinner::SHORTEST
            && screen::differ(shown, next)
            && (wait >= Thinner::SCROLLING || !screen::scrolls(shown, next))
    }

    /// The last picture, if it was left out and would be missed before `time`, when the next one comes.
    pub fn owed(&mut self, time: Option<i64>) -> Option<(&Picture, i64)> {
        let is_missed = |latest: &mut i64| {
            time.is_none_or(|time| Thinner::is_due(&self.shown, &self.latest, time - *latest))
        };
        self.shown_time = self.latest_time.take_if(is_missed)?;
        std::mem::swap(&mut self.shown, &mut self.latest);
        Some((&self.shown, self.shown_time))
    }

    /// Whether to encode this picture.
    pub fn keeps(&mut self, picture: &Picture, time: i64, is_needed: bool) -> bool {
        let age = time - self.shown_time;
        let keeps = is_needed || age >= Thinner::LONGEST || Thinner::is_due(&self.shown, picture, age);
        if keeps {
            (self.shown_time, self.latest_time) = (time, None);
            self.shown.copy_from(picture);
        } else {
            self.latest_time = Some(time);
            self.latest.copy_from(picture);
        }
        keeps
    }
}
