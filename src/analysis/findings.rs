//! From what was found along the way to a [`Summary`].

use std::ops::Range;

use super::clusters::{self, ClusterItem};
use super::faces::{Sighting, merit};
use super::keys::Key;
use super::picture::{Region, Size};
use super::shots::Boundary;
use super::summary::{Face, KeyFrame, Reason, Rect, Shot, Summary, SummarySegment, Transition};

/// The limits of a segment's length, in seconds.
const SHORTEST: f64 = 2.0;
const LONGEST: f64 = 30.0;

pub struct Findings {
    /// Of the pictures that were analysed.
    size: Size,
    times: Vec<i64>,
    /// Each shot's frames, and how it begins.
    shots: Vec<(Range<u64>, Transition)>,
    keys: Vec<Key>,
    sightings: Vec<Sighting>,
}

impl Findings {
    /// A slow transition may be found only after its frames were judged. This sets right what followed.
    pub(super) fn new(
        size: Size,
        times: Vec<i64>,
        boundaries: &[Boundary],
        keys: Vec<Key>,
        mut sightings: Vec<Sighting>,
    ) -> Findings {
        let (mut shots, mut kept) = (Vec::<(Range<u64>, _)>::new(), Vec::new());
        let mut keys = keys.into_iter().peekable();
        for (at, before) in std::iter::once(None).chain(boundaries.iter().map(Some)).enumerate() {
            let after = boundaries.get(at);
            let end = after.map_or(times.len() as u64, |after| after.frame);
            let clear =
                before.map_or(0, |before| before.span.end)..after.map_or(end, |after| after.span.start);
            let mut own: Vec<_> = std::iter::from_fn(|| keys.next_if(|key| key.frame < end)).collect();
            if own.iter().any(|key| clear.contains(&key.frame)) {
                own.retain(|key| clear.contains(&key.frame));
            }
            let start = shots.last().map_or(0, |(frames, _)| frames.end);
            match (own.split_first_mut(), shots.last_mut()) {
                (Some((first, rest)), last) => {
                    first.reason = Reason::Shot;
                    rest.iter_mut()
                        .filter(|key| key.reason == Reason::Shot)
                        .for_each(|key| key.reason = Reason::Change);
                    let begins = last.and(before).map_or(Transition::Cut, |before| before.transition);
                    shots.push((start..end, begins));
                }
                // With no frame of its own to show, it was only part of a transition.
                (None, Some((frames, _))) => frames.end = end,
                (None, None) => {}
            }
            kept.append(&mut own);
        }
        for sighting in &mut sightings {
            if let Some((frames, _)) =
                shots.get(shots.partition_point(|(frames, _)| frames.end <= sighting.best.0))
            {
                sighting.first_frame = sighting.first_frame.max(frames.start);
                sighting.last_frame = sighting.last_frame.min(frames.end - 1);
            }
        }
        sightings.sort_by_key(|sighting| (sighting.first_frame, sighting.best.1.x));
        Findings { size, times, shots, keys: kept, sightings }
    }

    /// For each key frame, its place among all the frames that were given out as keys.
    pub fn serials(&self) -> impl Iterator<Item = usize> {
        self.keys.iter().map(|key| key.serial)
    }

    /// All but the bytes. A player shows the picture at the size `shown`, for `span`, in nanoseconds.
    pub fn summary(&self, shown: Size, span: Range<i64>) -> Summary {
        let time = |frame: u64| {
            self.times.get(frame as usize).map_or(span.end, |time| span.start.saturating_add(*time)) as f64
                / 1e9
        };
        let rect = |region: &Region| {
            let Region { x, y, size } = region.scaled(self.size, shown);
            Rect { x: x as u32, y: y as u32, width: size.width as u32, height: size.height as u32 }
        };
        let shot_of = |frame: u64| self.shots.partition_point(|(frames, _)| frames.end <= frame);
        let shot = |(frames, begins): &(Range<u64>, Transition)| Shot {
            first_frame: frames.start,
            last_frame: frames.end - 1,
            start: time(frames.start),
            end: time(frames.end),
            begins: *begins,
        };
        let key_frame = |(at, key): (usize, &Key)| KeyFrame {
            frame: key.frame,
            time: time(key.frame),
            end: time(
                self.keys
                    .get(at + 1)
                    .map_or(u64::MAX, |next| next.frame)
                    .min(self.shots[shot_of(key.frame)].0.end),
            ),
            shot: shot_of(key.frame),
            reason: key.reason,
            faces: key.faces.iter().map(rect).collect(),
            jpeg: 0..0,
            bytes: 0..0,
            mid_bytes: None,
            base_bytes: None,
        };
        let face = |&Sighting { first_frame, last_frame, best: (frame, place) }: &Sighting| Face {
            rect: rect(&place),
            frame,
            first_frame,
            last_frame,
            start: time(first_frame),
            end: time(last_frame + 1),
        };
        let item = |key: &Key| ClusterItem {
            look: key.look,
            shot: shot_of(key.frame),
            merit: merit(&key.faces, self.size),
        };
        let shots: Vec<_> = self.shots.iter().map(shot).collect();
        Summary {
            duration: time(self.times.len() as u64),
            frames: self.times.len() as u64,
            width: shown.width as u32,
            height: shown.height as u32,
            key_frames: self.keys.iter().enumerate().map(key_frame).collect(),
            clusters: clusters::levels(&self.keys.iter().map(item).collect::<Vec<_>>()),
            faces: self.sightings.iter().map(face).collect(),
            segments: segments(shots.iter().map(|shot| shot.end).collect()),
            shots,
            ..Summary::default()
        }
    }
}

/// For shots that end at these times: short ones are joined to the next, and long ones split evenly.
fn segments(mut ends: Vec<f64>) -> Vec<SummarySegment> {
    /// A damaged timestamp must not make millions.
    const MOST_PARTS: f64 = 4096.0;
    let duration = ends.last().copied().unwrap_or(0.0);
    ends.retain(|&end| end == duration || end <= duration - SHORTEST);
    let (mut segments, mut start) = (Vec::new(), 0.0);
    for end in ends {
        if end - start >= SHORTEST || end == duration {
            let parts = ((end - start) / LONGEST).ceil().min(MOST_PARTS) as u32;
            let edge = |part: u32| {
                if part == parts { end } else { start + (end - start) * f64::from(part) / f64::from(parts) }
            };
            segments.extend((0..parts).map(|part| SummarySegment {
                start: edge(part),
                end: edge(part + 1),
                bytes: 0..0,
            }));
            start = end;
        }
    }
    segments
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_follow_shots_within_their_limits() {
        let ends =
            |shots: &[f64]| segments(shots.to_vec()).iter().map(|segment| segment.end).collect::<Vec<_>>();
        assert_eq!(ends(&[0.5, 1.0, 4.0, 70.0, 75.0, 76.0]), [4.0, 26.0, 48.0, 70.0, 76.0]);
        assert_eq!(ends(&[0.5, 1.0]), [1.0]);
    }
}
