//! One version of one resource, with its resident layers.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::Blob;
use crate::http::{Head, Kind, Version};
use crate::policy::{BinId, Layer, PerLayer};
use crate::system::clock::tick;

/// What never changes about a bin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub key: String,
    pub version: Version,
    /// Of the original.
    pub len: u64,
    pub kind: Kind,
}

/// What the edge has learned about a bin.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    /// A playlist names it. Players then rely on its container and offsets, so its plain URL
    /// never leads to a layer.
    pub in_playlist: bool,
    /// The origin answered a request for a range with the whole file.
    pub ignores_ranges: bool,
    /// Layers that cannot be made of this file, and why.
    pub left_out: BTreeMap<Layer, String>,
    /// Tries at making layers that failed through the box's fault, and the last one's cause.
    pub failures: u8,
    pub last_failure: Option<String>,
}

/// Names the bytes of a derived layer in its pinned URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin(pub u64);

impl Pin {
    /// The bits that come from the original's version. They tell a URL that can never be served
    /// again from one whose layer is worth making again. The rest are a hash of the layer.
    const OF_VERSION: u64 = 0xffff << 48;

    pub fn new(version: Version, hash: blake3::Hash) -> Pin {
        let hash = u64::from_be_bytes(std::array::from_fn(|i| hash.as_bytes()[i]));
        Pin(version.0 & Pin::OF_VERSION | hash & !Pin::OF_VERSION)
    }

    pub fn may_be_of(self, version: Version) -> bool {
        (self.0 ^ version.0) & Pin::OF_VERSION == 0
    }
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// The container of a derived layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Form {
    Mp4,
    TsSegment,
    /// Begins with its own init segment.
    Fmp4Segment {
        init_len: u64,
    },
}

/// What is known of a derived layer's blob.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Making {
    pub pin: Pin,
    pub form: Form,
    pub width: u32,
    pub height: u32,
}

/// A bin as the index and each of its blobs keep it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(flatten)]
    pub description: Description,
    pub head: Arc<Head>,
    pub notes: Notes,
}

pub struct Bin {
    pub id: BinId,
    pub description: Description,
    head: ArcSwap<Head>,
    notes: Mutex<Notes>,
    layers: PerLayer<ArcSwapOption<Blob>>,
    retired: AtomicBool,
    used_at: AtomicU32,
    busy: AtomicU32,
    held_until: PerLayer<AtomicU32>,
}

/// Spares a bin from eviction while it is filled or encoded.
pub struct Busy(Arc<Bin>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Relaxed);
    }
}

impl Bin {
    pub(super) fn new(id: BinId, description: Description, head: Arc<Head>, notes: Notes) -> Bin {
        Bin {
            id,
            description,
            head: ArcSwap::new(head),
            notes: Mutex::new(notes),
            layers: PerLayer::default(),
            retired: AtomicBool::new(false),
            used_at: AtomicU32::new(tick()),
            busy: AtomicU32::new(0),
            held_until: PerLayer::default(),
        }
    }

    pub fn len(&self) -> u64 {
        self.description.len
    }

    pub fn kind(&self) -> Kind {
        self.description.kind
    }

    /// The key without its query, which may hold what no log should.
    pub fn path(&self) -> &str {
        let key = &self.description.key;
        key.split_once('?').map_or(key, |(path, _)| path)
    }

    pub fn head(&self) -> Arc<Head> {
        self.head.load_full()
    }

    pub(super) fn set_head(&self, head: Head) {
        self.head.store(Arc::new(head));
    }

    /// Change them through [`super::Store::edit_notes`], so that they are saved.
    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock()
    }

    /// The layer's blob. That of `org` may lack slices.
    pub fn layer(&self, layer: Layer) -> Option<Arc<Blob>> {
        self.layers[layer].load_full()
    }

    pub fn has_whole(&self, layer: Layer) -> bool {
        self.layers[layer].load().as_ref().is_some_and(|blob| blob.is_whole())
    }

    /// Whether more of the original can be fetched and known to belong to the same version.
    pub fn can_resume(&self) -> bool {
        Version::of(&self.head.load().headers, self.len()).is_some()
    }

    pub(super) fn replace_layer(&self, layer: Layer, blob: Option<Arc<Blob>>) -> Option<Arc<Blob>> {
        self.layers[layer].swap(blob)
    }

    pub(super) fn owns(&self, blob: &Arc<Blob>) -> bool {
        !self.is_retired()
            && self.layers[blob.layer].load().as_ref().is_some_and(|own| Arc::ptr_eq(own, blob))
    }

    pub(super) fn record(&self) -> Record {
        Record { description: self.description.clone(), head: self.head(), notes: self.notes().clone() }
    }

    /// Purged, replaced or wholly evicted: nothing more is stored in it.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(super) fn mark_retired(&self) {
        self.retired.store(true, Relaxed);
    }

    pub(super) fn touch(&self) {
        self.used_at.store(tick(), Relaxed);
    }

    pub(super) fn used_at(&self) -> u32 {
        self.used_at.load(Relaxed)
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        self.busy.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    /// Spares a layer from eviction for a viewer who is part way through it.
    pub fn hold(&self, layer: Layer, seconds: u32) {
        self.held_until[layer].store(tick() + seconds, Relaxed);
    }

    pub(super) fn spares(&self, layer: Layer, now: u32) -> bool {
        self.busy.load(Relaxed) > 0 || self.held_until[layer].load(Relaxed) > now
    }
}
