//! Why one video may not stand in for another, and which of two copies to keep.

use std::fmt;

use super::Fingerprint;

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
