//! A live stream's sound. Its packets lie on one grid whatever the start, so that segments which
//! are made apart join without a gap.

use gstreamer as gst;

use super::mux::MuxInput;
use super::span::TimeSpan;
use crate::config::Packaging;
use crate::media::protocol::{Failure, LiveSpec};
use crate::media::worker::audio::{self, AudioSettings, aac_encoder};
use crate::media::worker::chain::Chain;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::downmix::Fold;
use crate::media::worker::track::{NANOS, rescale};
use crate::media::worker::{frame, plugins};

const RATE: i64 = 48_000;
const OPUS_PACKET: i64 = 960;
/// Packets that are encoded on either side of the cut and dropped, since each overlaps the next.
const MARGIN: i64 = 3;

pub struct LiveAudio {
    pub bit_rate: u32,
    /// `None` once it has ended.
    chain: Option<Chain>,
    fold: Option<Fold>,
    track: MuxInput,
    cut: TimeSpan,
    /// In samples: one packet, and the time of the next from the source's start.
    packet: i64,
    next: i64,
    /// Where the encoder's input begins, in nanoseconds.
    origin: i64,
}

fn packet_of(spec: &LiveSpec) -> i64 {
    if spec.packaging == Packaging::Webm { OPUS_PACKET } else { audio::PACKET }
}

fn first_sample(spec: &LiveSpec, start: i64) -> i64 {
    (rescale(start, NANOS, RATE) / packet_of(spec) - MARGIN).max(0) * packet_of(spec)
}

impl LiveAudio {
    /// Where decoding should begin for a stream that does at `start`, in nanoseconds.
    pub fn run_up(spec: &LiveSpec, start: i64) -> i64 {
        rescale(first_sample(spec, start), RATE, NANOS)
    }

    pub fn new(spec: &LiveSpec, cut: TimeSpan, track: MuxInput) -> Result<LiveAudio, Failure> {
        let (bit_rate, channels) = if spec.width.min(spec.height) > 360 { (64_000, 2) } else { (32_000, 1) };
        let (encoder, priming, caps) = match spec.packaging {
            Packaging::Webm => (
                plugins::make("opusenc", &[("bitrate", &bit_rate.to_string()), ("complexity", "3")])?,
                0,
                "audio/x-opus",
            ),
            _ => aac_encoder(AudioSettings { bit_rate, sample_rate: RATE as u32, channels })
                .map(|(encoder, priming)| (encoder, priming, "audio/mpeg,stream-format=raw"))?,
        };
        let elements = [
            plugins::make("audiorate", &[("tolerance", "25000000")])?,
            plugins::make("audioconvert", &[("dithering", "none")])?,
            plugins::make("audioresample", &[("quality", "3")])?,
            plugins::make(
                "capsfilter",
                &[("caps", &format!("audio/x-raw,rate={RATE},channels={channels}"))],
            )?,
            encoder,
        ];
        let (next, origin) =
            (first_sample(spec, cut.wanted.start) - priming, LiveAudio::run_up(spec, cut.wanted.start));
        Ok(LiveAudio {
            bit_rate,
            chain: Some(Chain::new(&elements, &caps.parse()?)?),
            fold: (channels == 1).then(Fold::default),
            track,
            cut,
            packet: packet_of(spec),
            next,
            origin,
        })
    }

    /// Returns whether the packet lay past the end.
    fn pass_on(&mut self, packet: &gst::Sample) -> bool {
        let [time, duration] = [self.next, self.packet].map(|samples| rescale(samples, RATE, NANOS));
        self.next += self.packet;
        if self.cut.wanted.contains(&time) {
            self.track.push(packet, time - self.cut.zero, duration);
        }
        time >= self.cut.wanted.end
    }
}

impl Consumer for LiveAudio {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        let folded = self.fold.as_mut().map(|fold| fold.apply(sample)).transpose()?;
        let sample = folded.as_ref().unwrap_or(sample);
        let (Some(chain), Some(caps), Some(mut buffer)) =
            (&mut self.chain, sample.caps_owned(), sample.buffer_owned())
        else {
            return Ok(());
        };
        let time = frame::running_time(sample).map(|time| time + self.cut.decoded_from - self.origin);
        if time.is_some_and(|time| time < 0) {
            return Ok(());
        }
        buffer.make_mut().set_pts(time.map(|time| gst::ClockTime::from_nseconds(time as u64)));
        chain.push(&caps, buffer)?;
        let packets: Vec<_> = std::iter::from_fn(|| chain.pull()).collect();
        if packets.iter().filter(|packet| self.pass_on(packet)).count() > 0 {
            self.chain = None;
            self.track.end();
        }
        Ok(())
    }

    fn end(&mut self) -> Result<(), Failure> {
        let rest = self.chain.take().map(|chain| chain.drain()).transpose()?;
        rest.iter().flatten().for_each(|packet| _ = self.pass_on(packet));
        self.track.end();
        Ok(())
    }
}
