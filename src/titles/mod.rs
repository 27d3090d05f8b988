//! HLS and DASH titles: serving their playlists, fetching ahead of their viewers, and the layers of their segments.
//!
//! All bytes come through the cache, so its access rules hold for playlists and segments alike. The
//! `registry` knows only playlists that were read lately, which a player does before it asks for their segments.

mod access;
mod catalogue;
mod edition;
mod inventory;
mod ladder;
mod links;
mod loader;
mod lookahead;
mod manifest;
mod media_playlist;
mod origin_check;
mod plan;
mod prefetch;
mod refill;
mod registry;
mod rendering;
mod segments;
mod serve;
mod source;
mod steering;
mod title;
mod traits;
mod viewings;

pub use catalogue::Catalogue;
pub use lookahead::Lookahead;
pub use prefetch::{
    Job, JobId, JobReport, JobState, JobUpdate, OrderDb, PrefetchJobs, PrefetchOrder, Prefetcher,
    RenditionFilter, TitleOutcome,
};
pub use registry::PlaylistRegistry;
pub use serve::Titles;
pub use title::{Title, TitleReader};
pub use viewings::Viewings;
