//! One version of one resource, with its resident layers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use arc_swap::{ArcSwap, ArcSwapOption};
use parking_lot::{Mutex, MutexGuard};

use super::blob::Blob;
use super::part::Part;
use super::record::{Audit, BinRecord, Description, Likeness, Notes};
use super::rendition::{Container, RenditionInfo, VersionTag};
use super::segments::{MEMORY, WatchedSegment};
use crate::http::{Head, Kind, Version};
use crate::policy::{BinId, Layer, PerLayer};
use crate::system::clock::tick;

pub struct Bin {
    pub id: BinId,
    pub description: Description,
    head: ArcSwap<Head>,
    notes: Mutex<Notes>,
    parts: [ArcSwapOption<Blob>; Part::ALL.len()],
    canonical: ArcSwapOption<Canonical>,
    retired: AtomicBool,
    used_at: AtomicU32,
    busy: AtomicU32,
    held_until: PerLayer<AtomicU32>,
}

/// The bin whose blobs stand in for those that another lacks.
pub struct Canonical {
    pub bin: Arc<Bin>,
    pub likeness: Likeness,
}

/// Spares a bin, and its canonical bin, from eviction while it is filled or encoded.
pub struct Busy(Vec<Arc<Bin>>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.iter().for_each(|bin| _ = bin.busy.fetch_sub(1, Relaxed));
    }
}

impl Bin {
    pub(super) fn new(id: BinId, BinRecord { description, head, notes }: BinRecord) -> Bin {
        Bin {
            id,
            description,
            head: ArcSwap::new(head),
            notes: Mutex::new(notes),
            parts: Default::default(),
            canonical: Default::default(),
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

    /// Change them through `BinTable::edit_notes`, so that they are saved.
    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock()
    }

    /// The layer's blob. That of `org` may lack slices.
    pub fn layer(&self, layer: Layer) -> Option<Arc<Blob>> {
        self.part(layer.into())
    }

    /// Its own blob, or else its canonical bin's if that is whole and will do.
    pub fn part(&self, part: Part) -> Option<Arc<Blob>> {
        let own = self.own(part);
        if own.as_ref().is_some_and(|own| own.is_whole()) {
            return own;
        }
        let canonical = self.canonical().filter(|canonical| canonical.likeness.shares(part));
        // A segment's layers depend on its init segment too, which may be another.
        let will_do = |blob: &Arc<Blob>| {
            blob.is_whole() && blob.rendition.is_none_or(|rendition| rendition.container == Container::Mp4)
        };
        canonical.and_then(|canonical| canonical.bin.own(part)).filter(will_do).or(own)
    }

    pub(super) fn own(&self, part: Part) -> Option<Arc<Blob>> {
        self.parts[part as usize].load_full()
    }

    pub fn has_whole(&self, layer: Layer) -> bool {
        let own = self.parts[Part::from(layer) as usize].load();
        own.as_ref().is_some_and(|blob| blob.is_whole())
            || self.layer(layer).is_some_and(|blob| blob.is_whole())
    }

    /// A derived layer, with what is known of it.
    pub fn made(&self, layer: Layer) -> Option<(Arc<Blob>, RenditionInfo)> {
        let blob = self.layer(layer)?;
        let rendition = self.rendition_of(&blob)?;
        Some((blob, rendition))
    }

    /// Its own layers that had no check when they were made.
    pub fn unchecked_layers(&self) -> Vec<(Arc<Blob>, RenditionInfo)> {
        let own = Layer::DERIVED.into_iter().filter_map(|layer| self.own(layer.into()));
        own.filter_map(|blob| Some((blob.clone(), blob.rendition.filter(|rendition| !rendition.checked)?)))
            .collect()
    }

    /// The best check that those layers could be given now, unless they have had it.
    pub fn due_audit(&self) -> Option<Audit> {
        let (_, rendition) = self.unchecked_layers().pop()?;
        let has_source = rendition.container == Container::Mp4 && self.has_whole(Layer::Org);
        Some(if has_source { Audit::AgainstSource } else { Audit::Alone })
            .filter(|best| self.notes().audit < Some(*best))
    }

    /// The whole original of a canonical bin in another encoding, if it plays wherever this one would.
    pub fn stand_in(&self) -> Option<(Arc<Blob>, VersionTag)> {
        let canonical = self
            .canonical()
            .filter(|canonical| canonical.likeness == Likeness::Equivalent { plays_alike: true })?;
        let name = [&canonical.bin.id.0[..], &canonical.bin.description.version.0.to_le_bytes()].concat();
        let blob = canonical.bin.own(Part::Org).filter(|blob| blob.is_whole())?;
        Some((blob, VersionTag::new(self.description.version, blake3::hash(&name))))
    }

    /// Its pin is of this bin's version, whichever bin it was made for.
    pub fn rendition_of(&self, blob: &Blob) -> Option<RenditionInfo> {
        blob.rendition.map(|rendition| RenditionInfo {
            tag: rendition.tag.moved_to(self.description.version),
            ..rendition
        })
    }

    pub fn canonical(&self) -> Option<Arc<Canonical>> {
        self.canonical.load_full()
    }

    pub(super) fn set_canonical(&self, canonical: Option<Canonical>) {
        self.canonical.store(canonical.map(Arc::new));
    }

    /// Whether more of the original can be fetched and known to belong to the same version.
    pub fn can_resume(&self) -> bool {
        Version::of(&self.head.load().headers, self.len()).is_some()
    }

    pub(super) fn replace(&self, part: Part, blob: Option<Arc<Blob>>) -> Option<Arc<Blob>> {
        self.parts[part as usize].swap(blob)
    }

    pub(super) fn owns(&self, blob: &Arc<Blob>) -> bool {
        !self.is_retired() && self.own(blob.part).is_some_and(|own| Arc::ptr_eq(&own, blob))
    }

    /// This bin or its canonical bin, if `blob` is still a file of either.
    pub fn owner_of(&self, blob: &Arc<Blob>) -> Option<BinId> {
        let of_canonical = || {
            self.canonical().filter(|canonical| canonical.bin.owns(blob)).map(|canonical| canonical.bin.id)
        };
        self.owns(blob).then_some(self.id).or_else(of_canonical)
    }

    pub(super) fn record(&self) -> BinRecord {
        BinRecord { description: self.description.clone(), head: self.head(), notes: self.notes().clone() }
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
        let bins = [self.clone()].into_iter().chain(self.canonical().map(|canonical| canonical.bin.clone()));
        Busy(bins.inspect(|bin| _ = bin.busy.fetch_add(1, Relaxed)).collect())
    }

    /// Spares a layer from eviction for a viewer who is part way through it.
    pub fn hold(&self, layer: Layer, seconds: u32) {
        match self.canonical().filter(|_| self.own(layer.into()).is_none_or(|own| !own.is_whole())) {
            Some(canonical) => canonical.bin.hold(layer, seconds),
            None => self.held_until[layer].store(tick() + seconds, Relaxed),
        }
    }

    pub(super) fn is_held(&self, layer: Layer, now: u32) -> bool {
        self.held_until[layer].load(Relaxed) > now
    }

    /// Its prefixes and summary stay for as long as any layer must.
    pub(super) fn spares(&self, part: Part, now: u32) -> bool {
        let holds =
            |layer| (part == Part::from(layer) || Part::OUTLINE.contains(&part)) && self.is_held(layer, now);
        self.busy.load(Relaxed) > 0 || Layer::BEST_FIRST.into_iter().any(holds)
    }
}

impl Bin {
    /// Adds those who have read the original lately to its segments' counts. Returns whether there
    /// were any.
    pub(super) fn count_watchers(&self) -> bool {
        let (Some(blob), mut notes) = (self.own(Part::Org), self.notes()) else { return false };
        let reads: Vec<u32> =
            notes.segments.iter().map(|WatchedSegment(first, _)| blob.take_reads(*first)).collect();
        if reads.iter().all(|&reads| reads == 0) {
            return false;
        }
        for (WatchedSegment(_, watched), reads) in notes.segments.iter_mut().zip(reads) {
            *watched = *watched * MEMORY + reads as f32;
        }
        true
    }
}

impl Bin {
    /// The prefixes' blob, and the bytes in it that are the start of `span` of the original.
    pub fn prefix_of(&self, span: &Range<u64>) -> Option<(Arc<Blob>, Range<u64>)> {
        let blob = self.part(Part::Prefixes)?;
        let place = blob.spans.partition_point(|held| held.end <= span.start);
        let held = blob.spans.get(place).filter(|held| held.contains(&span.start))?;
        let before: u64 = blob.spans[..place].iter().map(|held| held.end - held.start).sum();
        let within = before + (span.start - held.start)..before + (span.end.min(held.end) - held.start);
        (within.end <= blob.len).then_some((blob, within))
    }
}
