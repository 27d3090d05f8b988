//! Two videos decoded side by side, to confirm that they are one.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use gstreamer as gst;
use serde::{Deserialize, Serialize};

use super::clock::Clock;
use super::decode::{self, Consumer, Decoder};
use super::fingerprint::{Hearing, Taker, seconds, view};
use super::frame::{Format, Frame};
use super::{Extent, Failure, input};
use crate::analysis::Size;
use crate::analysis::fingerprint::confirm::{Still, compare_pictures, compare_sounds};
use crate::analysis::fingerprint::{Difference, Fingerprint, Spectrogram, Thumbnailer};

/// The frames by which one decoder may run ahead of the comparison.
const LEAD: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    pub fingerprints: [Fingerprint; 2],
    /// Empty if either may stand in for the other.
    pub differences: Vec<Difference>,
}

pub fn compare([a, b]: &[Extent; 2]) -> Result<Comparison, Failure> {
    let (ours, theirs) = (Input::open(a).map_err(about(a))?, Input::open(b).map_err(about(b))?);
    let size = Still::size_for(ours.format.size);
    let (in_pictures, ours, theirs) = thread::scope(|scope| {
        let start = |input: Input| {
            let (sender, stills) = sync_channel(LEAD);
            (scope.spawn(move || input.play(size, sender)), stills.into_iter())
        };
        let ((ours, our_stills), (theirs, their_stills)) = (start(ours), start(theirs));
        (compare_pictures(our_stills, their_stills), ours.join(), theirs.join())
    });
    let crashed = |_| Failure::Worker("a decoder crashed".into());
    let (ours, our_sound) = ours.map_err(crashed)?.map_err(about(a))?;
    let (theirs, their_sound) = theirs.map_err(crashed)?.map_err(about(b))?;

    let plain = ours.plain_difference(&theirs);
    let in_sound = compare_sounds(&our_sound, &their_sound).filter(|_| plain != Some(Difference::Silence));
    let differences = [plain, in_pictures, in_sound].into_iter().flatten().collect();
    Ok(Comparison { fingerprints: [ours, theirs], differences })
}

fn about(file: &Extent) -> impl Fn(Failure) -> Failure {
    |failure| match failure {
        Failure::Unusable(reason) => Failure::Unusable(format!("{}: {reason}", file.path.display())),
        Failure::Worker(reason) => Failure::Worker(format!("{}: {reason}", file.path.display())),
    }
}

struct Input {
    decoder: Decoder,
    format: Format,
    taker: Taker,
}

impl Input {
    /// In software, as hardware may scale the frames down.
    fn open(file: &Extent) -> Result<Input, Failure> {
        let decoder = Decoder::open(&input::source(file)?, &Default::default())?;
        let first = decoder.first_frame()?;
        let format = decoder.format(&first, decoder.orientation())?;
        Ok(Input { taker: Taker::new(file, &decoder, &first, &format)?, decoder, format })
    }

    fn play(self, size: Size, stills: SyncSender<Still>) -> Result<(Fingerprint, Spectrogram), Failure> {
        let projector = Projector {
            clock: Clock::new(&self.format),
            taker: self.taker,
            thumbnailer: Thumbnailer::new(size, self.format.orientation),
            stills: Some(stills),
        };
        let (Projector { clock, taker, .. }, hearing) = self.decoder.run(projector, Hearing::default())?;
        Ok(taker.finish(clock.timing().ok_or_else(decode::no_frames)?, hearing))
    }
}

struct Projector {
    clock: Clock,
    taker: Taker,
    thumbnailer: Thumbnailer,
    /// `None` once the comparison has seen enough.
    stills: Option<SyncSender<Still>>,
}

impl Consumer for Projector {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let frame = Frame::new(sample)?;
        let time = self.clock.place(frame.time, frame.duration);
        if let Some(stills) = &self.stills {
            let end = self.clock.timing().map_or(time, |timing| timing.duration);
            let still = Still::new(self.thumbnailer.shrink(view(&frame, time)?), seconds(time), seconds(end));
            if stills.send(still).is_err() {
                self.stills = None;
            }
        }
        self.taker.see(&frame, time)
    }
}
