//! Which colours a video's numbers mean, as mpv decides it.
//!
//! The bitstream's tags come first, then the container's, and then a guess from the size and the codec.
//! GStreamer lets the container overrule the bitstream, loses MP4's range, and drops tags that are not complete.

use std::sync::Arc;

use gstreamer as gst;
use gstreamer::prelude::*;
use gstreamer_video::{
    VideoColorMatrix as Matrix, VideoColorPrimaries as Primaries, VideoColorRange as Range, VideoColorimetry,
    VideoInfo, VideoTransferFunction as Transfer,
};
use parking_lot::Mutex;

const FIELD: &str = "colorimetry";

/// What the coded stream's caps have said.
#[derive(Clone, Default)]
pub struct Tags(Arc<Mutex<Option<VideoColorimetry>>>);

fn tagged(format: &gst::StructureRef) -> Option<VideoColorimetry> {
    format.get::<&str>(FIELD).ok()?.parse().ok()
}

/// Lets `edit` change all caps that come to `pad`.
fn edit_caps(pad: &gst::Pad, edit: impl Fn(&mut gst::CapsRef) -> Option<()> + Send + Sync + 'static) {
    pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
        if let Some(gst::EventView::Caps(event)) = info.event().map(|event| event.view()) {
            let mut caps = event.caps_owned();
            if let (Some(()), Some(event)) = (edit(caps.make_mut()), info.event_mut()) {
                *event = gst::event::Caps::new(&caps);
            }
        }
        gst::PadProbeReturn::Ok
    });
}

impl Tags {
    /// Takes the container's tags away from a parser or decoder that can read the bitstream's.
    pub fn watch(&self, element: &gst::Element) {
        let name = element.factory().map(|factory| factory.name()).unwrap_or_default();
        let Some(input) = element.static_pad("sink") else { return };
        let tags = self.0.clone();
        if ["h264parse", "h265parse"].contains(&name.as_str()) {
            edit_caps(&input, move |caps| {
                let format = caps.structure_mut(0)?;
                *tags.lock() = Some(tagged(format)?);
                format.remove_field(FIELD);
                Some(())
            });
        } else if name.contains("vp8") {
            // VP8 has no other matrix.
            *tags.lock() = Some(VideoColorimetry::new(
                Range::Unknown,
                Matrix::Bt601,
                Transfer::Unknown,
                Primaries::Unknown,
            ));
        }
    }

    /// Completes the tags of the decoded video that comes to `pad`.
    pub fn complete_at(self, pad: &gst::Pad) {
        edit_caps(pad, move |caps| {
            let info = VideoInfo::from_caps(caps).ok().filter(VideoInfo::is_yuv)?;
            let format = caps.structure_mut(0)?;
            let sources: Vec<_> = tagged(format).into_iter().chain(*self.0.lock()).collect();
            format.set(FIELD, complete(&sources, info.width(), info.height()).to_string());
            Some(())
        });
    }
}

/// Each part comes from the first of `sources` that knows it.
fn complete(sources: &[VideoColorimetry], width: u32, height: u32) -> VideoColorimetry {
    let is_hd = width >= 1280 || height > 576;
    let range = sources.iter().map(VideoColorimetry::range).find(|range| *range != Range::Unknown);
    let matrix = sources
        .iter()
        .map(VideoColorimetry::matrix)
        .find(|matrix| !matches!(matrix, Matrix::Unknown | Matrix::Rgb));
    let matrix = matrix.unwrap_or(if is_hd { Matrix::Bt709 } else { Matrix::Bt601 });
    let transfer =
        sources.iter().map(VideoColorimetry::transfer).find(|transfer| *transfer != Transfer::Unknown);
    let primaries =
        sources.iter().map(VideoColorimetry::primaries).find(|primaries| *primaries != Primaries::Unknown);
    let primaries = primaries.unwrap_or(match (matrix, height) {
        (Matrix::Bt2020, _) => Primaries::Bt2020,
        (Matrix::Bt601, 576) if !is_hd => Primaries::Bt470bg,
        (Matrix::Bt601, 480 | 486) if !is_hd => Primaries::Smpte170m,
        _ => Primaries::Bt709,
    });
    VideoColorimetry::new(
        range.unwrap_or(Range::Range16_235),
        matrix,
        transfer.unwrap_or(Transfer::Bt709),
        primaries,
    )
}
