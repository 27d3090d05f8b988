//! Read-only file mappings that a socket can recognise, and so send without a copy.
//!
//! hyper knows only bytes. A body hands it bytes that lie in a mapping; when they reach
//! [`super::socket`], their address leads back to the file, and `sendfile` takes over.
//!
//! Only the kernel reads mapped bytes. If the file has been cut short or the disk fails, a system
//! call then gives an error, where a read of our own would raise SIGBUS. Code that must look at
//! the bytes, as TLS does, uses `pread`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use memmap2::{Mmap, MmapOptions};
use parking_lot::RwLock;

/// Leaves most of a 32-bit address space to the heap.
const MAX_MAPPED: usize = usize::MAX / 4;
/// The smallest page on any target.
const MIN_PAGE: usize = 4096;

struct MappingRegistry {
    /// By start address: the length, and where it lies in which file.
    places: BTreeMap<usize, (usize, MappedFile)>,
    mapped: usize,
}

static REGISTRY: RwLock<MappingRegistry> =
    RwLock::new(MappingRegistry { places: BTreeMap::new(), mapped: 0 });

#[derive(Clone)]
pub struct MappedFile {
    pub file: Arc<File>,
    pub offset: u64,
}

struct Mapping(Mmap);

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let mut registry = REGISTRY.write();
        registry.mapped -= self.0.len();
        let place = registry.places.remove(&self.0.as_ptr().addr());
        drop(registry);
        drop(place);
    }
}

/// Maps part of a file. The mapping lasts as long as any slice of the bytes.
pub fn map(file: &Arc<File>, offset: u64, len: usize) -> io::Result<Bytes> {
    if REGISTRY.read().mapped.saturating_add(len) > MAX_MAPPED {
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    // SAFETY: a slice of a blob is written once, before any of it is handed out, and only the
    // kernel reads through the mapping, so no Rust code can see it change.
    let mmap = unsafe { MmapOptions::new().offset(offset).len(len).map(&**file)? };
    let mut registry = REGISTRY.write();
    registry.mapped += len;
    registry.places.insert(mmap.as_ptr().addr(), (len, MappedFile { file: file.clone(), offset }));
    Ok(Bytes::from_owner(Mapping(mmap)))
}

/// Where `bytes` lie on disk, if they are mapped.
pub fn locate(bytes: &[u8]) -> Option<MappedFile> {
    let address = bytes.as_ptr().addr();
    let registry = REGISTRY.read();
    let (start, (len, place)) = registry.places.range(..=address).next_back()?;
    let within = address - start;
    (within + bytes.len() <= *len)
        .then(|| MappedFile { file: place.file.clone(), offset: place.offset + within as u64 })
}

/// Whether mapped `bytes` are all in memory, so that sending them waits for no disk.
pub fn is_resident(bytes: &[u8]) -> bool {
    // SAFETY: `sysconf` takes no pointer.
    let page =
        usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(MIN_PAGE).max(MIN_PAGE);
    let lead = bytes.as_ptr().addr() % page;
    let len = lead + bytes.len();
    let mut pages = vec![0u8; len.div_ceil(page)];
    // SAFETY: the range is the pages that hold `bytes`, and `pages` has a byte for each.
    let status = unsafe {
        libc::mincore(bytes.as_ptr().wrapping_sub(lead).cast_mut().cast(), len, pages.as_mut_ptr())
    };
    status == 0 && pages.iter().all(|page| page & 1 == 1)
}
