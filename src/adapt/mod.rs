//! Fitting a stream to a device and a link. Nothing here has a socket, clock or disk.

mod baseline;
mod device;
mod fit;
mod steer;

pub use baseline::{Baseline, Baselines};
pub use device::Viewing;
pub use fit::{Encode, Fit, StoredLayer, choose, encode, nearest};
pub use steer::{STEP, Steering};
