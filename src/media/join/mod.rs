//! Following a stream's container as it arrives, to learn its media time and where a decoder can start.

mod audio;
mod flv;
mod mp4;
mod ogg;
mod scanner;
#[cfg(test)]
mod tests;
mod timeline;
mod ts;
mod webm;

pub use scanner::{Format, Scanner};
pub use timeline::JoinPoint;
