//! The one decode: a source element in, 4:2:0 frames and floating-point sound out.

use std::sync::Arc;

use gstreamer::{self as gst, glib, prelude::*};
use gstreamer_app::{AppSink, AppSinkCallbacks};
use gstreamer_video::VideoInfo;
use parking_lot::Mutex;

use super::branch::Branch;
use super::frame::{Format, Frame};
use super::layout::Watcher;
use super::{Failure, plugins, worker};
use crate::analysis::Orientation;

const LONGEST_HOURS: i64 = 48;

/// A pipeline that is paused on its first frame.
pub struct Decoder {
    pipeline: gst::Pipeline,
    streams: Arc<Mutex<Streams>>,
}

/// How to decode. By default it is all in software.
#[derive(Clone, Default)]
pub struct Options {
    /// Hardware to prefer.
    pub decoder: Option<String>,
    pub scaler: Option<String>,
    /// The shorter side that the scaler brings larger pictures down to.
    pub side: usize,
    /// Whether to leave the sound alone.
    pub mute: bool,
    /// Whether to keep every audio channel, where there are more than the two that layers have.
    pub all_channels: bool,
    pub watcher: Option<Watcher>,
}

/// The first video stream and the first audio stream. Any others are dropped.
#[derive(Default)]
struct Streams {
    video: Option<Branch>,
    audio: Option<Branch>,
    /// The media types for which no element was found or allowed.
    refused: Vec<String>,
    /// The cause behind whatever error the pipeline posts next.
    failure: Option<Failure>,
}

impl Decoder {
    pub fn open(source: &gst::Element, options: &Options) -> Result<Self, Failure> {
        let decoder = Decoder { pipeline: gst::Pipeline::new(), streams: Arc::default() };
        let bin = decoder.decodebin(options.clone())?;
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
        if decoder.duration().is_some_and(|nanos| nanos > LONGEST_HOURS * 3600 * super::track::NANOS) {
            return Err(Failure::Unusable(format!("it is longer than the limit of {LONGEST_HOURS} hours")));
        }
        Ok(decoder)
    }

    fn decodebin(&self, options: Options) -> Result<gst::Element, Failure> {
        let hardware = options.decoder.as_deref().and_then(gst::ElementFactory::find);
        if let Some(factory) = &hardware {
            factory.set_rank(gst::Rank::PRIMARY + 100);
        }
        let bin = plugins::make("decodebin", &[])?;
        let verdicts = glib::Type::from_name("GstAutoplugSelectResult").and_then(glib::EnumClass::with_type);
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
                let is_sound = caps.is_some_and(|caps| {
                    caps.iter().any(|format| format.name().starts_with("audio/") && format.has_field("rate"))
                });
                Some((!is_sound).to_value())
            });
        }
        let streams = self.streams.clone();
        bin.connect("unknown-type", false, move |values| {
            let caps = values.get(2)?.get::<gst::Caps>().ok()?;
            streams.lock().refused.push(caps.structure(0)?.name().to_string());
            None
        });
        self.pipeline.connect_deep_element_added(|_, _, element| plugins::adjust_decoder(element));
        let (pipeline, streams) = (self.pipeline.downgrade(), self.streams.clone());
        bin.connect_pad_added(move |bin, pad| {
            let Some(pipeline) = pipeline.upgrade() else { return };
            let mut streams = streams.lock();
            if let Err(failure) = streams.attach(&pipeline, pad, &options) {
                streams.failure.get_or_insert(failure);
                gst::element_error!(bin, gst::CoreError::Pad, ("cannot take a stream"));
            }
        });
        Ok(bin)
    }

    /// It can be taken only once.
    pub fn first_frame(&self) -> Result<Frame, Failure> {
        let sample = self.video()?.try_pull_preroll(gst::ClockTime::ZERO).ok_or_else(no_frames)?;
        Frame::new(&sample)
    }

    pub fn format(&self, first: &Frame, orientation: Orientation) -> Result<Format, Failure> {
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

    pub fn orientation(&self) -> Orientation {
        let tags = |pad: gst::Pad| (0..).map_while(move |index| pad.sticky_event::<gst::event::Tag>(index));
        let pad = self.video().ok().and_then(|sink| sink.static_pad("sink"));
        let name = pad.into_iter().flat_map(tags).find_map(|event| {
            event.tag().get::<gst::tags::ImageOrientation>().map(|name| name.get().to_owned())
        });
        let (transpose, mirror_x, mirror_y) = match name.as_deref() {
            Some("rotate-90") => (true, true, false),
            Some("rotate-180") => (false, true, true),
            Some("rotate-270") => (true, false, true),
            Some("flip-rotate-0") => (false, true, false),
            Some("flip-rotate-90") => (true, false, false),
            Some("flip-rotate-180") => (false, false, true),
            Some("flip-rotate-270") => (true, true, true),
            _ => (false, false, false),
        };
        Orientation { transpose, mirror_x, mirror_y }
    }

    /// Decodes to the end, the first frame included. Each consumer is fed on its stream's own thread.
    pub fn run<V: Consumer, A: Consumer>(self, video: V, audio: A) -> Result<(V, A), Failure> {
        let audio_sink = self.streams.lock().audio.as_ref().map(|branch| branch.sink.clone());
        let (video, audio) = (self.feed(Some(self.video()?), video), self.feed(audio_sink, audio));
        self.reach(gst::State::Playing, gst::MessageType::Eos)?;
        drop(self);
        let consumers = video.lock().take().zip(audio.lock().take());
        consumers.ok_or_else(|| Failure::Worker("the decoder lost a stream".into()))
    }

    fn feed<C: Consumer>(&self, sink: Option<AppSink>, consumer: C) -> Arc<Mutex<Option<C>>> {
        let slot = Arc::new(Mutex::new(Some(consumer)));
        let (consumer, streams) = (slot.clone(), self.streams.clone());
        let on_sample = move |sink: &AppSink| {
            let sample = sink.pull_sample().map_err(|_| gst::FlowError::Flushing)?;
            worker::progress();
            let taken = consumer.lock().as_mut().ok_or(gst::FlowError::Flushing)?.take(&sample);
            taken.map(|()| gst::FlowSuccess::Ok).map_err(|failure| {
                streams.lock().failure.get_or_insert(failure);
                gst::element_error!(sink, gst::CoreError::Failed, ("cannot take a sample"));
                gst::FlowError::Error
            })
        };
        let (consumer, streams) = (slot.clone(), self.streams.clone());
        let on_end = move |sink: &AppSink| {
            if let Some(Err(failure)) = consumer.lock().as_mut().map(C::end) {
                streams.lock().failure.get_or_insert(failure);
                gst::element_error!(sink, gst::CoreError::Failed, ("cannot end a stream"));
            }
        };
        if let Some(sink) = sink {
            sink.set_callbacks(AppSinkCallbacks::builder().new_sample(on_sample).eos(on_end).build());
        }
        slot
    }

    fn video(&self) -> Result<AppSink, Failure> {
        self.streams.lock().video.as_ref().map(|branch| branch.sink.clone()).ok_or_else(no_video)
    }

    /// Sets the state and waits for `goal`. If neither that nor an error comes, the daemon ends the job.
    fn reach(&self, state: gst::State, goal: gst::MessageType) -> Result<(), Failure> {
        let wait = match self.pipeline.set_state(state) {
            Ok(_) => gst::ClockTime::NONE,
            Err(_) => Some(gst::ClockTime::ZERO),
        };
        let message = self
            .pipeline
            .bus()
            .and_then(|bus| bus.timed_pop_filtered(wait, &[goal, gst::MessageType::Error]));
        match message.as_ref().map(|message| message.view()) {
            Some(gst::MessageView::Error(error)) => Err(self.streams.lock().explain(&error.error())),
            Some(_) => Ok(()),
            None => Err(Failure::Worker("the decoder would not start".into())),
        }
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        let _ = self.pipeline.set_state(gst::State::Null);
    }
}

pub trait Consumer: Send + 'static {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure>;

    /// Its stream has ended, though the other may go on.
    fn end(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

impl<C: Consumer> Consumer for Option<C> {
    fn take(&mut self, sample: &gst::Sample) -> Result<(), Failure> {
        self.as_mut().map_or(Ok(()), |consumer| consumer.take(sample))
    }

    fn end(&mut self) -> Result<(), Failure> {
        self.as_mut().map_or(Ok(()), C::end)
    }
}

impl Streams {
    fn attach(&mut self, pipeline: &gst::Pipeline, pad: &gst::Pad, options: &Options) -> Result<(), Failure> {
        let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
        let branch = match caps.structure(0).map(|format| (format.name().as_str(), format)) {
            Some(("video/x-raw", _)) => match &self.video {
                Some(branch) => branch,
                None => self.video.insert(Branch::video(pipeline, &caps, options)?),
            },
            Some(("audio/x-raw", format)) if !options.mute => match &self.audio {
                Some(branch) => branch,
                None => self.audio.insert(Branch::audio(pipeline, format, options)?),
            },
            _ => return Ok(()),
        };
        // Some demuxers replace their pads when the program changes; then the new one takes over.
        if !branch.input.is_linked() && pad.link(&branch.input).is_err() {
            return Err(Failure::Unusable(format!("cannot convert {caps}")));
        }
        Ok(())
    }

    fn refusal(&self, kind: &str) -> Option<Failure> {
        let media_type = self.refused.iter().find(|media_type| media_type.starts_with(kind))?;
        Some(if media_type.contains("unknown") || media_type.contains("fourcc") {
            Failure::Unusable(format!("the file has a stream in an unknown format ({media_type})"))
        } else {
            Failure::Worker(format!("no GStreamer plugin that vedge uses can read {media_type}"))
        })
    }

    fn explain(&mut self, error: &glib::Error) -> Failure {
        if let Some(failure) = self.failure.take() {
            return failure;
        }
        if error.is::<gst::ResourceError>() {
            return Failure::Worker(error.to_string());
        }
        if error.matches(gst::StreamError::TypeNotFound) {
            return Failure::Unusable("this is no video: its format is not recognised".into());
        }
        match (&self.video, self.refusal("video/"), self.refused.first()) {
            (None, Some(failure), _) => failure,
            (None, None, Some(media_type)) => {
                Failure::Unusable(format!("this is no video: it holds {media_type}"))
            }
            _ => Failure::Unusable(format!("the video cannot be decoded: {error}")),
        }
    }
}

pub fn no_video() -> Failure {
    Failure::Unusable("there is no video stream".into())
}

pub fn no_frames() -> Failure {
    Failure::Unusable("no frame of the video can be decoded".into())
}
