//! Running a node, and the operator's ways in: the control socket, metrics and status.

pub mod control;
pub mod doctor;
mod history;
mod metrics;
mod node;
mod run;
mod sampler;
mod service;
mod status;
mod web;

pub use node::{Edits, Node, apply_edits};
pub use run::{Running, start_node};
pub use status::Status;
