//! The ways in which two videos can differ.

use std::fmt;

use serde::{Deserialize, Serialize};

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
