//! One copy's frames around the present moment, and the search among them for another's twin.

use std::collections::VecDeque;

use super::still::Still;

/// How many seconds a twin may be early or late, besides what a change of frame rate explains.
const SLACK: f64 = 0.09;
/// A frame that stays for longer than this is a pause in the video, not a low frame rate.
pub const LONGEST_PERIOD: f64 = 0.25;
const REACH: f64 = SLACK + 1.5 * LONGEST_PERIOD;
/// The frames that are held on each side of the present have no more pixels than this: six frames of 4K.
/// Large, fast video is then searched less far for twins.
const MOST_PIXELS: usize = 6 * 3840 * 2160;

pub struct Reel<I> {
    source: I,
    frames: VecDeque<Still>,
    ended: bool,
}

impl<I: Iterator<Item = Still>> Reel<I> {
    pub fn new(source: I) -> Self {
        Reel { source, frames: VecDeque::new(), ended: false }
    }

    /// Takes in and lets go of frames, so as to hold all that matter at the second `now`.
    pub fn wind_to(&mut self, now: f64) {
        loop {
            let room =
                self.frames.front().map_or(0, |frame| MOST_PIXELS / frame.picture.size().area()).max(1);
            let past = self.frames.partition_point(|frame| frame.until <= now);
            let ahead = self.frames.len() - self.frames.partition_point(|frame| frame.from <= now);
            if self.frames.len() > 1 && (past > room || self.frames[0].until < now - REACH) {
                self.frames.pop_front();
                continue;
            }
            if self.ended || ahead >= room || self.frames.back().is_some_and(|last| last.from > now + REACH) {
                return;
            }
            let next = self.source.next();
            self.ended = next.is_none();
            if let Some((last, next)) = self.frames.back_mut().zip(next.as_ref()) {
                last.until = next.from;
            }
            self.frames.extend(next);
        }
    }

    pub fn shown_at(&self, now: f64) -> Option<&Still> {
        self.frames.iter().find(|frame| frame.until > now)
    }

    pub fn frames(&self) -> impl Iterator<Item = &Still> {
        self.frames.iter()
    }

    /// The frames that `frame` of the other copy, on screen at `now`, may have been made from.
    pub fn around(&self, frame: &Still, now: f64) -> impl Iterator<Item = &Still> {
        let time = frame.from.max(now - LONGEST_PERIOD);
        let slack = SLACK + (frame.until - frame.from).min(LONGEST_PERIOD) / 2.0;
        self.frames.iter().filter(move |ours| ours.until > time - slack && ours.from <= time + slack)
    }

    /// The likest of those, with its distance.
    pub fn twin_of(&self, frame: &Still, now: f64) -> Option<(&Still, f32)> {
        self.around(frame, now).map(|ours| (ours, ours.distance(frame))).min_by(|a, b| a.1.total_cmp(&b.1))
    }
}
