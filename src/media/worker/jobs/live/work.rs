//! The worker's whole way through a live encode.

use super::audio::LiveAudio;
use super::mux::Mux;
use super::socket::{self, DaemonSocket, say};
use super::span::TimeSpan;
use super::video::LiveVideo;
use crate::config::Packaging;
use crate::media::protocol::{Failure, FromLiveWorker, LiveSpec, SourceInfo};
use crate::media::worker::decode::{Decoder, Options};
use crate::media::worker::input::Input;
use crate::media::worker::source::element_of;
use crate::media::worker::track::NANOS;
use crate::media::worker::{fingerprint, limits};

pub fn run_live(len: u64, ready: Result<(), Failure>) -> ! {
    let outcome = socket::open(len).map_err(Failure::from).and_then(|line| ready.and_then(|()| encode(line)));
    say(&FromLiveWorker::Ended(outcome));
    limits::exit_now()
}

fn encode(DaemonSocket { source, spec, grants }: DaemonSocket) -> Result<(), Failure> {
    let len = source.size();
    let decoder = Decoder::open(&element_of(source), &Options::default())?;
    let format = decoder.format(&decoder.first_frame()?, decoder.orientation())?;
    let seconds = decoder.duration().map(|nanos| nanos as f64 / NANOS as f64);
    say(&FromLiveWorker::Opened(SourceInfo {
        format: fingerprint::format_of(len, &decoder, &format),
        seconds,
    }));

    let spec: LiveSpec = spec.recv().map_err(std::io::Error::other)?;
    let nanos = |seconds: f64| (seconds * NANOS as f64).round() as i64;
    let wanted = nanos(spec.start)..spec.end.map_or(i64::MAX, nanos);
    let run_up = LiveAudio::run_up(&spec, wanted.start);
    let cut = TimeSpan {
        // A file that cannot seek is decoded from its start.
        decoded_from: if run_up > 0 && decoder.seek(run_up) { run_up } else { 0 },
        zero: if spec.packaging == Packaging::Hls { 0 } else { wanted.start },
        wanted,
    };
    let mux = Mux::new(spec.packaging, decoder.has_audio())?;
    let sound = mux.sound.clone().map(|track| LiveAudio::new(&spec, cut.clone(), track)).transpose()?;
    let sound_rate = sound.as_ref().map_or(0, |sound| sound.bit_rate);
    let pictures = LiveVideo::new(&spec, &format, cut, sound_rate, grants, mux.pictures.clone())?;
    mux.play(move || decoder.run(pictures, sound).map(drop))
}
