//! Which GStreamer elements may touch a file from outside, and how elements are made.

use gstreamer::{self as gst, glib, prelude::*};

use super::Failure;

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
/// name files, or use hardware, whose output differs from one box to the next.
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
    "speex",
    "theora",
    "vorbis",
    "vpx",
];

pub fn may_autoplug(factory: &gst::ElementFactory) -> bool {
    let class = factory.klass();
    if class.contains("Demux") {
        DEMUXERS.contains(&factory.name().as_str())
    } else if class.contains("Decoder") {
        factory.plugin_name().is_some_and(|plugin| DECODER_PLUGINS.contains(&plugin.as_str()))
    } else {
        class.contains("Parser") && !class.contains("Subtitle")
    }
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
