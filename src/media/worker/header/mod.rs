//! What a container's header says that GStreamer's demuxers do not pass on.

mod description;
pub mod flv;
mod matroska;
mod mp4;
mod ts;

pub use description::{ContainerHeader, Projection, TrackLabel, TrackRole};
pub use mp4::projection_boxes;

use super::input::Input;
use crate::media::mpegts::packet::is_transport_stream;

impl ContainerHeader {
    /// It is empty for other containers, and for a damaged one, of which the demuxer has more to say.
    pub fn read(file: &dyn Input) -> ContainerHeader {
        /// A transport stream repeats its tables several times a second.
        const TABLES_WITHIN: u64 = 256 << 10;
        let start = file.read(0..file.size().min(1024), u64::MAX).unwrap_or_default();
        let header = if is_transport_stream(&start) {
            let start = file.read(0..file.size().min(TABLES_WITHIN), u64::MAX);
            start
                .and_then(|bytes| ts::entries(&bytes))
                .map(|tracks| ContainerHeader { tracks, ..ContainerHeader::default() })
        } else if start.starts_with(b"\0\0\x01\xba") {
            // A program stream's system header gives the most audio streams in its tenth byte.
            let promises_audio =
                start.windows(10).any(|bytes| bytes.starts_with(b"\0\0\x01\xbb") && bytes[9] >> 2 > 0);
            Some(ContainerHeader { promises_audio, ..ContainerHeader::default() })
        } else {
            matroska::read(file).or_else(|| mp4::read(file))
        };
        header.unwrap_or_default()
    }
}
