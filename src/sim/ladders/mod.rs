//! A busy hour at a site: adaptive players, titles with ladders, and an uplink of limited rate.

mod hour;
mod node;
mod player;

pub use hour::{ABOUT, LadderReport, LadderSweep, NAME};

const TITLES: usize = 100;
/// In bit/s.
const LADDER: [f64; 3] = [250e3, 800e3, 2000e3];
const SEGMENT_SECONDS: f64 = 4.0;
const SEGMENTS: usize = 60;
