//! HLS and DASH titles: serving their playlists, fetching ahead of their viewers, and the layers of their segments.
//!
//! All bytes come through the cache, so its access rules hold for playlists and segments alike. The
//! `registry` knows only playlists that were read since the start, and nothing may depend on it to be correct.

mod inventory;
mod loader;
mod lookahead;
mod manifest;
mod prefetch;
mod registry;
mod segments;
mod serve;
mod steering;

pub use lookahead::Lookahead;
pub use prefetch::{
    Job, JobId, JobReport, JobState, JobUpdate, OrderDb, PrefetchJobs, PrefetchOrder, Prefetcher,
    TitleOutcome,
};
pub use registry::PlaylistRegistry;
pub use serve::Titles;
