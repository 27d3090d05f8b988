//! How large a title is. A log tells only what was sent, and a viewer who leaves early is still a 200.

/// Seeking makes a play's ranges add up to more than the title, but seldom to this many times it.
const MOST_REPEATS: u64 = 4;

/// All that the trace shows of one title's size. What comes from logs does not depend on their order.
#[derive(Clone, Copy, Default)]
pub struct SizeEvidence {
    /// By the first row of a table.
    pub stated: Option<u64>,
    /// The largest 200 of the original.
    pub largest_full: u64,
    /// The largest single range or layer.
    pub largest_part: u64,
    /// The most that one play took, in all its responses.
    pub largest_play: u64,
}

impl SizeEvidence {
    pub fn size(&self) -> u64 {
        let SizeEvidence { stated, largest_full, largest_part, largest_play } = *self;
        let has_complete_response = largest_part == largest_full
            || (largest_part < largest_full && largest_play <= MOST_REPEATS * largest_full);
        stated.unwrap_or(if has_complete_response { largest_full } else { largest_play }).max(1)
    }
}
