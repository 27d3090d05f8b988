//! The scheduler that owns the uplink. Every request to an origin is admitted here, and every byte is counted.
//!
//! A receiver cannot slow a TCP sender promptly, and not at all through a satellite link's accelerator. So
//! background work is bounded by what it asks for: ranges that take the link one round trip.

mod estimate;
mod priority;
mod quota;
mod rate_limit;
mod report;
mod scheduler;
mod spare;
mod state;
mod usage;

pub use priority::{Class, Priority, PriorityGuard, SharedPriority};

pub use rate_limit::RateLimiter;
pub use report::UplinkReport;
pub use scheduler::{Transfer, Uplink};
pub use usage::UsageLog;
