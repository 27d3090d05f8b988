//! Tests of the cache that need no socket.

mod concurrency;
mod sharing;
mod site;
