//! The one decode: a source element in, 4:2:0 frames and floating-point sound out.

mod branch;
mod colour;
mod decoder;
mod further;
mod inventory;
mod options;
mod streams;

pub use decoder::Decoder;
pub use inventory::Inventory;
pub use options::{Options, is_key};
