//! The elements that take one decoded stream to the format that the layers are made from.

use gstreamer as gst;
use gstreamer_app::AppSink;
use gstreamer_base::prelude::*;

use super::decode::Options;
use super::{Failure, frame, plugins};

pub struct Branch {
    pub input: gst::Pad,
    pub sink: AppSink,
}

impl Branch {
    pub fn video(pipeline: &gst::Pipeline, source: &gst::Caps, options: &Options) -> Result<Self, Failure> {
        // The converter is slow at the common 10-bit format, so `Frame` does that one.
        let caps =
            gst::Caps::builder("video/x-raw").field("format", gst::List::new(["I420", "I420_10LE"])).build();
        let mut elements = scaling(source, options)?;
        elements.push(plugins::make("videoconvert", &[("dither", "none")])?);
        Branch::new(pipeline, &elements, AppSink::builder().caps(&caps).build())
    }

    /// Pausing does not wait for sound, and sound that comes before the first frame waits in a queue.
    pub fn audio(
        pipeline: &gst::Pipeline,
        source: &gst::StructureRef,
        options: &Options,
    ) -> Result<Self, Failure> {
        let caps = gst::Caps::builder("audio/x-raw").field("format", "F32LE").field("layout", "interleaved");
        let caps =
            caps.field("channels", gst::IntRange::new(1, if options.all_channels { 64 } else { 2 })).build();
        let convert = plugins::make("audioconvert", &[])?;
        // Channels with no stated positions have no standard downmix, so they share one evenly.
        if !options.all_channels
            && source.get::<gst::Bitmask>("channel-mask").is_ok_and(|mask| mask.0 == 0)
            && let Ok(channels @ 3..=64) = source.get::<i32>("channels")
        {
            let row = gst::Array::new((0..channels).map(|_| 1.0 / channels as f32));
            convert.set_property("mix-matrix", gst::Array::new([row]));
        }
        let room = [("max-size-bytes", "33554432"), ("max-size-buffers", "0"), ("max-size-time", "0")];
        let sink = AppSink::builder().caps(&caps).async_(false).build();
        Branch::new(pipeline, &[convert, plugins::make("queue", &room)?], sink)
    }

    fn new(pipeline: &gst::Pipeline, elements: &[gst::Element], sink: AppSink) -> Result<Self, Failure> {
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
    let (Some(factory), Ok(info)) = (&options.scaler, gstreamer_video::VideoInfo::from_caps(source)) else {
        return Ok(Vec::new());
    };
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
