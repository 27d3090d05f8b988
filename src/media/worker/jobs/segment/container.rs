//! What the two segment formats have in common.

use super::recode::Recoded;
use super::stream::CodedStream;
use crate::media::protocol::Failure;

pub trait SegmentContainer {
    const EXTENSION: &'static str;

    fn video(&self) -> &CodedStream;

    /// About how many bytes a layer takes besides its coded video.
    fn overhead(&self) -> usize;

    /// The layer's init segment, which may be empty, and its media segment.
    fn rebuild(&self, video: &Recoded) -> Result<[Vec<u8>; 2], Failure>;
}
