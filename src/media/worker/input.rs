//! Reading an [`Extent`], whole or anywhere in it.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::media::protocol::{Extent, Failure};

pub struct OpenExtent {
    file: File,
    offset: u64,
    pub len: u64,
}

pub fn open(extent: &Extent) -> Result<OpenExtent, Failure> {
    let path = extent.path.display();
    let file =
        File::open(&extent.path).map_err(|error| Failure::Worker(format!("cannot open {path}: {error}")))?;
    if file.metadata()?.len() < extent.offset.saturating_add(extent.len) {
        return Err(Failure::Worker(format!("{path} is shorter than the job says")));
    }
    if extent.len == 0 {
        return Err(Failure::Unusable("the file is empty".into()));
    }
    Ok(OpenExtent { file, offset: extent.offset, len: extent.len })
}

pub fn read(extent: &Extent, limit: u64) -> Result<Vec<u8>, Failure> {
    if extent.len > limit {
        return Err(Failure::Unusable(format!("a segment may be at most {}", bytesize::ByteSize(limit))));
    }
    let extent = open(extent)?;
    let mut bytes = vec![0; extent.len as usize];
    extent.file.read_exact_at(&mut bytes, extent.offset)?;
    Ok(bytes)
}

/// Bytes that can be read anywhere.
pub trait Input: Send + Sync + 'static {
    fn size(&self) -> u64;
    fn fill(&self, bytes: &mut [u8], offset: u64) -> std::io::Result<()>;

    /// `None` if the part is longer than `limit`, or cannot all be read.
    fn read(&self, part: Range<u64>, limit: u64) -> Option<Vec<u8>> {
        let len = part.end.checked_sub(part.start).filter(|len| *len <= limit && part.end <= self.size())?;
        let mut bytes = vec![0; len as usize];
        self.fill(&mut bytes, part.start).ok().map(|()| bytes)
    }
}

impl Input for OpenExtent {
    fn size(&self) -> u64 {
        self.len
    }

    fn fill(&self, bytes: &mut [u8], offset: u64) -> std::io::Result<()> {
        self.file.read_exact_at(bytes, self.offset + offset)
    }
}
