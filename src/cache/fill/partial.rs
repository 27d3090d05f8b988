//! Parts of slices, which wait in memory for the rest. A viewer's fetch starts and ends where they asked,
//! but only whole slices can be stored.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::{Bin, SLICE, slice_of};

/// Past any of these, the oldest are forgotten, and are fetched again if need be.
const MAX_BYTES: usize = 16 << 20;
const MAX_SLICES: usize = 256;
const MAX_AGE: Duration = Duration::from_secs(600);
/// A slice that is asked for in more scattered parts than this keeps only the first.
const MAX_PARTS: usize = 256;

struct PartialSlice {
    /// Bins are told apart by their place in memory, as their transfers are.
    bin: Weak<Bin>,
    slice: usize,
    /// By offset in the file. They do not overlap.
    parts: BTreeMap<u64, Bytes>,
    len: usize,
    touched: Instant,
}

impl PartialSlice {
    fn is(&self, bin: &Bin, slice: usize) -> bool {
        std::ptr::eq(self.bin.as_ptr(), bin) && self.slice == slice
    }

    fn read(&self, offset: u64) -> Option<Bytes> {
        let (start, part) = self.parts.range(..=offset).next_back()?;
        Some((offset - start) as usize).filter(|&skip| skip < part.len()).map(|skip| part.slice(skip..))
    }

    fn first_gap(&self, mut span: Range<u64>) -> Range<u64> {
        while let Some(part) = self.read(span.start) {
            span.start += part.len() as u64;
        }
        span.start..self.parts.range(span.start..).next().map_or(span.end, |(next, _)| span.end.min(*next))
    }
}

/// The one that was touched longest ago comes first.
#[derive(Default)]
pub struct PartialSlices(Mutex<VecDeque<PartialSlice>>);

impl PartialSlices {
    /// Takes the bytes at `start` of the slice that spans `within`. Returns all of it, if they were the last.
    pub fn add(&self, bin: &Arc<Bin>, within: Range<u64>, start: u64, bytes: &[u8]) -> Option<Vec<Bytes>> {
        let (mut slices, slice, touched) = (self.0.lock(), slice_of(start), Instant::now());
        let known = slices.iter().position(|partial| partial.is(bin, slice)).and_then(|at| slices.remove(at));
        let new =
            || PartialSlice { bin: Arc::downgrade(bin), slice, parts: BTreeMap::new(), len: 0, touched };
        let mut partial = PartialSlice { touched, ..known.unwrap_or_else(new) };
        while let Some(gap) =
            Some(partial.first_gap(start..start + bytes.len() as u64)).filter(|gap| !gap.is_empty())
        {
            let part = &bytes[(gap.start - start) as usize..(gap.end - start) as usize];
            partial.len += part.len();
            partial.parts.insert(gap.start, Bytes::copy_from_slice(part));
        }
        if partial.len as u64 == within.end - within.start {
            return Some(partial.parts.into_values().collect());
        }
        while partial.parts.len() > MAX_PARTS {
            partial.len -= partial.parts.pop_last().map_or(0, |(_, part)| part.len());
        }
        slices.push_back(partial);
        while slices.len() > MAX_SLICES || slices.iter().map(|partial| partial.len).sum::<usize>() > MAX_BYTES
        {
            slices.pop_front();
        }
        None
    }

    fn with<T>(&self, bin: &Bin, slice: usize, look: impl FnOnce(&PartialSlice) -> T) -> Option<T> {
        self.0.lock().iter().find(|partial| partial.is(bin, slice)).map(look)
    }

    pub fn has(&self, bin: &Bin, slice: usize) -> bool {
        self.with(bin, slice, |_| ()).is_some()
    }

    /// How many bytes a slice lacks, if any of it is here.
    pub fn lacking(&self, bin: &Bin, slice: usize) -> Option<u64> {
        self.with(bin, slice, |partial| (bin.len() - slice as u64 * SLICE).min(SLICE) - partial.len as u64)
    }

    pub fn read(&self, bin: &Bin, offset: u64) -> Option<Bytes> {
        self.with(bin, slice_of(offset), |partial| partial.read(offset))?
    }

    /// The first bytes of `span` that are not here, as far as its first slice tells. It may be empty.
    pub fn first_gap(&self, bin: &Bin, span: Range<u64>) -> Range<u64> {
        self.with(bin, slice_of(span.start), |partial| partial.first_gap(span.clone())).unwrap_or(span)
    }

    pub fn forget(&self, bin: &Bin, slice: usize) {
        self.0.lock().retain(|partial| !partial.is(bin, slice));
    }

    pub fn forget_old(&self) {
        let is_live = |bin: &Weak<Bin>| bin.upgrade().is_some_and(|bin| !bin.is_retired());
        self.0.lock().retain(|partial| partial.touched.elapsed() < MAX_AGE && is_live(&partial.bin));
    }
}
