//! The pipeline that decodes a file, and the threads that feed its consumers.

use std::sync::Arc;

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_app::{AppSink, AppSinkCallbacks};
use gstreamer_video::VideoInfo;
use parking_lot::Mutex;

use super::inventory::Inventory;
use super::options::Options;
use super::streams::Streams;
use crate::analysis::Orientation;
use crate::media::protocol::{Failure, no_frames, no_video};
use crate::media::worker::channel::progress;
use crate::media::worker::consumer::Consumer;
use crate::media::worker::downmix::Downmixed;
use crate::media::worker::frame::{Frame, FrameFormat};
use crate::media::worker::header::ContainerHeader;
use crate::media::worker::plugins;
use crate::media::worker::source::header_of;
use crate::media::worker::track::NANOS;

const LONGEST_HOURS: i64 = 48;

/// A pipeline that is paused on its first frame.
pub struct Decoder {
    pub pipeline: gst::Pipeline,
    pub streams: Arc<Mutex<Streams>>,
}

impl Decoder {
    pub fn new(source: &gst::Element, options: &Options) -> Self {
        let (pipeline, gate) = (gst::Pipeline::new(), options.gate.clone());
        pipeline.connect_deep_element_added(move |_, _, element| {
            plugins::adjust_decoder(element);
            if let Some((gate, input)) = gate.clone().zip(plugins::video_decoder_input(element)) {
                input.add_probe(gst::PadProbeType::BUFFER, move |_, info| match info.buffer() {
                    Some(frame) if !gate(frame) => gst::PadProbeReturn::Handled,
                    _ => gst::PadProbeReturn::Ok,
                });
            }
        });
        Decoder { pipeline, streams: Arc::new(Mutex::new(Streams::new(header_of(source), options.clone()))) }
    }

    pub fn open(source: &gst::Element, options: &Options) -> Result<Self, Failure> {
        let decoder = Decoder::new(source, options);
        let bin = decoder.decodebin(options)?;
        Streams::follow(&decoder.streams, &decoder.pipeline, &bin);
        options.watcher.iter().for_each(|watcher| watcher.watch(&decoder.pipeline, source));
        decoder.pipeline.add_many([source, &bin])?;
        source.link(&bin)?;
        decoder.reach(gst::State::Paused, gst::MessageType::AsyncDone)?;
        let streams = decoder.streams.lock();
        if streams.video.is_none() {
            return Err(streams.refusal("video/").unwrap_or_else(no_video));
        }
        // Silent layers of a film with sound would be wrong, not just worse.
        if let (None, Some(failure)) = (&streams.audio, streams.refusal("audio/").filter(|_| !options.mute)) {
            return Err(failure);
        }
        drop(streams);
        if decoder.duration().is_some_and(|nanos| nanos > LONGEST_HOURS * 3600 * NANOS) {
            return Err(Failure::Unusable(format!("it is longer than the limit of {LONGEST_HOURS} hours")));
        }
        Ok(decoder)
    }

    pub fn decodebin(&self, options: &Options) -> Result<gst::Element, Failure> {
        let hardware = options.decoder.as_deref().and_then(gst::ElementFactory::find);
        if let Some(factory) = &hardware {
            factory.set_rank(gst::Rank::PRIMARY + 100);
        }
        let bin = plugins::make("decodebin", &[])?;
        let verdicts =
            gst::glib::Type::from_name("GstAutoplugSelectResult").and_then(gst::glib::EnumClass::with_type);
        let verdicts = verdicts.ok_or_else(|| Failure::Worker("decodebin cannot be restricted".into()))?;
        bin.connect("autoplug-select", false, move |values| {
            let factory = values.get(3).and_then(|value| value.get::<gst::ElementFactory>().ok());
            let allowed = factory.is_some_and(|factory| {
                plugins::may_autoplug(&factory) || Some(&factory) == hardware.as_ref()
            });
            verdicts.to_value_by_nick(if allowed { "try" } else { "skip" })
        });
        if options.mute {
            bin.connect("autoplug-continue", false, |values| {
                let caps = values.get(2).and_then(|value| value.get::<gst::Caps>().ok());
                let is_audio = caps.is_some_and(|caps| {
                    caps.iter().any(|format| format.name().starts_with("audio/") && format.has_field("rate"))
                });
                Some((!is_audio).to_value())
            });
        }
        let streams = self.streams.clone();
        bin.connect("unknown-type", false, move |values| {
            let caps = values.get(2)?.get::<gst::Caps>().ok()?;
            streams.lock().refused.push(caps.structure(0)?.name().to_string());
            None
        });
        Ok(bin)
    }

    /// It can be taken only once.
    pub fn first_frame(&self) -> Result<Frame, Failure> {
        let sample = self.video()?.try_pull_preroll(gst::ClockTime::ZERO).ok_or_else(no_frames)?;
        Frame::new(&sample)
    }

    pub fn format(&self, first: &Frame, orientation: Orientation) -> Result<FrameFormat, Failure> {
        let caps = self.streams.lock().video.as_ref().and_then(|branch| branch.input.current_caps());
        first.format(&VideoInfo::from_caps(&*caps.ok_or_else(no_frames)?)?, orientation)
    }

    pub fn elements(&self) -> Vec<gst::Element> {
        self.pipeline.iterate_recurse().into_iter().flatten().collect()
    }

    /// Whether an element of this name is at work.
    pub fn uses(&self, factory: &str) -> bool {
        let mut elements = self.pipeline.iterate_recurse().into_iter().flatten();
        elements.any(|element| element.factory().is_some_and(|made_by| made_by.name() == factory))
    }

    /// Moves to a time in nanoseconds, from which samples are then timed. Returns whether it could.
    pub fn seek(&self, time: i64) -> bool {
        let (flags, time) = (
            gst::SeekFlags::FLUSH | gst::SeekFlags::ACCURATE,
            gst::ClockTime::from_nseconds(time.max(0) as u64),
        );
        self.pipeline.seek_simple(flags, time).is_ok()
    }

    pub fn has_audio(&self) -> bool {
        self.streams.lock().audio.is_some()
    }

    /// What the container claims, in nanoseconds.
    pub fn duration(&self) -> Option<i64> {
        let duration = self.video().ok()?.query_duration::<gst::ClockTime>()?;
        i64::try_from(duration.nseconds()).ok().filter(|duration| *duration > 0)
    }

    pub fn header(&self) -> Arc<ContainerHeader> {
        self.streams.lock().header.clone()
    }

    /// The tracks that are known so far.
    pub fn inventory(&self) -> Inventory {
        self.streams.lock().inventory()
    }

    pub fn orientation(&self) -> Orientation {
        let tags = |pad: gst::Pad| (0..).map_while(move |index| pad.sticky_event::<gst::event::Tag>(index));
        let pad = self.video().ok().and_then(|sink| sink.static_pad("sink"));
        let name = pad.into_iter().flat_map(tags).find_map(|event| {
            event.tag().get::<gst::tags::ImageOrientation>().map(|name| name.get().to_owned())
        });
        let Some((flip, degrees)) = name.as_deref().and_then(|name| name.split_once("rotate-")) else {
            return self.header().orientation.unwrap_or_default();
        };
        let turned = Orientation::clockwise((degrees.parse::<i16>().unwrap_or(0) / 90) as i8);
        Orientation { mirror_x: turned.mirror_x == flip.is_empty(), ..turned }
    }

    /// Decodes to the end, the first frame included. Each consumer is fed on its stream's own thread.
    pub fn run<V: Consumer, A: Consumer>(self, video: V, audio: A) -> Result<(V, A), Failure> {
        self.run_and_list(video, audio).map(|(video, audio, _)| (video, audio))
    }

    /// Also returns all the file's tracks, since some may begin late.
    pub fn run_and_list<V: Consumer, A: Consumer>(
        self,
        video: V,
        audio: A,
    ) -> Result<(V, A, Inventory), Failure> {
        let streams = self.streams.lock();
        let (sink, all_channels) =
            (streams.audio.as_ref().map(|branch| branch.sink.clone()), streams.options.all_channels);
        drop(streams);
        let video = feed(&self.streams, Some(self.video()?), video);
        let audio = feed(&self.streams, sink, Downmixed::new(audio, !all_channels));
        self.reach(gst::State::Playing, gst::MessageType::Eos)?;
        let inventory = self.inventory();
        drop(self);
        let (video, audio) = video.lock().take().zip(audio.lock().take()).ok_or_else(lost_stream)?;
        Ok((video, audio.consumer, inventory))
    }

    fn video(&self) -> Result<AppSink, Failure> {
        self.streams.lock().video.as_ref().map(|branch| branch.sink.clone()).ok_or_else(no_video)
    }

    /// Sets the state and waits for `goal`. If neither that nor an error comes, the daemon ends the job.
    pub fn reach(&self, state: gst::State, goal: gst::MessageType) -> Result<(), Failure> {
        let has_started = self.pipeline.set_state(state).is_ok();
        let wait = gst::ClockTime::from_mseconds(if has_started { 200 } else { 0 });
        loop {
            let message = self
                .pipeline
                .bus()
                .and_then(|bus| bus.timed_pop_filtered(wait, &[goal, gst::MessageType::Error]));
            match message.as_ref().map(|message| message.view()) {
                Some(gst::MessageView::Error(error)) => {
                    return Err(self.streams.lock().explain(&error.error()));
                }
                Some(_) => return Ok(()),
                None if !has_started => return Err(Failure::Worker("the decoder would not start".into())),
                None => self.streams.lock().check_demuxer()?,
            }
        }
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        let _ = self.pipeline.set_state(gst::State::Null);
    }
}

/// Gives all that reaches `sink` to `consumer`, which waits in the returned slot.
pub fn feed<C: Consumer>(
    streams: &Arc<Mutex<Streams>>,
    sink: Option<AppSink>,
    consumer: C,
) -> Arc<Mutex<Option<C>>> {
    let slot = Arc::new(Mutex::new(Some(consumer)));
    let (consumer, shared) = (slot.clone(), streams.clone());
    let on_sample = move |sink: &AppSink| {
        let sample = sink.pull_sample().map_err(|_| gst::FlowError::Flushing)?;
        progress();
        let taken = consumer.lock().as_mut().ok_or(gst::FlowError::Flushing)?.take(&sample);
        taken.map(|()| gst::FlowSuccess::Ok).map_err(|failure| {
            shared.lock().failure.get_or_insert(failure);
            gst::element_error!(sink, gst::CoreError::Failed, ("cannot take a sample"));
            gst::FlowError::Error
        })
    };
    let (consumer, shared) = (slot.clone(), streams.clone());
    let on_end = move |sink: &AppSink| {
        if let Some(Err(failure)) = consumer.lock().as_mut().map(C::end) {
            shared.lock().failure.get_or_insert(failure);
            gst::element_error!(sink, gst::CoreError::Failed, ("cannot end a stream"));
        }
    };
    if let Some(sink) = sink {
        sink.set_callbacks(AppSinkCallbacks::builder().new_sample(on_sample).eos(on_end).build());
    }
    slot
}

pub fn lost_stream() -> Failure {
    Failure::Worker("the decoder lost a stream".into())
}
