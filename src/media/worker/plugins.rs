//! Which GStreamer elements may touch a file from outside, and how elements are made.

use gstreamer::prelude::*;
use gstreamer::{self as gst, glib};

use crate::media::protocol::Failure;

/// Containers that hold all their own media. Playlists, manifests and session descriptions are
/// "demuxed" by opening what they name, so they are absent.
const DEMUXERS: &[&str] = &[
    "asfdemux",
    "avidemux",
    "flvdemux",
    "id3demux",
    "matroskademux",
    "mpegpsdemux",
    "mxfdemux",
    "oggdemux",
    "qtdemux",
    "tsdemux",
];
/// Plugins of software decoders that read only their input. Others render SVG or MIDI, which can
/// name files, or use hardware, which must pass a probe first.
const DECODER_PLUGINS: &[&str] = &[
    "a52dec",
    "alaw",
    "aom",
    "dav1d",
    "de265",
    "dtsdec",
    "dvdlpcmdec",
    "faad",
    "fdkaac",
    "flac",
    "jpeg",
    "libav",
    "mpeg2dec",
    "mpg123",
    "mulaw",
    "openh264",
    "opus",
    // libav's decoder gives noise from the second frame on.
    "png",
    "speex",
    "theora",
    "vorbis",
    "vpx",
];

pub fn may_autoplug(factory: &gst::ElementFactory) -> bool {
    let class = factory.klass();
    if class.contains("Demux") {
        DEMUXERS.contains(&factory.name().as_str())
    } else if factory.name() == "flacdec" && is_installed("avdec_flac") {
        // It takes the centre of 7.1 sound for a rear channel, so speech would come from one side.
        false
    } else if class.contains("Decoder") {
        factory.plugin_name().is_some_and(|plugin| DECODER_PLUGINS.contains(&plugin.as_str()))
    } else {
        class.contains("Parser") && !class.contains("Subtitle")
    }
}

/// Sets up an element that decodebin chose, if it is a decoder.
pub fn adjust_decoder(element: &gst::Element) {
    let Some(factory) = element.factory().filter(|factory| factory.klass().contains("Decoder")) else {
        return;
    };
    // One thread takes the least CPU and memory, and conceals damage the same way every time.
    // Hardware that meets damage should give up, and leave the job to software.
    if may_autoplug(&factory) {
        for (name, value) in [("max-threads", "1"), ("threads", "1"), ("max-errors", "-1")] {
            set(element, name, value);
        }
    }
    // It takes an unmarked header for a frame, and then gives each frame the time of the one before.
    if let Some(input) = element.static_pad("sink").filter(|_| factory.name() == "avdec_flac") {
        input.add_probe(gst::PadProbeType::BUFFER, |_, info| {
            let is_frame =
                |data: &gst::Buffer| data.map_readable().is_ok_and(|bytes| bytes.starts_with(&[0xff]));
            match info.buffer() {
                Some(data) if !is_frame(data) && !data.flags().contains(gst::BufferFlags::HEADER) => {
                    gst::PadProbeReturn::Handled
                }
                _ => gst::PadProbeReturn::Ok,
            }
        });
    }
    if let Some(input) = video_decoder_input(element) {
        input.add_probe(gst::PadProbeType::BUFFER, |input, info| {
            info.buffer_mut().and_then(|frame| hide_sliver(input, frame));
            gst::PadProbeReturn::Ok
        });
    }
}

pub fn video_decoder_input(element: &gst::Element) -> Option<gst::Pad> {
    let factory = element.factory()?;
    element
        .static_pad("sink")
        .filter(|_| factory.klass().contains("Decoder") && factory.klass().contains("Video"))
}

/// Where an edit begins in the middle of a frame, ffmpeg and browsers start with the next one.
/// So do we, by ending that frame before the edit, unless it is held for long, as a slide is.
fn hide_sliver(input: &gst::Pad, frame: &mut gst::Buffer) -> Option<()> {
    let segment = input.sticky_event::<gst::event::Segment>(0)?;
    let start = segment.segment().downcast_ref::<gst::ClockTime>()?.start()?;
    let (hidden, duration) = (start.checked_sub(frame.pts()?)?, frame.duration()?);
    if hidden > gst::ClockTime::MSECOND && duration.checked_sub(hidden)? < gst::ClockTime::from_mseconds(100)
    {
        frame.make_mut().set_duration(hidden / 2);
    }
    Some(())
}

pub fn is_installed(factory: &str) -> bool {
    gst::ElementFactory::find(factory).is_some()
}

/// Makes an element, with properties written as for `gst-launch-1.0`.
pub fn make(factory: &str, properties: &[(&str, &str)]) -> Result<gst::Element, Failure> {
    let element = gst::ElementFactory::make(factory)
        .build()
        .map_err(|_| Failure::Worker(format!("the GStreamer element `{factory}` is not installed")))?;
    for (name, value) in properties {
        set(&element, name, value);
    }
    Ok(element)
}

/// Sets a property, unless this version of the element lacks it or does not take the value.
pub fn set(element: &gst::Element, name: &str, value: &str) {
    if let Some(spec) = element.find_property(name)
        && let Ok(value) = glib::Value::deserialize(value, spec.value_type())
    {
        element.set_property_from_value(name, &value);
    }
}

impl From<glib::BoolError> for Failure {
    fn from(error: glib::BoolError) -> Self {
        Failure::Worker(format!("GStreamer: {}", error.message))
    }
}
