//! Running a node, and the operator's ways in: the control socket, metrics and status.

pub mod control;
pub mod doctor;
mod history;
mod metrics;
mod node;
mod service;
mod status;
mod web;

pub use node::{Edits, Node, Running, apply_edits};
pub use status::Status;
