//! Fetching titles ahead of their viewers, on the operator's word. Each order is a job that is kept in SQLite,
//! and goes on through failures and restarts until it ends or is cancelled.

mod db;
mod job;
mod offline;
mod runner;
mod selection;
mod title;

pub use db::OrderDb;
pub use job::{Job, JobId, JobReport, JobState, JobUpdate, PrefetchOrder, TitleOutcome};
pub use runner::PrefetchJobs;
pub use selection::RenditionFilter;
pub use title::Prefetcher;
