pub mod client;
pub mod clips;
pub mod cluster;
pub mod library;
pub mod node;
pub mod origin;

use std::time::{Duration, Instant};

pub use client::Ask;
pub use node::{Node, vedge};
pub use origin::{File, Origin};

pub const MIB: usize = 1 << 20;

/// Bytes in which no run repeats, so that a misplaced one shows.
pub fn noise(seed: u8, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

/// Waits for something that happens in the background. The limit only ends a failing test.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(90), "it never came to be that {what}");
        std::thread::sleep(Duration::from_millis(30));
    }
}
