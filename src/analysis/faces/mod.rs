//! Faces: detected now and then, and followed between. Nobody is identified.

mod detect;
mod follow;
mod schedule;

use std::collections::VecDeque;
use std::io;

pub use schedule::SearchReason;

use super::glimpse::Glimpse;
use super::picture::{Plane, Region, Size};
use detect::{Detector, WINDOW};
use follow::Follower;
use schedule::{Search, SearchSchedule};

/// A new face is followed back through this many frames to where it came in, memory allowing.
const PAST_FRAMES: usize = 64;
const PAST_BYTES: usize = 20 << 20;
/// A face that this many searches in a row should have found, and did not, has gone.
const MISSES: u8 = 3;
/// A track is a face once the detector's scores for it add up to this.
const PROOF: f64 = 3.85;
/// A face that is found where one was lost this many seconds ago is the same one.
const GRACE: f32 = 3.0;

/// One face in one shot.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub first_frame: u64,
    pub last_frame: u64,
    /// The frame in which it was detected with the most [`merit`], and its place there.
    pub best: (u64, Region),
}

struct FaceTrack {
    sighting: Sighting,
    first_place: Region,
    follower: Follower,
    misses: u8,
    score: f64,
}

impl FaceTrack {
    fn is_proven(&self) -> bool {
        self.score >= PROOF
    }
}

/// A face that has just been proven.
pub struct Arrival {
    /// The frame in which it came in, and where it was first detected.
    pub first: (u64, Region),
    /// Its place in each of the last frames in which it was there, the latest first.
    pub trail: Vec<Region>,
}

pub struct Faces {
    detector: Detector,
    schedule: SearchSchedule,
    size: Size,
    grace: u64,
    /// The number of the frame that was last taken in.
    frame: u64,
    tracks: Vec<FaceTrack>,
    /// The luma of this shot's latest frames, the latest first.
    past: VecDeque<Plane>,
    ended: Vec<Sighting>,
}

/// How well some faces show a picture: more for each one that is larger, or nearer the upper middle.
pub fn merit(faces: &[Region], size: Size) -> f32 {
    let of_one = |face: &Region| {
        let off = |start: usize, side: usize, full: usize, ideal: f32| {
            (start + side / 2) as f32 / full as f32 - ideal
        };
        let away = off(face.x, face.size.width, size.width, 0.5).hypot(off(
            face.y,
            face.size.height,
            size.height,
            0.4,
        ));
        face.size.width as f32 / size.shorter_side() as f32 * (1.0 - away)
    };
    faces.iter().map(of_one).sum()
}

impl Faces {
    /// `period` is the seconds from one frame to the next.
    pub fn new(size: Size, period: f32) -> io::Result<Faces> {
        Ok(Faces {
            detector: Detector::new()?,
            schedule: SearchSchedule::new(size, period),
            size,
            grace: (GRACE / period) as u64,
            frame: 0,
            tracks: Vec::new(),
            past: VecDeque::new(),
            ended: Vec::new(),
        })
    }

    /// Takes in the next frame. Returns `None` if it was not searched, and else the new faces in it.
    pub fn update(
        &mut self,
        frame: u64,
        luma: &Plane,
        glimpse: &Glimpse,
        occasion: SearchReason,
    ) -> Option<Vec<Arrival>> {
        for track in self.tracks.iter_mut().filter(|track| track.sighting.last_frame == self.frame) {
            if track.misses < MISSES && track.follower.follow(luma.view()) {
                track.sighting.last_frame = frame;
            }
        }
        self.frame = frame;
        let gone = self.tracks.extract_if(.., |track| track.sighting.last_frame + self.grace < frame);
        self.ended.extend(gone.filter(FaceTrack::is_proven).map(|track| track.sighting));
        let search = self.schedule.next(glimpse, occasion)?;
        Some(self.search(luma, &search))
    }

    /// Keeps the luma of the frame that was last taken in, once all else is done with it. Returns a
    /// plane to use again.
    pub fn remember(&mut self, luma: Plane) -> Plane {
        self.past.push_front(luma);
        let is_full = self.past.len() > PAST_FRAMES.min(PAST_BYTES / self.size.area());
        self.past.pop_back_if(|_| is_full).unwrap_or_else(|| Plane::new(self.size))
    }

    /// The faces in the frame that was last taken in.
    pub fn present(&self) -> Vec<Region> {
        let present =
            self.tracks.iter().filter(|track| track.is_proven() && track.sighting.last_frame == self.frame);
        present.map(|track| track.follower.place).collect()
    }

    pub fn end_shot(&mut self) {
        self.ended.extend(self.tracks.drain(..).filter(FaceTrack::is_proven).map(|track| track.sighting));
        self.past.clear();
    }

    pub fn finish(mut self) -> Vec<Sighting> {
        self.end_shot();
        self.ended
    }

    fn search(&mut self, luma: &Plane, &Search { region, scale }: &Search) -> Vec<Arrival> {
        for FaceTrack { follower: Follower { place, .. }, misses, .. } in &mut self.tracks {
            let visible = region.overlap(*place) == 1.0 && place.size.width as f32 * scale >= WINDOW as f32;
            *misses = misses.saturating_add(visible.into());
        }
        let (frame, mut arrivals) = (self.frame, Vec::new());
        for (place, score) in self.detector.detect(luma.view(), region, scale) {
            let follower = Follower::new(luma.view(), place);
            let overlaps = self.tracks.iter().map(|track| track.follower.place.overlap(place)).enumerate();
            let known = overlaps.filter(|(_, overlap)| *overlap > 0.3).max_by(|a, b| a.1.total_cmp(&b.1));
            let (mut sighting, first_place, earlier) = match known.map(|(at, _)| self.tracks.remove(at)) {
                Some(track) => {
                    (Sighting { last_frame: frame, ..track.sighting }, track.first_place, track.score)
                }
                None => {
                    (Sighting { first_frame: frame, last_frame: frame, best: (frame, place) }, place, 0.0)
                }
            };
            if merit(&[place], self.size) > merit(&[sighting.best.1], self.size) {
                sighting.best = (frame, place);
            }
            let is_proven_now = earlier < PROOF && earlier + score >= PROOF;
            if known.is_none() || is_proven_now {
                let trail = self.trail(follower.clone());
                sighting.first_frame = sighting.first_frame.min(frame - trail.len() as u64);
                arrivals.extend(
                    is_proven_now.then_some(Arrival { first: (sighting.first_frame, first_place), trail }),
                );
            }
            self.tracks.push(FaceTrack {
                sighting,
                first_place,
                follower,
                misses: 0,
                score: earlier + score,
            });
        }
        arrivals
    }

    fn trail(&self, mut follower: Follower) -> Vec<Region> {
        self.past.iter().map_while(|luma| follower.follow(luma.view()).then_some(follower.place)).collect()
    }
}
