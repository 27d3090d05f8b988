//! Segmented video: serving playlists, acting on the demand that they announce, and the layers
//! of HLS segments.

mod announce;
mod describe;
mod load;
mod part;
mod registry;
mod serve;
mod steer;
mod stream;

pub use load::LoadResult;
pub use part::SegmentRequest;
pub use registry::PlaylistRegistry;
pub use stream::{Manifest, MediaSegment};
