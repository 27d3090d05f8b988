//! The background work of the media worker: making layers and summaries, checking old layers, and merging copies.
//!
//! The `queue` takes jobs for originals that are whole, and needs only the store. `on_demand` first
//! fetches what a waiting viewer's job lacks. A bin has at most one job at a time.

mod audit;
mod dedupe;
mod job;
mod lanes;
mod on_demand;
mod queue;
mod runner;
mod throttle;

pub use job::{InputSpan, JobKind, TRIES, TranscodeJob, is_makeable, why_no_summary};
pub use lanes::Lanes;
pub use on_demand::{EncodeSlot, Transcoder};
pub use queue::{LayerCounts, TranscodeQueue};
pub use throttle::ThrottleReason;
