//! The worker's whole way through a live encode.

use std::ops::Range;

use super::line::{self, Line, say};
use super::mux::Mux;
use super::pictures::Pictures;
use super::sound::Sound;
use super::{Facts, Said, Spec};
use crate::config::Packaging;
use crate::media::decode::{Decoder, Options};
use crate::media::input::{self, Input};
use crate::media::job::Failure;
use crate::media::track::NANOS;
use crate::media::{fingerprint, restraint};

/// Which of the decoder's output is wanted. All are nanoseconds in the source.
#[derive(Clone)]
pub struct Cut {
    /// Where the decoder's own timeline begins.
    pub decoded_from: i64,
    pub wanted: Range<i64>,
    /// What becomes time 0 in the stream.
    pub zero: i64,
}

pub fn run(len: u64, ready: Result<(), Failure>) -> ! {
    let outcome = line::open(len).map_err(Failure::from).and_then(|line| ready.and_then(|()| encode(line)));
    say(&Said::Ended(outcome));
    restraint::exit_now()
}

fn encode(Line { source, spec, grants }: Line) -> Result<(), Failure> {
    let len = source.size();
    let decoder = Decoder::open(&input::element(source), &Options::default())?;
    let format = decoder.format(&decoder.first_frame()?, decoder.orientation())?;
    let seconds = decoder.duration().map(|nanos| nanos as f64 / NANOS as f64);
    say(&Said::Opened(Facts { format: fingerprint::format_of(len, &decoder, &format), seconds }));

    let spec: Spec = spec.recv().map_err(std::io::Error::other)?;
    let nanos = |seconds: f64| (seconds * NANOS as f64).round() as i64;
    let wanted = nanos(spec.start)..spec.end.map_or(i64::MAX, nanos);
    let run_up = Sound::run_up(&spec, wanted.start);
    let cut = Cut {
        // A file that cannot seek is decoded from its start.
        decoded_from: if run_up > 0 && decoder.seek(run_up) { run_up } else { 0 },
        zero: if spec.packaging == Packaging::Hls { 0 } else { wanted.start },
        wanted,
    };
    let mux = Mux::new(spec.packaging, decoder.has_audio())?;
    let sound = mux.sound.clone().map(|track| Sound::new(&spec, cut.clone(), track)).transpose()?;
    let sound_rate = sound.as_ref().map_or(0, |sound| sound.bit_rate);
    let pictures = Pictures::new(&spec, &format, cut, sound_rate, grants, mux.pictures.clone())?;
    mux.play(move || decoder.run(pictures, sound).map(drop))
}
