//! The transfers that are running for each bin.

use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};

use foldhash::HashMap;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::buffer::FillBuffer;
use crate::cache::status::ServedFrom;
use crate::http::Version;
use crate::policy::BinId;
use crate::store::Bin;
use crate::upstream::{Priority, PriorityGuard, SharedPriority};

/// Runs while any request waits for it.
pub struct Fetch {
    pub span: Range<u64>,
    pub buffer: FillBuffer,
    /// Where its first bytes came from.
    pub source: OnceLock<ServedFrom>,
    pub priority: SharedPriority,
}

/// A fetch, and one request's wait for it.
#[derive(Clone)]
pub struct JoinedFetch {
    pub fetch: Arc<Fetch>,
    pub _guard: PriorityGuard,
}

/// Bins are told apart by their place in memory too. Viewers of a replaced one may still be filling
/// it, and its successor may have the same validators for another viewer's bytes.
type BinKey = (BinId, Version, usize);

#[derive(Default)]
pub struct Fetches(Mutex<HashMap<BinKey, Vec<Weak<Fetch>>>>);

pub fn key(bin: &Bin) -> BinKey {
    (bin.id, bin.description.version, std::ptr::from_ref(bin).addr())
}

impl Fetch {
    pub fn new(span: Range<u64>, priority: SharedPriority) -> Arc<Fetch> {
        Arc::new(Fetch { buffer: FillBuffer::new(span.start), span, source: OnceLock::new(), priority })
    }

    pub fn join(self: &Arc<Self>, priority: &Priority) -> JoinedFetch {
        JoinedFetch { fetch: self.clone(), _guard: self.priority.join(priority) }
    }

    /// Whether the byte at `offset` is in its window, or will be after fewer than `near` others.
    pub fn will_bring(&self, offset: u64, near: u64) -> bool {
        let held = self.buffer.held();
        let soon =
            !self.buffer.has_ended() && offset < self.span.end && offset <= held.end.saturating_add(near);
        offset >= held.start && (offset < held.end || soon)
    }
}

impl Fetches {
    pub fn of(&self, bin: &Bin) -> Vec<Arc<Fetch>> {
        self.0.lock().get(&key(bin)).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }

    /// The transfers of `bin`, locked so that two readers cannot both start one.
    pub fn lock(&self, bin: &Bin) -> MappedMutexGuard<'_, Vec<Weak<Fetch>>> {
        MutexGuard::map(self.0.lock(), |fetches| fetches.entry(key(bin)).or_default())
    }

    pub fn forget_ended(&self) {
        self.0.lock().retain(|_, fetches| {
            fetches.retain(|fetch| fetch.strong_count() > 0);
            !fetches.is_empty()
        });
    }
}
