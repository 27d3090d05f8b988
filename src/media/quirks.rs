//! The H.264 encoders that vedge can drive, and all their quirks.

use gstreamer as gst;

use super::encoder::{Effort, Rate, Settings};
use super::{Failure, plugins};
use crate::analysis::Size;

/// With `reorder`, a frame is decoded at most this many places later than it is shown.
pub const REORDER_DEPTH: usize = 2;

pub struct Quirks {
    factory: &'static str,
    pub profile: &'static str,
    /// The frame rate to claim when there is none, if the encoder cannot do without.
    pub assumed_frame_rate: Option<i32>,
    properties: fn(&Settings, Rate) -> Vec<(&'static str, String)>,
}

/// Best first. Each runs on one thread, which takes the least CPU and repeats its output exactly.
/// Each must give the same parameter sets at any `Rate`, as one stream joins many of its runs.
const ENCODERS: &[Quirks] = &[
    Quirks { factory: "x264enc", profile: "high", assumed_frame_rate: None, properties: x264 },
    Quirks {
        factory: "openh264enc",
        profile: "constrained-baseline",
        assumed_frame_rate: Some(30),
        properties: openh264,
    },
];

pub fn best() -> Result<&'static Quirks, Failure> {
    ENCODERS.iter().find(|quirks| plugins::is_installed(quirks.factory)).ok_or_else(|| {
        Failure::Worker("no H.264 encoder is installed: GStreamer needs x264enc or openh264enc".into())
    })
}

impl Quirks {
    pub fn make(&self, settings: &Settings, rate: Rate) -> Result<gst::Element, Failure> {
        let element = plugins::make(self.factory, &[])?;
        for (name, value) in (self.properties)(settings, rate) {
            plugins::set(&element, name, &value);
        }
        Ok(element)
    }
}

fn x264(settings: &Settings, rate: Rate) -> Vec<(&'static str, String)> {
    let search = match settings.effort {
        Effort::Careful => "subme=2:partitions=p8x8,i8x8,i4x4:rc-lookahead=20",
        Effort::Quick => "subme=1:partitions=i8x8:rc-lookahead=8",
    };
    let options = [
        // Both would move bits from the significant regions to the flat ones.
        "psy=0:aq-mode=0",
        // Searches that cost more CPU than they are worth.
        "me=dia:b-adapt=0:weightp=0:scenecut=0",
        if settings.reorder { "bframes=3" } else { "bframes=0" },
        "keyint=infinite",
        // The same parameter sets at any rate, and the same bytes on any processor.
        &format!("stitchable=1:level={}:cpu-independent=1", level(settings.size)),
        search,
    ];
    vec![
        ("speed-preset", "veryfast".into()),
        ("threads", "1".into()),
        ("pass", "qual".into()),
        ("quantizer", rate.quality.to_string()),
        ("bitrate", (rate.max / 1000).max(1).to_string()),
        ("vbv-buf-capacity", rate.burst.to_string()),
        ("option-string", options.join(":")),
    ]
}

fn openh264(_: &Settings, rate: Rate) -> Vec<(&'static str, String)> {
    vec![
        ("multi-thread", "1".into()),
        ("rate-control", "bitrate".into()),
        ("bitrate", rate.max.to_string()),
        // It has no quality target, but a floor under the quantiser does the same job.
        ("qp-min", rate.quality.to_string()),
        ("gop-size", "0".into()),
    ]
}

/// The lowest level from 3.1 up that holds this size at 60 frames a second.
fn level(size: Size) -> u32 {
    match size.width.div_ceil(16) * size.height.div_ceil(16) {
        ..=1800 => 31,
        1801..=3600 => 32,
        3601..=8704 => 42,
        8705..=34560 => 52,
        _ => 62,
    }
}
