//! Encoding a stream while its viewer watches.
//!
//! The worker opens no file. It asks the daemon for the source's bytes, which may still be on their
//! way from the origin, and encodes only as far as it has been told to.

mod audio;
mod mux;
mod socket;
mod span;
mod video;
mod work;

pub use work::run_live;
