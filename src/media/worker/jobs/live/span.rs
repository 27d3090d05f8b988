//! The part of a source that a live encode covers.

use std::ops::Range;

/// Which of the decoder's output is wanted. All are nanoseconds in the source.
#[derive(Clone)]
pub struct TimeSpan {
    /// Where the decoder's own timeline begins.
    pub decoded_from: i64,
    pub wanted: Range<i64>,
    /// What becomes time 0 in the stream.
    pub zero: i64,
}
