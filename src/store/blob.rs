//! The bytes of one layer: written once, slice by slice, and read through mappings.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::Mutex;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::Making;
use super::format::{self, NO_SUM, Tail};
use crate::http::mapping;
use crate::policy::{Holding, Layer};
use crate::system::clock::tick;

/// The unit of filling and checking.
pub const SLICE: u64 = 1 << 20;
/// Blobs are mapped in windows, because a film may not fit a 32-bit address space.
const WINDOW: u64 = 16 * SLICE;
/// The windows that a blob keeps mapped for the next viewer.
const KEPT_WINDOWS: usize = 4;
/// The most that one call hands out. Large, so that most segments take one `sendfile`.
const MAPPED_STEP: u64 = 4 * SLICE;
/// Small, because each slow viewer holds one such copy.
const COPIED_STEP: u64 = 64 * 1024;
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

/// How bytes will be used. See [`mapping`] for why that matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only handed to the kernel.
    Mapped,
    Copied,
}

pub struct Blob {
    pub layer: Layer,
    pub len: u64,
    pub making: Option<Making>,
    /// Made with the first slice. Comes with the length of its tail.
    file: OnceLock<(Arc<File>, u64)>,
    slices: Box<[AtomicU32]>,
    missing: AtomicUsize,
    windows: Mutex<Vec<(u64, Bytes)>>,
    lingering: OnceLock<(Arc<AtomicU64>, u64)>,
}

impl Blob {
    pub(super) fn empty(layer: Layer, len: u64, making: Option<Making>) -> Blob {
        let count = len.div_ceil(SLICE) as usize;
        Blob {
            layer,
            len,
            making,
            file: OnceLock::new(),
            slices: (0..count).map(|_| AtomicU32::new(ABSENT)).collect(),
            missing: AtomicUsize::new(count),
            windows: Mutex::default(),
            lingering: OnceLock::new(),
        }
    }

    /// Each slice is checked when it is first read, so filling needs no `fsync`.
    pub(super) fn found(file: File, tail: &Tail) -> Blob {
        let blob = Blob::empty(tail.label.layer, tail.len, tail.label.making);
        blob.attach(file, tail.file_len - tail.len);
        for (state, _) in blob.slices.iter().zip(&tail.sums).filter(|(_, sum)| **sum != NO_SUM) {
            state.store(UNCHECKED, Relaxed);
            blob.missing.fetch_sub(1, Relaxed);
        }
        blob
    }

    pub(super) fn attach(&self, file: File, tail_len: u64) {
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

    /// The start of `span`, if it is in memory and checked. Never waits for the disk.
    pub fn read_now(&self, span: Range<u64>, access: Access) -> Option<Bytes> {
        let step = if access == Access::Mapped { MAPPED_STEP } else { COPIED_STEP };
        let limit = span.end.min(span.start + step).min((span.start / WINDOW + 1) * WINDOW);
        let now = SEEN + tick();
        let mut end = span.start;
        while end < limit && self.is_warm(slice_of(end), now) {
            end = self.span_of(slice_of(end)).end.min(limit);
        }
        if end == span.start {
            return None;
        }
        match access {
            Access::Mapped => self.mapped(span.start..end).or_else(|_| self.copy(span.start..end)).ok(),
            Access::Copied => self.copy(span.start..end).ok(),
        }
    }

    /// Asks the kernel at most once a second for each slice.
    fn is_warm(&self, slice: usize, now: u32) -> bool {
        let state = self.slices[slice].load(Acquire);
        if state < SEEN || state == now {
            return state == now;
        }
        let resident = self.mapped(self.span_of(slice)).is_ok_and(|bytes| mapping::is_resident(&bytes));
        // What has left memory comes back from the disk, and must be checked again.
        let _ = self.slices[slice].compare_exchange(
            state,
            if resident { now } else { UNCHECKED },
            AcqRel,
            Relaxed,
        );
        resident
    }

    /// `span` lies within one window.
    fn mapped(&self, span: Range<u64>) -> io::Result<Bytes> {
        let start = span.start / WINDOW * WINDOW;
        let within = (span.start - start) as usize..(span.end - start) as usize;
        let mut windows = self.windows.lock();
        if let Some((_, window)) = windows.iter().find(|(at, _)| *at == start) {
            return Ok(window.slice(within));
        }
        let window = mapping::map(self.file()?, start, (self.len - start).min(WINDOW) as usize)?;
        if windows.len() == KEPT_WINDOWS {
            windows.remove(0);
        }
        windows.push((start, window.clone()));
        Ok(window.slice(within))
    }

    fn copy(&self, span: Range<u64>) -> io::Result<Bytes> {
        let mut bytes = vec![0; (span.end - span.start).min(COPIED_STEP) as usize];
        self.file()?.read_exact_at(&mut bytes, span.start)?;
        Ok(bytes.into())
    }

    /// Reads a slice from the disk, and returns it if its checksum is right. Blocks.
    pub(super) fn check(&self, slice: usize) -> io::Result<Option<Vec<u8>>> {
        let (file, span) = (self.file()?, self.span_of(slice));
        let mut bytes = vec![0; (span.end - span.start) as usize];
        let mut sum = [0; 8];
        file.read_exact_at(&mut bytes, span.start)?;
        file.read_exact_at(&mut sum, format::sum_offset(self.len, slice))?;
        let sound = u64::from_le_bytes(sum) == format::sum(xxh3_64(&bytes));
        let next = if sound { SEEN + tick() } else { ABSENT };
        let changed =
            self.slices[slice].fetch_update(AcqRel, Acquire, |state| (state >= UNCHECKED).then_some(next));
        if !sound && changed.is_ok() {
            self.missing.fetch_add(1, Release);
            file.write_all_at(&NO_SUM.to_le_bytes(), format::sum_offset(self.len, slice))?;
        }
        Ok(sound.then_some(bytes))
    }

    /// Gives one caller the right to [`Blob::write`] an absent slice.
    pub(super) fn claim(&self, slice: usize) -> bool {
        self.slices[slice].compare_exchange(ABSENT, WRITING, AcqRel, Relaxed).is_ok()
    }

    /// Blocks.
    pub(super) fn write(&self, slice: usize, chunks: &[Bytes]) -> io::Result<()> {
        let outcome = self.write_claimed(slice, chunks);
        self.slices[slice].store(if outcome.is_ok() { SEEN + tick() } else { ABSENT }, Release);
        self.missing.fetch_sub(outcome.is_ok().into(), Release);
        outcome
    }

    fn write_claimed(&self, slice: usize, chunks: &[Bytes]) -> io::Result<()> {
        let (file, span) = (self.file()?, self.span_of(slice));
        let bytes = chunks.concat();
        if bytes.len() as u64 != span.end - span.start {
            return Err(io::Error::other("a slice has the wrong length"));
        }
        // `off_t` has 32 bits on armv7. Past that, as on file systems without `fallocate`, the
        // write finds its own space.
        if let Ok(end) = libc::off_t::try_from(span.end) {
            let len = bytes.len() as libc::off_t;
            match fallocate(&**file, FallocateFlags::empty(), end - len, len) {
                Ok(()) | Err(Errno::EOPNOTSUPP) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        file.write_all_at(&bytes, span.start)?;
        file.write_all_at(&format::sum(xxh3_64(&bytes)).to_le_bytes(), format::sum_offset(self.len, slice))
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

/// The checksums of the first `len` bytes of a finished file, and a hash of them all. Blocks.
pub(super) fn digest(file: &File, len: u64) -> io::Result<(Vec<u64>, blake3::Hash)> {
    let (mut sums, mut whole) = (Vec::new(), blake3::Hasher::new());
    let mut buffer = vec![0; COPIED_STEP as usize];
    for start in (0..len).step_by(SLICE as usize) {
        let mut slice = Xxh3Default::new();
        for at in (start..len.min(start + SLICE)).step_by(buffer.len()) {
            let part = &mut buffer[..(len - at).min(COPIED_STEP) as usize];
            file.read_exact_at(part, at)?;
            slice.update(part);
            whole.update(part);
        }
        sums.push(format::sum(slice.digest()));
    }
    Ok((sums, whole.finalize()))
}
