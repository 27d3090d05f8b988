//! A few elements in a row, driven from the caller's thread.
//!
//! With no queue between the caller and an encoder, memory stays bounded and no result depends on
//! how threads were scheduled.

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_app::AppSink;

use crate::media::protocol::Failure;

pub struct Chain {
    pipeline: gst::Pipeline,
    input: gst::Pad,
    output: AppSink,
    caps: Option<gst::Caps>,
}

impl Chain {
    pub fn new(elements: &[gst::Element], output_caps: &gst::Caps) -> Result<Self, Failure> {
        let pipeline = gst::Pipeline::new();
        let output =
            AppSink::builder().caps(output_caps).sync(false).async_(false).wait_on_eos(false).build();
        let all = || elements.iter().chain([output.upcast_ref()]);
        pipeline.add_many(all())?;
        gst::Element::link_many(all())?;
        let input = gst::Pad::new(gst::PadDirection::Src);
        input.set_active(true)?;
        let first = elements.first().and_then(|element| element.static_pad("sink"));
        let chain = Chain { pipeline, input, output, caps: None };
        if first.is_none_or(|first| chain.input.link(&first).is_err())
            || chain.pipeline.set_state(gst::State::Playing).is_err()
        {
            return Err(chain.failure("it would not start"));
        }
        chain.input.push_event(gst::event::StreamStart::new("layer"));
        Ok(chain)
    }

    pub fn push(&mut self, caps: &gst::Caps, buffer: gst::Buffer) -> Result<(), Failure> {
        if self.caps.as_ref() != Some(caps) {
            self.input.push_event(gst::event::Caps::new(caps));
            if self.caps.replace(caps.clone()).is_none() {
                self.input
                    .push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
            }
        }
        self.input.push(buffer).map(drop).map_err(|flow| self.failure(&flow.to_string()))
    }

    /// Sends an event ahead of the next buffer.
    pub fn signal(&self, event: gst::Event) {
        self.input.push_event(event);
    }

    /// The next output, if one is ready.
    pub fn pull(&self) -> Option<gst::Sample> {
        self.output.try_pull_sample(gst::ClockTime::ZERO)
    }

    /// Ends the input, and returns all the output that has not been pulled.
    pub fn drain(&self) -> Result<Vec<gst::Sample>, Failure> {
        let mut rest = Vec::new();
        if self.caps.is_none() {
            return Ok(rest);
        }
        self.input.push_event(gst::event::Eos::new());
        while !self.output.is_eos() {
            rest.extend(self.output.try_pull_sample(gst::ClockTime::from_mseconds(100)));
            if let Some(error) = self.error() {
                return Err(error);
            }
        }
        Ok(rest)
    }

    fn error(&self) -> Option<Failure> {
        let message = self.pipeline.bus()?.pop_filtered(&[gst::MessageType::Error])?;
        let gst::MessageView::Error(error) = message.view() else { return None };
        let element = message.src().map(|source| source.name()).unwrap_or_default();
        Some(Failure::Worker(format!("encoding failed in {element}: {}", error.error())))
    }

    fn failure(&self, otherwise: &str) -> Failure {
        self.error().unwrap_or_else(|| Failure::Worker(format!("encoding failed: {otherwise}")))
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        let _ = self.pipeline.set_state(gst::State::Null);
    }
}

pub fn bytes_of(sample: &gst::Sample) -> Result<gst::BufferMap<'_, gst::buffer::Readable>, Failure> {
    let buffer = sample.buffer().ok_or_else(|| Failure::Worker("GStreamer gave an empty sample".into()))?;
    Ok(buffer.map_readable()?)
}
