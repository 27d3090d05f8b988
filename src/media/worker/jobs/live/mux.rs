//! Wrapping encoded pictures and sound, and sending them to the daemon.

use std::collections::BTreeSet;
use std::sync::mpsc;

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_app::{AppSink, AppSinkCallbacks, AppSrc};

use super::socket::say;
use crate::config::Packaging;
use crate::media::protocol::{Failure, FromLiveWorker};
use crate::media::worker::{chain, plugins};

const TS_PACKET: usize = 188;
/// An MP4's first bytes go out in fragments of one frame, so that the first picture waits for no other.
const OPENING: usize = 4096;
const FRAGMENT_MILLIS: &str = "200";

pub struct Mux {
    pipeline: gst::Pipeline,
    muxer: gst::Element,
    output: AppSink,
    packaging: Packaging,
    pub pictures: MuxInput,
    pub sound: Option<MuxInput>,
}

#[derive(Clone)]
pub struct MuxInput(AppSrc);

impl MuxInput {
    /// `time` and `duration` are in nanoseconds. No frame is coded out of order.
    pub fn push(&self, packet: &gst::Sample, time: i64, duration: i64) {
        let (Some(mut buffer), Some(caps)) = (packet.buffer_owned(), packet.caps_owned()) else { return };
        let [time, duration] =
            [time, duration].map(|nanos| gst::ClockTime::from_nseconds(nanos.max(0) as u64));
        let stamped = buffer.make_mut();
        stamped.set_pts(time);
        stamped.set_dts(time);
        stamped.set_duration(duration);
        // A failure shows on the bus.
        let _ = self.0.push_sample(&gst::Sample::builder().buffer(&buffer).caps(&caps).build());
    }

    pub fn end(&self) {
        // It may have ended before.
        let _ = self.0.end_of_stream();
    }
}

impl Mux {
    pub fn new(packaging: Packaging, has_sound: bool) -> Result<Mux, Failure> {
        let muxer = match packaging {
            Packaging::Mp4 => plugins::make("mp4mux", &[("fragment-duration", "1"), ("streamable", "true")]),
            Packaging::Ts | Packaging::Hls => plugins::make(
                "mpegtsmux",
                &[("alignment", "7"), ("pat-interval", "90000"), ("pmt-interval", "90000")],
            ),
            Packaging::Webm => plugins::make("webmmux", &[("streamable", "true")]),
        }?;
        let (pipeline, output) = (gst::Pipeline::new(), AppSink::builder().sync(false).async_(false).build());
        pipeline.add_many([&muxer, output.upcast_ref()])?;
        muxer.link(&output)?;
        // Sound waits here for the pictures, which wait for the daemon.
        let track = |parser: &str, pad: &str, waits| {
            let source = AppSrc::builder().format(gst::Format::Time).block(waits).max_bytes(4096).build();
            let parser = plugins::make(if packaging == Packaging::Webm { "identity" } else { parser }, &[])?;
            pipeline.add_many([source.upcast_ref(), &parser])?;
            source.link(&parser)?;
            parser.link_pads(
                None,
                &muxer,
                Some(if matches!(packaging, Packaging::Mp4 | Packaging::Webm) { pad } else { "sink_%d" }),
            )?;
            Ok::<_, Failure>(MuxInput(source))
        };
        let (pictures, sound) = (
            track("h264parse", "video_%u", false)?,
            has_sound.then(|| track("aacparse", "audio_%u", true)).transpose()?,
        );
        Ok(Mux { pipeline, muxer, output, packaging, pictures, sound })
    }

    /// Runs `feed` beside it, until the stream has ended or either has failed.
    pub fn play(self, feed: impl FnOnce() -> Result<(), Failure> + Send + 'static) -> Result<(), Failure> {
        let (tell, told) = mpsc::channel();
        let (tell_end, tell_error) = (tell.clone(), tell.clone());
        let mut streams_seen = (self.packaging == Packaging::Hls).then(BTreeSet::new);
        let (mut opening, mut sent) = ((self.packaging == Packaging::Mp4).then(|| self.muxer.clone()), 0);
        let send = move |output: &AppSink| {
            let sample = output.pull_sample().map_err(|_| gst::FlowError::Flushing)?;
            let bytes = chain::bytes_of(&sample).map_err(|_| gst::FlowError::Error)?;
            sent = bytes.len().saturating_add(sent);
            if let Some(muxer) = opening.take_if(|_| sent >= OPENING) {
                plugins::set(&muxer, "fragment-duration", FRAGMENT_MILLIS);
            }
            match &mut streams_seen {
                Some(seen) => say(&FromLiveWorker::Output(&with_fresh_counters(&bytes, seen))),
                None => say(&FromLiveWorker::Output(&bytes)),
            }
            Ok(gst::FlowSuccess::Ok)
        };
        self.output.set_callbacks(
            AppSinkCallbacks::builder().new_sample(send).eos(move |_| _ = tell_end.send(Ok(()))).build(),
        );
        self.pipeline.bus().inspect(|bus| {
            bus.set_sync_handler(move |_, message| {
                if let gst::MessageView::Error(error) = message.view() {
                    let _ = tell_error
                        .send(Err(Failure::Worker(format!("cannot wrap the stream: {}", error.error()))));
                }
                gst::BusSyncReply::Drop
            })
        });
        self.pipeline
            .set_state(gst::State::Playing)
            .map_err(|_| Failure::Worker("the muxer would not start".into()))?;
        std::thread::Builder::new()
            .spawn(move || feed().map_err(|failure| tell.send(Err(failure))).is_ok())?;
        let outcome = told.recv().map_err(std::io::Error::other)?;
        // The process is about to end, and stopping the pipeline could wait for the daemon.
        std::mem::forget(self);
        outcome
    }
}

/// Each segment is made alone, so its continuity counters do not follow those of the last. An empty
/// packet that says so goes before the first of each stream.
fn with_fresh_counters(packets: &[u8], seen: &mut BTreeSet<[u8; 2]>) -> Vec<u8> {
    let mut marked = Vec::with_capacity(packets.len());
    for packet in packets.as_chunks::<TS_PACKET>().0 {
        let [high, low] = [packet[1] & 0x1f, packet[2]];
        if seen.insert([high, low]) {
            marked.extend([
                packet[0],
                high,
                low,
                0x20 | packet[3].wrapping_sub(1) & 0x0f,
                TS_PACKET as u8 - 5,
                0x80,
            ]);
            marked.resize(marked.len() + TS_PACKET - 6, 0xff);
        }
        marked.extend(packet);
    }
    marked
}
