//! MPEG-TS packets and PES headers, as plain bytes. The daemon and the worker both use them.

pub mod packet;
pub mod pes;
mod retime;

pub use retime::{AUDIO_PID, TICKS, VIDEO_PID, delay, write_clock};
