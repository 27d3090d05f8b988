//! How a file is decoded, and which of its frames.

use std::sync::Arc;

use gstreamer as gst;

use crate::media::protocol::ElementSelection;
use crate::media::worker::layout::ReadWatcher;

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
    pub watcher: Option<ReadWatcher>,
    pub gate: Option<Gate>,
}

/// It is shown each coded frame, and says whether to decode it.
pub type Gate = Arc<dyn Fn(&gst::BufferRef) -> bool + Send + Sync>;

pub fn is_key(frame: &gst::BufferRef) -> bool {
    !frame.flags().contains(gst::BufferFlags::DELTA_UNIT)
}

impl Options {
    /// For decoding to pictures with `side` pixels along their shorter side.
    pub fn using(selection: &ElementSelection, side: u32) -> Options {
        Options {
            decoder: selection.decoder.clone(),
            scaler: selection.scaler.clone(),
            side: side as usize,
            ..Options::default()
        }
    }
}
