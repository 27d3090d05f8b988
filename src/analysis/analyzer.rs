//! All analysis of one video, a frame at a time.
//!
//! Pictures wait here for about a second, so that what is decided about each can depend on those
//! after it, and still be known before it is encoded.

use std::collections::VecDeque;
use std::io;

use super::faces::{Faces, SearchReason};
use super::findings::Findings;
use super::glimpse::Glimpse;
use super::keys::{self, KeyCandidate, KeyFrames};
use super::picture::{Picture, Region, Size};
use super::shots::{self, Shots};
use super::summary::Reason;

/// How many pictures wait, memory allowing.
const DELAY: usize = 32;
const DELAY_BYTES: usize = 64 << 20;
/// A shot whose pixels change by less than this over the frames ahead is a still.
const STILL: f32 = 0.5;

/// A picture on its way out.
pub struct Judged<'a> {
    pub picture: &'a Picture,
    pub time: i64,
    pub key: bool,
    pub faces: &'a [Region],
}

pub struct Analyzer {
    size: Size,
    delay: usize,
    waiting: VecDeque<Picture>,
    spare: Option<Picture>,
    /// Of every frame so far, in nanoseconds.
    times: Vec<i64>,
    shots: Shots,
    faces: Faces,
    keys: KeyFrames,
    /// How many shots had begun by the last frame that went out.
    shots_begun: usize,
}

impl Analyzer {
    /// `period` is the usual seconds from one frame to the next.
    pub fn new(size: Size, period: f32) -> io::Result<Analyzer> {
        Ok(Analyzer {
            size,
            delay: (DELAY_BYTES / (size.area() * 3 / 2)).clamp(shots::CUT_DELAY + 2, DELAY),
            waiting: VecDeque::new(),
            spare: None,
            times: Vec::new(),
            shots: Shots::new(period),
            faces: Faces::new(size, period)?,
            keys: KeyFrames::new(size, period),
            shots_begun: 0,
        })
    }

    /// Takes in a picture of its size, and leaves a spare one in its place. May give an earlier one to `out`.
    pub fn push<E>(
        &mut self,
        picture: &mut Picture,
        time: i64,
        out: impl FnMut(Judged) -> Result<(), E>,
    ) -> Result<(), E> {
        self.shots.push(Glimpse::of(picture));
        let spare = self.spare.take().unwrap_or_else(|| Picture::new(self.size));
        self.waiting.push_back(std::mem::replace(picture, spare));
        self.times.push(time);
        self.release(self.delay, out)
    }

    pub fn finish<E>(mut self, out: impl FnMut(Judged) -> Result<(), E>) -> Result<Findings, E> {
        self.shots.end();
        self.release(0, out)?;
        Ok(Findings::new(
            self.size,
            self.times,
            self.shots.boundaries(),
            self.keys.chosen,
            self.faces.finish(),
        ))
    }

    fn release<E>(&mut self, keep: usize, mut out: impl FnMut(Judged) -> Result<(), E>) -> Result<(), E> {
        while self.waiting.len() > keep
            && let Some(picture) = self.waiting.pop_front()
        {
            let frame = self.times.len() - self.waiting.len() - 1;
            let (key, faces) = self.judge(frame as u64, &picture);
            out(Judged { picture: &picture, time: self.times[frame], key, faces: &faces })?;
            let [luma, cb, cr] = picture.planes;
            self.spare = Some(Picture { planes: [self.faces.remember(luma), cb, cr] });
        }
        Ok(())
    }

    /// Whether it is a key frame, and the faces in it.
    fn judge(&mut self, frame: u64, picture: &Picture) -> (bool, Vec<Region>) {
        let boundaries = self.shots.boundaries();
        let (begun, coming) =
            boundaries.split_at(boundaries.partition_point(|boundary| boundary.frame <= frame));
        if std::mem::replace(&mut self.shots_begun, begun.len()) != begun.len() {
            self.faces.end_shot();
        }
        // The shot without its transitions, as far as they are known.
        let clear = begun.last().map_or(0, |boundary| boundary.span.end)
            ..coming.first().map_or(u64::MAX, |next| next.span.start);
        let ahead: Vec<_> =
            (frame..clear.end.max(frame + 1)).map_while(|frame| self.shots.glimpse(frame)).collect();
        // Where two transitions meet, the frame between them is the best there is.
        let fit = frame >= clear.start
            && (frame < clear.end || self.keys.has_none_since(clear.start))
            && keys::is_sharp(&ahead);
        let opens = fit && self.keys.has_none_since(clear.start);
        let occasion = match fit {
            true if opens => SearchReason::NewShot {
                still: ahead.len() > 8 && ahead.iter().all(|later| later.distance(ahead[0]) < STILL),
            },
            true => SearchReason::Fit,
            false => SearchReason::Unfit,
        };
        let arrivals = self.faces.update(frame, &picture.planes[0], ahead[0], occasion);
        let faces = self.faces.present();
        let candidate =
            KeyCandidate { frame, luma: picture.planes[0].view(), ahead: &ahead, faces: &faces, arrivals };
        if opens {
            self.keys.choose(&candidate, Reason::Shot);
        }
        (opens || (fit && self.keys.consider(&candidate)), faces)
    }
}
