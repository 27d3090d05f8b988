//! Why one video may not stand in for another, and which of two copies to keep.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Fingerprint;

/// `at` is in seconds from the first frame.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Difference {
    Length {
        seconds: [f32; 2],
    },
    Shape {
        aspects: [f32; 2],
    },
    /// One has sound and the other has none.
    Silence,
    FurtherTracks,
    Featureless,
    /// `place` runs from 0 to 1, across and down.
    Region {
        at: f32,
        place: [f32; 2],
    },
    Colour {
        at: f32,
    },
    Brightness {
        at: f32,
    },
    Frames {
        at: f32,
    },
    Sound {
        at: f32,
    },
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Length { seconds: [a, b] } => write!(f, "their lengths differ: {a:.1} s and {b:.1} s"),
            Self::Shape { aspects: [a, b] } => write!(f, "their shapes differ: {a:.2}:1 and {b:.2}:1"),
            Self::Silence => f.write_str("only one has sound"),
            Self::FurtherTracks => {
                f.write_str("there are subtitles or further tracks, which are not compared")
            }
            Self::Featureless => f.write_str(
                "there is too little to go by: a black, still or very short video, with no telling sound",
            ),
            Self::Region { at, place: [x, y] } => {
                let third = |place: f32| ((place * 3.0) as usize).min(2);
                let places = [
                    ["top left", "top", "top right"],
                    ["left", "centre", "right"],
                    ["bottom left", "bottom", "bottom right"],
                ];
                write!(f, "the pictures differ from {at:.1} s, most at the {}", places[third(y)][third(x)])
            }
            Self::Colour { at } => write!(f, "only one is in colour, from {at:.1} s"),
            Self::Brightness { at } => write!(f, "the pictures differ in brightness from {at:.1} s"),
            Self::Frames { at } => write!(f, "one shows frames that the other lacks, from {at:.1} s"),
            Self::Sound { at } => write!(f, "the sound differs from {at:.1} s"),
        }
    }
}

/// Which of two copies to keep, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BetterCopy {
    /// 0 for the first, 1 for the second.
    pub keeper: usize,
    pub merit: Merit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Merit {
    Detail,
    Motion,
    Sound,
    NoUpscale,
    BitRate,
    Equal,
}

impl fmt::Display for Merit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Merit::Detail => "it shows more detail",
            Merit::Motion => "it moves more smoothly",
            Merit::Sound => "its sound is fuller",
            Merit::NoUpscale => "the other has more pixels, but shows no more",
            Merit::BitRate => "it shows as much, and is less compressed",
            Merit::Equal => "the other is no better",
        })
    }
}

// These are in units of `Quality::detail`, of which halving a real clip's sides took 2 to 9, and
// encoding it once more 0.1 to 1.
const NOTICEABLE: f32 = 0.1;
/// What more pixels must bring, as a scaler's sharpening and a codec's noise add a little.
const WORTH_PIXELS: f32 = 0.4;
const WORTH_OF_MOTION: f32 = 2.0;
const WORTH_OF_SOUND: f32 = 0.3;

impl BetterCopy {
    /// Equals leave it to `a`. `None` if the quality of either is unknown.
    pub fn between(a: &Fingerprint, b: &Fingerprint) -> Option<BetterCopy> {
        let (ours, theirs) = (a.quality?, b.quality?);
        let fullness = |print: &Fingerprint| {
            let audio = print.format.audio.as_ref().filter(|_| print.sound.is_some());
            audio.map_or(0.0, |audio| (audio.rate.min(44_100) * audio.channels) as f32)
        };
        let leads = [
            (Merit::Detail, ours.detail_beyond(theirs) - theirs.detail_beyond(ours)),
            // The added few keep noise from deciding where little moves.
            (Merit::Motion, WORTH_OF_MOTION * lead(ours.motion + 2.0, theirs.motion + 2.0, 1.5)),
            (Merit::Sound, WORTH_OF_SOUND * lead(fullness(a), fullness(b), 1.5)),
        ];
        let advantage: f32 = leads.iter().map(|(_, lead)| lead).sum();
        let larger = lead(a.format.area() as f32, b.format.area() as f32, 1.1);
        let heavier = lead(a.format.bytes as f32, b.format.bytes as f32, 1.25);
        let (winner, merit) = if larger != 0.0 && (-NOTICEABLE..WORTH_PIXELS).contains(&(advantage * larger))
        {
            (-larger, Merit::NoUpscale)
        } else if advantage.abs() >= NOTICEABLE {
            let weightiest = leads.into_iter().max_by(|x, y| (x.1 * advantage).total_cmp(&(y.1 * advantage)));
            (advantage, weightiest?.0)
        } else if heavier != 0.0 {
            (heavier, Merit::BitRate)
        } else {
            (1.0, Merit::Equal)
        };
        Some(BetterCopy { keeper: usize::from(winner < 0.0), merit })
    }
}

/// 1 if `a` is over `factor` times `b`, -1 if it is the other way round, and else 0.
fn lead(a: f32, b: f32, factor: f32) -> f32 {
    f32::from(i8::from(a > b * factor) - i8::from(b > a * factor))
}
