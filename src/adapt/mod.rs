//! Fitting a stream to a device and a link.
//!
//! Only `serve` has a socket, clock or disk. The other modules are the pure rules by which it decides.

mod baseline;
mod device;
mod fit;
mod serve;
mod steer;

pub use serve::{Fitter, LinkHistory, LiveCapacity, LiveCounts};
