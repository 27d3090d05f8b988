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
pub struct Choice {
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
    Equal,
}

impl fmt::Display for Merit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Merit::Detail => "it shows more detail",
            Merit::Motion => "it moves more smoothly",
            Merit::Sound => "its sound is fuller",
            Merit::NoUpscale => "the other has more pixels, but shows no more",
            Merit::Equal => "the other is no better",
        })
    }
}

impl Choice {
    /// Equals leave it to `a`. `None` if the quality of either is unknown.
    pub fn between(a: &Fingerprint, b: &Fingerprint) -> Option<Choice> {
        // In units of `Quality::detail`, of which halving a clip's sides took 2 to 9, and encoding it
        // once more 0.1 to 1.
        /// What more pixels must bring, as a scaler's sharpening and a codec's noise add a little.
        const WORTH_PIXELS: f32 = 0.4;
        const NOTICEABLE: f32 = 0.05;
        const SMOOTHNESS: f32 = 2.0;
        const FULLNESS: f32 = 0.3;

        let (ours, theirs) = (a.quality?, b.quality?);
        // 1 if `a` has `factor` times as much, -1 if `b` has, and else 0.
        let lead =
            |a: f32, b: f32, factor: f32| f32::from(i8::from(a > b * factor) - i8::from(b > a * factor));
        let fullness = |print: &Fingerprint| {
            let audio = print.format.audio.as_ref().filter(|_| print.sound.is_some());
            audio.map_or(0.0, |audio| (audio.rate.min(44_100) * audio.channels) as f32)
        };
        let leads = [
            (Merit::Detail, ours.detail - theirs.detail),
            // The added few keep noise from deciding where little moves.
            (Merit::Motion, SMOOTHNESS * lead(ours.motion + 2.0, theirs.motion + 2.0, 1.5)),
            (Merit::Sound, FULLNESS * lead(fullness(a), fullness(b), 1.5)),
        ];
        let advantage: f32 = leads.iter().map(|(_, lead)| lead).sum();
        let larger = lead(a.format.area() as f32, b.format.area() as f32, 1.1);
        let keeper = usize::from(advantage - WORTH_PIXELS * larger < -NOTICEABLE);
        let side = if keeper == 0 { 1.0 } else { -1.0 };
        let best = leads.into_iter().max_by(|x, y| (x.1 * side).total_cmp(&(y.1 * side)));
        let merit = match best.filter(|_| advantage * side > NOTICEABLE) {
            _ if larger == -side && advantage * side < 2.0 * WORTH_PIXELS => Merit::NoUpscale,
            Some((merit, _)) => merit,
            None => Merit::Equal,
        };
        Some(Choice { keeper, merit })
    }
}
