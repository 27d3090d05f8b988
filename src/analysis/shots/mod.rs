//! Finding where one shot ends and the next begins, as the frames go by.

mod cut;
mod gradual;
mod history;

use std::collections::VecDeque;
use std::ops::Range;

use super::glimpse::Glimpse;
use super::summary::Transition;
use history::{FrameChange, GlimpseHistory};

/// Lengths in frames are for 30 a second, and grow with the frame rate by up to this factor.
const FASTEST: u64 = 4;
/// A cut is known at most this many frames after it.
pub const CUT_DELAY: usize = (cut::FLASH * FASTEST) as usize;
/// How many frames are kept, at 30 a second: the longest window, its context and the longest blank.
const KEPT: u64 = 200;
/// A blank between two fades is part of them if it lasts no more frames than this.
const LONGEST_BLANK: u64 = 45;
/// Two gradual changes that touch are one if their middles are no more frames apart than this.
const CLOSEST: u64 = 12;

#[derive(Clone, Debug)]
pub struct Boundary {
    /// The new shot's first.
    pub frame: u64,
    /// The frames that belong to neither shot alone. A plain cut has none.
    pub span: Range<u64>,
    pub transition: Transition,
    /// Of two readings of one boundary, the stronger stands.
    strength: f32,
}

pub struct Shots {
    history: GlimpseHistory,
    /// How many frames the search has been advanced by. At the end it runs on past the last.
    clock: u64,
    boundaries: Vec<Boundary>,
}

impl Shots {
    /// `period` is the usual seconds from one frame to the next.
    pub fn new(period: f32) -> Shots {
        let pace = ((1.0 / (30.0 * period)).round() as u64).clamp(1, FASTEST);
        Shots {
            history: GlimpseHistory { frames: VecDeque::new(), count: 0, pace },
            clock: 0,
            boundaries: Vec::new(),
        }
    }

    pub fn push(&mut self, glimpse: Glimpse) {
        let GlimpseHistory { frames, count, pace } = &mut self.history;
        let step = frames.back().map(|(before, _)| FrameChange::new(before, &glimpse)).unwrap_or_default();
        if frames.len() as u64 == KEPT * *pace {
            frames.pop_front();
        }
        frames.push_back((glimpse, step));
        *count += 1;
        self.advance();
    }

    /// Searches the last frames. A fade to the end of the video begins no shot.
    pub fn end(&mut self) {
        let GlimpseHistory { count, pace, .. } = self.history;
        (0..gradual::context(gradual::LONGEST * pace)).for_each(|_| self.advance());
        self.boundaries.pop_if(|last| {
            count - last.span.end <= last.longest_blank(pace)
                && self.history.is_fade(count - 1, last.span.end..count, last.before())
        });
    }

    /// In order. Those of the last few seconds may still move, merge or be joined by others.
    pub fn boundaries(&self) -> &[Boundary] {
        &self.boundaries
    }

    /// That of a recent frame.
    pub fn glimpse(&self, frame: u64) -> Option<&Glimpse> {
        self.history.get(frame).map(|(glimpse, _)| glimpse)
    }

    fn advance(&mut self) {
        let (now, pace) = (self.clock, self.history.pace);
        self.clock += 1;
        let cut_delay = (cut::FLASH * pace).max(cut::NEIGHBOURS);
        if let Some(frame) = now.checked_sub(cut_delay).filter(|frame| cut::is_cut(&self.history, *frame)) {
            let strength = self.history.step(frame).residue;
            self.add(Boundary { frame, span: frame..frame, transition: Transition::Cut, strength });
        }
        for length in gradual::LENGTHS.map(|length| length * pace) {
            let first = now.checked_sub(length + gradual::context(length).max(cut_delay));
            if let Some(first) =
                first.filter(|first| first % (length / 4) == 0 && first + length < self.history.count)
            {
                self.try_window(first, first + length);
            }
        }
    }

    fn try_window(&mut self, first: u64, last: u64) {
        let mut recent = self.boundaries.iter().rev().take_while(|boundary| boundary.span.end > first);
        if recent.any(|boundary| boundary.transition == Transition::Cut && boundary.span.start <= last) {
            return;
        }
        if let Some(strength) = gradual::odds(&self.history, first, last) {
            let (span, frame) = gradual::locate(&self.history, first, last);
            self.add(Boundary { frame, span, transition: Transition::Gradual, strength });
        }
    }

    fn add(&mut self, mut new: Boundary) {
        // A fade from the start of the video ends no shot.
        let lead = 0..new.span.start.max(1);
        if lead.end <= new.longest_blank(self.history.pace) && self.history.is_fade(0, lead, new.span.end) {
            return;
        }
        let mut at = self.boundaries.partition_point(|boundary| boundary.frame <= new.frame);
        loop {
            if let Some(both) = self.boundaries.get(at).and_then(|next| self.join(&new, next)) {
                new = both;
            } else if let Some(both) = self.boundaries[..at].last().and_then(|before| self.join(before, &new))
            {
                (new, at) = (both, at - 1);
            } else {
                return self.boundaries.insert(at, new);
            }
            self.boundaries.remove(at);
        }
    }

    /// The one boundary that two neighbours are, if they are one.
    fn join(&self, first: &Boundary, second: &Boundary) -> Option<Boundary> {
        self.join_across_blank(first, second).or_else(|| {
            let stronger = if second.strength > first.strength { second } else { first };
            let apart = second.frame - first.frame;
            match (first.transition, second.transition) {
                // One frame between two cuts is a mixture, or a flash.
                (Transition::Cut, Transition::Cut) if second.span.start <= first.span.end + 1 => {
                    Some(Boundary { span: first.span.start..second.span.end, ..stronger.clone() })
                }
                (Transition::Gradual, Transition::Gradual) if second.span.start <= first.span.end => {
                    let shared = first.span.end - second.span.start;
                    (3 * shared >= apart || apart <= CLOSEST * self.history.pace).then(|| stronger.clone())
                }
                _ => None,
            }
        })
    }

    /// Out to a blank and in again is one boundary, in the blank.
    fn join_across_blank(&self, first: &Boundary, second: &Boundary) -> Option<Boundary> {
        let history = &self.history;
        let span = first.span.start.min(second.span.start)..first.span.end.max(second.span.end);
        let gap = first.span.end..second.span.start;
        let longest = first.longest_blank(history.pace).max(second.longest_blank(history.pace));
        let contrast = |frame| history.at(frame).contrast;
        let scene =
            [first.before(), span.end].into_iter().min_by(|a, b| contrast(*a).total_cmp(&contrast(*b)))?;
        if gap.end > gap.start + longest {
            return None;
        }
        let blanks: Vec<_> = span.clone().filter(|&frame| history.is_faint(frame, scene)).collect();
        let middle = *blanks.get(blanks.len() / 2).filter(|&&middle| history.is_fade(middle, gap, scene))?;
        let (frame, transition) = match (first.transition, second.transition) {
            (Transition::Cut, Transition::Cut) => (second.frame, Transition::Cut),
            _ => (middle.clamp(first.frame, second.frame), Transition::Gradual),
        };
        // No reading of just a part of it is stronger.
        Some(Boundary { frame, span, transition, strength: f32::INFINITY })
    }
}

impl Boundary {
    /// The old shot's last clean frame.
    fn before(&self) -> u64 {
        self.span.start.saturating_sub(1)
    }

    /// How many blank frames beside it are a part of it, and no shot.
    fn longest_blank(&self, pace: u64) -> u64 {
        pace * if self.transition == Transition::Cut { cut::FLASH } else { LONGEST_BLANK }
    }
}
