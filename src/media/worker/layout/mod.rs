//! Where in a file each moment of its video lies.
//!
//! MP4 and Matroska are read here, exactly. Of any other container, `watch` notes what the demuxer
//! read as it went.

pub mod matroska;
pub mod mp4;
mod timeline;
mod watch;

pub use timeline::Layout;
pub use watch::ReadWatcher;

use super::input::OpenExtent;

impl Layout {
    /// `None` if it is neither MP4 nor Matroska, or its tables are damaged.
    pub fn read(file: &OpenExtent) -> Option<Layout> {
        mp4::read(file).or_else(|| matroska::read(file)).filter(|layout| !layout.video.packets.is_empty())
    }
}
