//! Filling a blob's slices, and giving them up again.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use xxhash_rust::xxh3::xxh3_64;

use super::{ABSENT, Blob, SEEN, UNCHECKED, WRITING};
use crate::store::format::{self, NO_SUM};
use crate::store::part::SLICE;
use crate::system::clock::tick;

impl Blob {
    /// Gives one caller the right to [`Blob::write`] an absent slice.
    pub(in crate::store) fn claim(&self, slice: usize) -> bool {
        self.slices[slice].compare_exchange(ABSENT, WRITING, AcqRel, Relaxed).is_ok()
    }

    /// Blocks.
    pub(in crate::store) fn write(&self, slice: usize, chunks: &[Bytes]) -> io::Result<()> {
        let outcome = self.write_claimed(slice, chunks);
        if let Ok(file) = self.file() {
            self.seal.renew(file);
        }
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

    /// Has those who still hold a blob that cannot be read look elsewhere for its bytes.
    pub(in crate::store) fn condemn(&self) {
        for state in &self.slices {
            let was_present =
                state.fetch_update(AcqRel, Acquire, |state| (state >= UNCHECKED).then_some(ABSENT)).is_ok();
            self.missing.fetch_add(was_present.into(), Release);
        }
    }

    pub(super) fn is_being_written(&self) -> bool {
        self.slices.iter().any(|state| state.load(Acquire) == WRITING)
    }

    /// Gives the disk space of `slices` back. Returns false, and changes nothing, if any bytes of
    /// the blob are being read or sent, or if the file system makes no holes. Blocks.
    pub(in crate::store) fn give_up(&self, slices: Range<usize>) -> bool {
        let (Some(_gate), Ok(file)) = (self.gate.try_write(), self.file()) else { return false };
        // Each mapping that is left then belongs to a viewer, and holds the file.
        self.windows.lock().clear();
        let [start, len] =
            [slices.start, slices.len()].map(|count| libc::off_t::try_from(count as u64 * SLICE).ok());
        let (Some(start), Some(len)) = (start, len) else { return false };
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if Arc::strong_count(file) > 1
            || self.is_being_written()
            || fallocate(&**file, hole, start, len).is_err()
        {
            return false;
        }
        let sums = NO_SUM.to_le_bytes().repeat(slices.len());
        // If this fails, the holes fail their checks after the next start.
        let _ = file.write_all_at(&sums, format::sum_offset(self.len, slices.start));
        for state in &self.slices[slices] {
            self.missing.fetch_add((state.swap(ABSENT, AcqRel) >= UNCHECKED).into(), Release);
        }
        self.seal.renew(file);
        true
    }
}

/// The checksums of the first `len` bytes of a finished file, and a hash of them all. Blocks.
pub fn digest(file: &File, len: u64) -> io::Result<(Vec<u64>, blake3::Hash)> {
    let (mut sums, mut whole) = (Vec::new(), blake3::Hasher::new());
    let mut buffer = vec![0; len.min(SLICE) as usize];
    for start in (0..len).step_by(SLICE as usize) {
        let slice = &mut buffer[..(len - start).min(SLICE) as usize];
        file.read_exact_at(slice, start)?;
        whole.update(slice);
        sums.push(format::sum(xxh3_64(slice)));
    }
    Ok((sums, whole.finalize()))
}
