//! One module for each task that the daemon can give a worker.

pub mod compare;
pub mod demo;
pub mod examine;
pub mod file;
pub mod library;
pub mod live;
pub mod segment;
pub mod summarize;
