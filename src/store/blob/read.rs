//! Reading a blob: at once if its bytes are in memory and checked, and otherwise from the disk.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use bytes::Bytes;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use xxhash_rust::xxh3::xxh3_64;

use super::{ABSENT, Blob, SEEN, UNCHECKED, slice_of};
use crate::http::mapping;
use crate::store::format::{self, NO_SUM};
use crate::store::part::SLICE;
use crate::system::clock::tick;

/// Blobs are mapped in windows, because a film may not fit a 32-bit address space.
const WINDOW: u64 = 16 * SLICE;
/// The windows that a blob keeps mapped for the next viewer.
const KEPT_WINDOWS: usize = 4;
/// The most that one call hands out. Large, so that most segments take one `sendfile`.
const MAPPED_STEP: u64 = 4 * SLICE;
/// Small, because each slow viewer holds one such copy.
const COPIED_STEP: u64 = 64 * 1024;

/// How bytes will be used. See [`mapping`] for why that matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only handed to the kernel.
    Mapped,
    Copied,
}

impl Blob {
    /// The start of `span`, if it is in memory and checked. Never waits for the disk.
    pub fn read_now(&self, span: Range<u64>, access: Access) -> Option<Bytes> {
        let _gate = self.gate.try_read()?;
        // While a slice is being written, the change is the store's own.
        if self.seal.is_due() && (self.is_whole() || !self.is_being_written()) {
            self.look_at_seal();
        }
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
        if self.slices.len() > 1 {
            for reads in &self.reads[span.start.div_ceil(SLICE) as usize..end.div_ceil(SLICE) as usize] {
                reads.fetch_add(1, Relaxed);
            }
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
        let resident = !self.is_cold(slice);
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

    /// Has all slices checked again if the file is not as the store left it.
    fn look_at_seal(&self) {
        if self.file().is_ok_and(|file| self.seal.renew(file)) {
            for state in &self.slices {
                // An absent slice stays absent.
                let _ = state.fetch_update(AcqRel, Acquire, |state| (state >= SEEN).then_some(UNCHECKED));
            }
        }
    }

    /// Reads a slice from the disk, and returns it if its checksum is right. Blocks.
    pub(in crate::store) fn check(&self, slice: usize) -> io::Result<Option<Vec<u8>>> {
        let (_gate, file, span) = (self.gate.read(), self.file()?, self.span_of(slice));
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

    /// A hash of the checksums, which is the same for blobs with the same bytes. Blocks.
    pub(in crate::store) fn hash_of_sums(&self) -> io::Result<u64> {
        let mut sums = vec![0; 8 * self.slice_count()];
        self.file()?.read_exact_at(&mut sums, self.len)?;
        Ok(xxh3_64(&sums))
    }

    /// How many viewers have come by `slice` since the last call.
    pub(in crate::store) fn take_reads(&self, slice: usize) -> u32 {
        self.reads.get(slice).map_or(0, |reads| reads.swap(0, Relaxed))
    }

    /// Whether reading `slice` would wait for the disk.
    pub(in crate::store) fn is_cold(&self, slice: usize) -> bool {
        !self.mapped(self.span_of(slice)).is_ok_and(|bytes| mapping::is_resident(&bytes))
    }

    /// Lets the kernel forget a slice that no viewer asked for.
    pub(in crate::store) fn cool(&self, slice: usize) {
        if let (Ok(file), Ok(start)) = (self.file(), self.span_of(slice).start.try_into()) {
            // It is only advice to the kernel.
            let _ =
                posix_fadvise(&**file, start, SLICE as libc::off_t, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
}
