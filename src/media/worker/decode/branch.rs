//! The elements that take one decoded stream to the format that the layers are made from.

use gstreamer as gst;
use gstreamer_app::AppSink;
use gstreamer_base::prelude::*;

use super::colour::Tags;
use super::options::Options;
use crate::media::protocol::Failure;
use crate::media::worker::{frame, plugins};

#[derive(Clone)]
pub struct Branch {
    pub input: gst::Pad,
    pub sink: AppSink,
}

impl Branch {
    pub fn video(
        pipeline: &gst::Pipeline,
        source: &gst::Caps,
        options: &Options,
        tags: Tags,
    ) -> Result<Self, Failure> {
        // The converter is slow at the common 10-bit format, so `Frame` does that one.
        let caps =
            gst::Caps::builder("video/x-raw").field("format", gst::List::new(["I420", "I420_10LE"])).build();
        let mut elements = scaling(source, options)?;
        elements.push(plugins::make("videoconvert", &[("dither", "none")])?);
        let branch = Branch::new(pipeline, &elements, AppSink::builder().caps(&caps).build())?;
        tags.complete_at(&branch.input);
        Ok(branch)
    }

    /// Pausing does not wait for sound, and sound that comes before the first frame waits in a queue.
    pub fn audio(pipeline: &impl IsA<gst::Bin>) -> Result<Self, Failure> {
        let caps =
            gst::Caps::builder("audio/x-raw").field("format", "F32LE").field("layout", "interleaved").build();
        let convert = plugins::make("audioconvert", &[])?;
        let room = [("max-size-bytes", "33554432"), ("max-size-buffers", "0"), ("max-size-time", "0")];
        let sink = AppSink::builder().caps(&caps).async_(false).build();
        Branch::new(pipeline, &[convert, plugins::make("queue", &room)?], sink)
    }

    fn new(pipeline: &impl IsA<gst::Bin>, elements: &[gst::Element], sink: AppSink) -> Result<Self, Failure> {
        sink.set_sync(false);
        sink.set_property("enable-last-sample", false);
        let all = || elements.iter().chain([sink.upcast_ref()]);
        pipeline.add_many(all())?;
        gst::Element::link_many(all())?;
        all().rev().try_for_each(|element| element.sync_state_with_parent())?;
        let input = elements.first().and_then(|element| element.static_pad("sink"));
        let input = input.ok_or_else(|| Failure::Worker("a converter has no input".into()))?;
        input.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, screen);
        Ok(Branch { input, sink })
    }
}

/// The hardware scaler and its size, if there is one that takes these frames and has work to do.
fn scaling(source: &gst::Caps, options: &Options) -> Result<Vec<gst::Element>, Failure> {
    // A decoder that was given no key frame ends before it has fixed its caps.
    let Some(factory) = options.scaler.as_ref().filter(|_| source.is_fixed()) else { return Ok(Vec::new()) };
    let Ok(info) = gstreamer_video::VideoInfo::from_caps(source) else { return Ok(Vec::new()) };
    let mut caps = gst::Caps::builder("video/x-raw");
    let whole = frame::square_size(&info);
    let in_memory =
        source.features(0).is_none_or(|features| features.contains(gst::CAPS_FEATURE_MEMORY_SYSTEM_MEMORY));
    // Scaling would mix the fields of an interlaced frame.
    if whole.shorter_side() > options.side && !info.is_interlaced() {
        let size = whole.fit(options.side);
        caps = caps.field("width", size.width as i32).field("height", size.height as i32);
    } else if in_memory {
        return Ok(Vec::new());
    }
    let scaler = plugins::make(factory, &[])?;
    if !scaler.sink_pads().iter().any(|input| input.pad_template_caps().can_intersect(source)) {
        return Ok(Vec::new());
    }
    Ok(vec![scaler, plugins::make("capsfilter", &[("caps", &caps.build().to_string())])?])
}

fn screen(input: &gst::Pad, info: &mut gst::PadProbeInfo) -> gst::PadProbeReturn {
    match info.event().map(|event| event.view()) {
        // The gap before a late picture would count as the first frame.
        Some(gst::EventView::Gap(_)) => return gst::PadProbeReturn::Handled,
        // Once the demuxer has read to the end nobody reports a refusal, and the pipeline hangs.
        Some(gst::EventView::Caps(event)) if input.query_caps(Some(&event.caps_owned())).is_empty() => {
            if let Some(converter) = input.parent_element() {
                gst::element_error!(converter, gst::StreamError::Format, ("cannot convert {}", event.caps()));
            }
        }
        _ => {}
    }
    gst::PadProbeReturn::Ok
}
