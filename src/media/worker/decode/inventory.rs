//! The tracks that a decode has found beside those that it plays.

use gstreamer as gst;

use crate::media::worker::header::TrackLabel;
use crate::media::worker::tracks::TrackInfo;

/// A file's tracks, as its main decode met them.
pub struct Inventory {
    pub demuxer: Option<gst::ElementFactory>,
    /// Of the audio track that was decoded.
    pub audio_label: Option<TrackLabel>,
    pub promises_audio: bool,
    /// Those that were not decoded, best first.
    pub further: Vec<TrackInfo>,
}
