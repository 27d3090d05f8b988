//! Noticing that another program has touched a blob's file.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use crate::system::clock::uptime;

/// Shows when another program has written to a file, or cut it short.
#[derive(Default)]
pub(super) struct Seal {
    stamp: AtomicU64,
    /// In milliseconds of uptime. A busy blob is looked at once in each.
    looked_at: AtomicU64,
}

impl Seal {
    /// Takes the file as it now is, and returns whether it has changed since the last call.
    pub fn renew(&self, file: &File) -> bool {
        let stamp =
            file.metadata().map_or(0, |now| (now.mtime() << 32 | now.mtime_nsec()) as u64 ^ now.len());
        self.stamp.swap(stamp, AcqRel) != stamp
    }

    pub fn is_due(&self) -> bool {
        let now = uptime().as_millis() as u64;
        self.looked_at.load(Relaxed) != now && self.looked_at.swap(now, Relaxed) != now
    }
}
