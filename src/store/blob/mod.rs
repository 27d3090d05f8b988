//! The bytes of one layer: written once, slice by slice, and read through mappings.

mod read;
mod seal;
mod write;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

pub use read::Access;
pub use write::digest;

use super::format::{NO_SUM, Tail};
use super::part::{Part, SLICE};
use super::rendition::RenditionInfo;
use crate::policy::Holding;
use seal::Seal;

/// File systems give out space in blocks.
const BLOCK: u64 = 4096;

// A slice's state. From `SEEN` up, it is `SEEN` plus the tick at which the slice was last known
// to be in memory with the right checksum.
const ABSENT: u32 = 0;
const WRITING: u32 = 1;
const UNCHECKED: u32 = 2;
const SEEN: u32 = 3;

pub fn slice_of(offset: u64) -> usize {
    (offset / SLICE) as usize
}

pub struct Blob {
    pub part: Part,
    pub len: u64,
    pub(super) rendition: Option<RenditionInfo>,
    /// For prefixes: the spans of the original that it holds, one after the other.
    pub(super) spans: Box<[Range<u64>]>,
    /// Made with the first slice. Comes with the length of its tail.
    file: OnceLock<(Arc<File>, u64)>,
    slices: Box<[AtomicU32]>,
    missing: AtomicUsize,
    /// For each slice, how many viewers have read its start since that was last asked.
    reads: Box<[AtomicU32]>,
    windows: Mutex<Vec<(u64, Bytes)>>,
    /// Shared by whoever reads bytes, and taken alone to give slices up.
    gate: RwLock<()>,
    seal: Seal,
    /// Set once the store has looked for another blob with the same bytes.
    pub(super) compared: OnceLock<()>,
    lingering: OnceLock<(Arc<AtomicU64>, u64)>,
}

impl Blob {
    pub(super) fn empty(part: Part, len: u64) -> Blob {
        let count = len.div_ceil(SLICE) as usize;
        Blob {
            part,
            len,
            rendition: None,
            spans: Box::default(),
            reads: (0..count).map(|_| AtomicU32::new(0)).collect(),
            gate: RwLock::default(),
            seal: Seal::default(),
            compared: OnceLock::new(),
            file: OnceLock::new(),
            slices: (0..count).map(|_| AtomicU32::new(ABSENT)).collect(),
            missing: AtomicUsize::new(count),
            windows: Mutex::default(),
            lingering: OnceLock::new(),
        }
    }

    /// Each slice is checked when it is first read, so filling needs no `fsync`.
    pub(super) fn found(file: File, tail: &Tail) -> Blob {
        let mut blob = Blob::empty(tail.label.part, tail.len);
        (blob.rendition, blob.spans) = (tail.label.rendition, tail.label.spans.as_slice().into());
        blob.attach(file, tail.file_len - tail.len);
        for (state, _) in blob.slices.iter().zip(&tail.sums).filter(|(_, sum)| **sum != NO_SUM) {
            state.store(UNCHECKED, Relaxed);
            blob.missing.fetch_sub(1, Relaxed);
        }
        blob
    }

    pub(super) fn attach(&self, file: File, tail_len: u64) {
        self.seal.renew(&file);
        self.file.get_or_init(|| (Arc::new(file), tail_len));
    }

    pub(super) fn has_file(&self) -> bool {
        self.file.get().is_some()
    }

    fn file(&self) -> io::Result<&Arc<File>> {
        self.file.get().map(|(file, _)| file).ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn slice_count(&self) -> usize {
        self.slices.len()
    }

    pub fn span_of(&self, slice: usize) -> Range<u64> {
        let start = slice as u64 * SLICE;
        start..(start + SLICE).min(self.len)
    }

    pub fn has(&self, slice: usize) -> bool {
        self.slices.get(slice).is_some_and(|state| state.load(Acquire) >= UNCHECKED)
    }

    pub fn has_all(&self, span: &Range<u64>) -> bool {
        (slice_of(span.start)..span.end.div_ceil(SLICE) as usize).all(|slice| self.has(slice))
    }

    pub fn is_whole(&self) -> bool {
        self.missing.load(Acquire) == 0
    }

    /// Its share of the disk, slices being written included.
    pub(super) fn holding(&self) -> Holding {
        let Some((_, tail_len)) = self.file.get() else { return Holding::default() };
        let absent = (0..self.slices.len()).filter(|&slice| self.slices[slice].load(Relaxed) == ABSENT);
        let absent: u64 = absent.map(|slice| self.span_of(slice)).map(|span| span.end - span.start).sum();
        let whole_bytes = footprint(self.len + tail_len);
        Holding {
            bytes: footprint(self.len + tail_len - absent).min(whole_bytes - absent.min(1)),
            whole_bytes,
        }
    }

    /// Counts a deleted blob in `total` until its last reader lets go.
    pub(super) fn linger(&self, total: &Arc<AtomicU64>) {
        self.lingering.get_or_init(|| {
            let bytes = self.holding().bytes;
            total.fetch_add(bytes, Relaxed);
            (total.clone(), bytes)
        });
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        let Some((total, bytes)) = self.lingering.take() else { return };
        // The last close of a deleted file frees its blocks, which a viewer must not wait for.
        let (file, windows) = (self.file.take(), std::mem::take(self.windows.get_mut()));
        let close = move || {
            drop((file, windows));
            total.fetch_sub(bytes, Relaxed);
        };
        match tokio::runtime::Handle::try_current() {
            Ok(runtime) => drop(runtime.spawn_blocking(close)),
            Err(_) => close(),
        }
    }
}

pub(super) fn footprint(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}
