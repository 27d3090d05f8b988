//! Choosing key frames as the frames go by.
//!
//! A frame can become a key frame only before it is encoded, so one that is outdone stays an IDR
//! frame in the layers, and is merely taken off the list.

use super::clusters::Appearance;
use super::faces::{Arrival, merit};
use super::glimpse::Glimpse;
use super::motion::Match;
use super::picture::{PlaneRef, Region, Size};
use super::significance::Texture;
use super::summary::Reason;

/// A frame is sharp if it has this part of the sharpness that is usual in those after it.
const SHARP: f32 = 0.6;
/// The picture has changed enough when its palette is this far from the key frame's, or when both
/// its pixels and its pattern are.
const NEW_PALETTE: f32 = 18.0;
const NEW_PIXELS: f32 = 18.0;
const NEW_PATTERN: f32 = 0.55;
/// Seconds before a change can make another key frame.
const SPACING: f32 = 2.0;
/// A similar frame outdoes a key frame with this many times its faces' merit, or its sharpness.
const BETTER_FACES: f32 = 1.4;
const SHARPER: f32 = 3.0;
/// After this many seconds it stands beside that key frame, which would else skip too much.
const REPLACEABLE: f32 = 3.0;
/// A change must last this many frames, or it is a flash, or too near its shot's end to matter.
const LASTING: usize = 8;

/// A slide stays for at least this many seconds.
const SLIDE_HELD: f32 = 0.5;
/// In macroblocks: a short title.
const LEAST_TEXT: usize = 16;

pub struct Key {
    pub frame: u64,
    /// How many frames were chosen before it, whether or not they were then outdone.
    pub serial: usize,
    pub reason: Reason,
    pub faces: Vec<Region>,
    pub look: Appearance,
}

/// A frame that may be chosen.
pub struct KeyCandidate<'a> {
    pub frame: u64,
    pub luma: PlaneRef<'a>,
    /// It, and as many frames after it as are known and in its shot.
    pub ahead: &'a [&'a Glimpse],
    pub faces: &'a [Region],
    /// The new faces, if it was searched.
    pub arrivals: Option<Vec<Arrival>>,
}

pub struct KeyFrames {
    size: Size,
    period: f32,
    pub chosen: Vec<Key>,
    serial: usize,
    /// The last key frame's.
    glimpse: Option<Glimpse>,
}

/// Whether the first of these frames is as sharp as the rest usually are.
pub fn is_sharp(ahead: &[&Glimpse]) -> bool {
    let mut sharpness: Vec<_> = ahead.iter().map(|glimpse| glimpse.sharpness).collect();
    let usual = *sharpness.select_nth_unstable_by(ahead.len() * 3 / 4, f32::total_cmp).1;
    ahead[0].sharpness >= SHARP * usual
}

impl KeyFrames {
    pub fn new(size: Size, period: f32) -> KeyFrames {
        KeyFrames { size, period, chosen: Vec::new(), serial: 0, glimpse: None }
    }

    /// Whether none has been chosen from `frame` on.
    pub fn has_none_since(&self, frame: u64) -> bool {
        self.chosen.last().is_none_or(|key| key.frame < frame)
    }

    pub fn choose(&mut self, candidate: &KeyCandidate, reason: Reason) {
        let (glimpse, faces) = (candidate.ahead[0], candidate.faces.to_vec());
        self.chosen.push(Key {
            frame: candidate.frame,
            serial: self.serial,
            reason,
            faces,
            look: Appearance::of(glimpse),
        });
        self.serial += 1;
        self.glimpse = Some(glimpse.clone());
    }

    /// Chooses a sharp frame of a shot that has a key frame already, if it adds to that or outdoes it.
    pub fn consider(&mut self, candidate: &KeyCandidate) -> bool {
        let (Some(key), Some(theirs)) = (self.chosen.last_mut(), &self.glimpse) else { return false };
        let (ours, age) = (candidate.ahead[0], (candidate.frame - key.frame) as usize);
        let mut new_face = false;
        for arrival in candidate.arrivals.iter().flatten() {
            // It may have been there all along.
            let (since, first_place) = &arrival.first;
            match arrival.trail.get(age - 1).or((*since <= key.frame).then_some(first_place)) {
                Some(&place) => {
                    key.faces.push(place);
                    if key.reason == Reason::Change && key.faces.len() == 1 {
                        key.reason = Reason::Face;
                    }
                }
                None => new_face = true,
            }
        }
        let seconds = age as f32 * self.period;
        let held = candidate.ahead.get((SLIDE_HELD / self.period) as usize);
        if seconds >= SLIDE_HELD && held.is_some_and(|held| is_new_slide(theirs, ours, held, candidate.luma))
        {
            self.choose(candidate, Reason::Change);
            return true;
        }
        let Some(later) = candidate.ahead.get(LASTING) else { return false };
        let changed = || differs(theirs, ours) && differs(theirs, later);
        let sharper = ours.sharpness.min(later.sharpness) > SHARPER * theirs.sharpness + 1.0;
        let better_faces = candidate.arrivals.is_some()
            && merit(candidate.faces, self.size) > BETTER_FACES * merit(&key.faces, self.size);
        let reason = if new_face {
            Reason::Face
        } else if (better_faces || sharper) && seconds <= REPLACEABLE && (theirs.is_blank() || !changed()) {
            self.chosen.pop().map_or(Reason::Shot, |outdone| outdone.reason)
        } else if better_faces {
            Reason::Face
        } else if seconds >= SPACING && age.is_multiple_of(4) && !ours.is_blank() && (sharper || changed()) {
            Reason::Change
        } else {
            return false;
        };
        self.choose(candidate, reason);
        true
    }
}

/// Slides on one template have the same colours and much the same pattern. But a slide is mostly plain
/// and stands still, so there even a small change is news, if it is then `held`.
fn is_new_slide(before: &Glimpse, now: &Glimpse, held: &Glimpse, luma: PlaneRef) -> bool {
    let (before, now, held) = (&before.luma.data, &now.luma.data, &held.luma.data);
    let is_still = |now: &u8, held: &u8| now.abs_diff(*held) <= 1;
    let per_mille = |count: usize| 1000 * count / now.len();
    let is_plain = per_mille(now.windows(2).filter(|pair| pair[0] == pair[1]).count()) >= 300;
    // On a photo, a faint change is more likely the end of a dissolve.
    let least = if is_plain { 6 } else { 20 };
    let news = before
        .iter()
        .zip(now)
        .zip(held)
        .filter(|((before, now), held)| before.abs_diff(**now) > least && is_still(now, held));
    let still = per_mille(now.iter().zip(held).filter(|(now, held)| is_still(now, held)).count());
    let has_text = || Texture::of(luma).filter(|block| block.is_text()).count() >= LEAST_TEXT;
    // Text over a photo has no paper to be known by, but no camera holds a picture so still.
    per_mille(news.count()) >= 12 && if is_plain { still >= 850 && has_text() } else { now == held }
}

fn differs(a: &Glimpse, b: &Glimpse) -> bool {
    a.palette.distance(&b.palette) > NEW_PALETTE
        || (a.distance(b) > NEW_PIXELS && Match::new(a, b).novelty > NEW_PATTERN)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::test_card;

    const SIZE: Size = Size { width: 320, height: 180 };

    /// The key frames of a still picture, searched at these frames, each with one face of this side,
    /// which is new if it has a frame at which it came in.
    fn chosen(searches: &[(u64, usize, Option<u64>)]) -> Vec<(u64, Reason)> {
        let picture = test_card(SIZE, 0);
        let (glimpse, luma, mut keys) =
            (Glimpse::of(&picture), picture.planes[0].view(), KeyFrames::new(SIZE, 0.04));
        for (frame, side, since) in searches {
            let faces = [Region::square(120, 30, *side, SIZE)];
            let arrivals = Some(
                since.iter().map(|&since| Arrival { first: (since, faces[0]), trail: Vec::new() }).collect(),
            );
            let candidate =
                KeyCandidate { frame: *frame, luma, ahead: &[&glimpse; 20], faces: &faces, arrivals };
            if *frame == 0 { keys.choose(&candidate, Reason::Shot) } else { _ = keys.consider(&candidate) }
        }
        keys.chosen.iter().map(|key| (key.frame, key.reason)).collect()
    }

    #[test]
    fn a_similar_frame_wins_only_with_a_clearly_larger_face() {
        assert_eq!(chosen(&[(0, 40, None), (20, 44, None)]), [(0, Reason::Shot)]);
        assert_eq!(chosen(&[(0, 40, None), (20, 80, None)]), [(20, Reason::Shot)]);
        assert_eq!(chosen(&[(0, 40, None), (200, 80, None)]), [(0, Reason::Shot), (200, Reason::Face)]);
    }

    #[test]
    fn a_face_is_new_only_if_the_last_key_frame_lacked_it() {
        assert_eq!(chosen(&[(0, 40, None), (20, 40, Some(15))]), [(0, Reason::Shot), (20, Reason::Face)]);
        assert_eq!(chosen(&[(0, 40, None), (20, 40, Some(0))]), [(0, Reason::Shot)]);
    }
}
