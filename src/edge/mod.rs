//! The viewers' side of a node. Start at `handler`, which takes each request through the services that
//! `services` builds.

mod access_log;
mod choose;
mod explain;
mod handler;
mod invalidate;
mod lend;
mod limiter;
mod redirect;
mod respond;
mod services;
mod stats;
mod upkeep;

pub use explain::{Explanation, Question};
pub use services::{Edge, Setup};
