//! A blob file: the bytes, a checksum for each slice, a JSON label, and a footer.
//!
//! The bytes come first, so that offsets in the file are offsets in the video, and a finished
//! file becomes a blob by gaining a tail. `docs/storage.md` gives the layout.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::part::{Part, SLICE};
use super::record::BinRecord;
use super::rendition::RenditionInfo;

const MAGIC: &[u8; 8] = b"VEDGEBLB";
const FORMAT: u64 = 1;
const FOOTER: u64 = 40;
/// Well above the largest head that an origin may send.
const MAX_LABEL: u64 = 4 << 20;

/// Stands in the place of a slice's checksum until the slice is written.
pub const NO_SUM: u64 = 0;

#[derive(Serialize, Deserialize)]
pub struct BlobLabel {
    #[serde(flatten)]
    pub record: BinRecord,
    pub part: Part,
    #[serde(rename = "making")]
    pub rendition: Option<RenditionInfo>,
    /// For prefixes: where in the original its bytes belong.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spans: Vec<Range<u64>>,
}

impl BlobLabel {
    pub fn new(record: BinRecord, part: Part) -> BlobLabel {
        BlobLabel { record, part, rendition: None, spans: Vec::new() }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum TailError {
    #[error("it has format version {0}, from a newer vedge")]
    Newer(u64),
    #[error("it is damaged")]
    Damaged,
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Tail {
    pub len: u64,
    pub file_len: u64,
    pub sums: Vec<u64>,
    pub label: BlobLabel,
}

/// Turns a slice's hash into its checksum, which is never [`NO_SUM`].
pub fn sum(hash: u64) -> u64 {
    hash.max(1)
}

pub fn sum_offset(len: u64, slice: usize) -> u64 {
    len + 8 * slice as u64
}

/// All that follows `len` bytes in their file.
pub fn encode(len: u64, sums: impl Iterator<Item = u64>, label: &BlobLabel) -> io::Result<Vec<u8>> {
    let label = serde_json::to_vec(label)?;
    let mut tail: Vec<u8> = sums.flat_map(u64::to_le_bytes).collect();
    tail.extend(&label);
    tail.extend([len, label.len() as u64, xxh3_64(&label), FORMAT].into_iter().flat_map(u64::to_le_bytes));
    tail.extend(MAGIC);
    Ok(tail)
}

/// Makes the first `len` bytes of `file` a blob, in the place of whatever follows them.
pub fn finish(file: &File, len: u64, sums: Vec<u64>, label: BlobLabel) -> io::Result<Tail> {
    let tail = encode(len, sums.iter().copied(), &label)?;
    let file_len = len + tail.len() as u64;
    file.write_all_at(&tail, len)?;
    file.set_len(file_len)?;
    Ok(Tail { len, file_len, sums, label })
}

pub fn read(file: &File) -> Result<Tail, TailError> {
    let file_len = file.metadata()?.len();
    let mut footer = [0; FOOTER as usize];
    file.read_exact_at(&mut footer, file_len.checked_sub(FOOTER).ok_or(TailError::Damaged)?)?;
    let [len, label_len, label_sum, format] =
        std::array::from_fn(|i| u64::from_le_bytes(footer.as_chunks().0[i]));
    if !footer.ends_with(MAGIC) {
        return Err(TailError::Damaged);
    }
    if format > FORMAT {
        return Err(TailError::Newer(format));
    }
    let sums_len = 8 * len.div_ceil(SLICE);
    if len > file_len || label_len > MAX_LABEL || len + sums_len + label_len + FOOTER != file_len {
        return Err(TailError::Damaged);
    }
    let mut tail = vec![0; (sums_len + label_len) as usize];
    file.read_exact_at(&mut tail, len)?;
    let (sums, label) = tail.split_at(sums_len as usize);
    if xxh3_64(label) != label_sum {
        return Err(TailError::Damaged);
    }
    let sums = sums.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    Ok(Tail { len, file_len, sums, label: serde_json::from_slice(label).map_err(|_| TailError::Damaged)? })
}

impl TailError {
    /// Whether the box is short of descriptors or memory, which is no reason to give a blob up.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self, TailError::Io(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)))
    }
}
