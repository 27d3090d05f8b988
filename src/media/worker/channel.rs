//! The worker's messages to the daemon, on standard output.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;

use crate::media::protocol::WorkerMessage;

static PROGRESSED: AtomicBool = AtomicBool::new(false);

/// Notes that the job is moving, which keeps the daemon from ending it as hung.
pub fn progress() {
    PROGRESSED.store(true, Ordering::Relaxed);
}

pub fn tell<T: Serialize>(message: WorkerMessage<T>) {
    if let Ok(line) = serde_json::to_string(&message) {
        // The first newline ends anything a library left unfinished. Writing fails only once the
        // daemon is gone, and then so are we.
        let _ = writeln!(io::stdout().lock(), "\n{line}");
    }
}

/// Whether the job has moved since this was last asked.
pub fn take_progress() -> bool {
    PROGRESSED.swap(false, Ordering::Relaxed)
}
