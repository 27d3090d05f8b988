//! The playlists served lately, by which a request is known for a segment.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::manifest::{Manifest, MediaTrack};
use crate::cache::{Naming, PlaylistIndex, SegmentPosition};
use crate::policy::BinId;
use crate::request::{MediaSegment, split_query};

/// Names in all remembered playlists: about 30 MB. The playlists read longest ago make way.
const MAX_NAMES: usize = 100_000;

/// Where a playlist names something.
#[derive(Clone)]
pub struct PlaylistEntry {
    pub stream: Arc<Manifest>,
    /// For a segment, its track and its place in that.
    pub position: Option<(usize, usize)>,
}

impl PlaylistEntry {
    pub fn track(&self) -> Option<&MediaTrack> {
        self.stream.tracks.get(self.position?.0)
    }

    /// The segments of its track that come before it, and those from it on.
    pub fn around(&self) -> Option<(&[MediaSegment], &[MediaSegment])> {
        self.track()?.segments.split_at_checked(self.position?.1)
    }
}

#[derive(Default)]
struct RegistryState {
    streams: HashMap<BinId, Arc<Manifest>>,
    places: HashMap<BinId, PlaylistEntry>,
    /// By how the keys of a live playlist's earlier segments begin.
    earlier: BTreeMap<String, Arc<Manifest>>,
    oldest_first: VecDeque<BinId>,
    weight: usize,
}

#[derive(Default)]
pub struct PlaylistRegistry(Mutex<RegistryState>);

/// What a stream costs, in names.
fn weight(stream: &Manifest) -> usize {
    // Its text is kept, and perhaps a few renderings of it.
    let text = stream.source.bytes.len() / 150;
    8 + text + stream.segments().count() + stream.variants.len() + stream.others.len() + stream.parts.len()
}

/// Some come many times.
fn names(stream: &Manifest) -> impl Iterator<Item = BinId> {
    stream.resources().map(|resource| resource.id).chain(stream.growing.iter().copied())
}

fn places(stream: &Arc<Manifest>) -> HashMap<BinId, PlaylistEntry> {
    let place = |position| PlaylistEntry { stream: stream.clone(), position };
    let mut places: HashMap<_, _> = names(stream).map(|id| (id, place(None))).collect();
    for (track_place, track) in stream.tracks.iter().enumerate() {
        places.extend(
            track
                .segments
                .iter()
                .enumerate()
                .map(|(at, segment)| (segment.id, place(Some((track_place, at))))),
        );
    }
    places
}

impl PlaylistRegistry {
    pub fn stream(&self, playlist: BinId) -> Option<Arc<Manifest>> {
        self.0.lock().streams.get(&playlist).cloned()
    }

    pub fn place(&self, id: BinId) -> Option<PlaylistEntry> {
        self.0.lock().places.get(&id).cloned()
    }

    /// Returns the segments that a live playlist had at its edge before, and has there no more.
    pub fn enter(&self, stream: &Arc<Manifest>) -> Vec<BinId> {
        let named = places(stream);
        let mut known = self.0.lock();
        let old = known.remove(stream.id);
        let before = old.iter().filter(|old| old.live.is_some()).flat_map(|old| old.segments());
        let left: HashSet<BinId> = before
            .flat_map(|segment| [segment.id, segment.media.resource.id])
            .filter(|id| !named.contains_key(id))
            .collect();
        known.oldest_first.retain(|id| *id != stream.id);
        while known.weight + weight(stream) > MAX_NAMES {
            let Some(oldest) = known.oldest_first.pop_front() else { break };
            known.remove(oldest);
        }
        known.weight += weight(stream);
        known.oldest_first.push_back(stream.id);
        known.streams.insert(stream.id, stream.clone());
        known.places.extend(named);
        known.earlier.extend(stream.earlier.iter().map(|(start, _)| (start.clone(), stream.clone())));
        left.into_iter().collect()
    }

    /// Whether a live playlist names ranges of the file `id`.
    pub fn is_growing(&self, id: BinId) -> bool {
        self.0.lock().places.get(&id).is_some_and(|place| place.stream.growing.contains(&id))
    }

    /// The master playlist that was last seen to name a media playlist.
    pub fn master_of(&self, stream: &Manifest) -> Option<Arc<Manifest>> {
        let lists = |master: &Arc<Manifest>| {
            master.renditions.iter().any(|listed| listed.playlist().is_some_and(|link| link.id == stream.id))
        };
        Some(self.place(stream.id)?.stream).filter(lists).filter(|_| stream.variants.is_empty())
    }
}

impl RegistryState {
    fn remove(&mut self, playlist: BinId) -> Option<Arc<Manifest>> {
        let stream = self.streams.remove(&playlist)?;
        self.weight -= weight(&stream);
        for (start, _) in &stream.earlier {
            if self.earlier.get(start).is_some_and(|owner| Arc::ptr_eq(owner, &stream)) {
                self.earlier.remove(start);
            }
        }
        for id in names(&stream).chain(stream.segments().map(|segment| segment.id)) {
            // Another playlist may have named it since.
            if self.places.get(&id).is_some_and(|place| Arc::ptr_eq(&place.stream, &stream)) {
                self.places.remove(&id);
            }
        }
        Some(stream)
    }
}

impl PlaylistIndex for PlaylistRegistry {
    fn names(&self, id: BinId) -> bool {
        self.0.lock().places.contains_key(&id)
    }

    fn naming(&self, id: BinId, key: &str) -> Option<Naming> {
        let known = self.0.lock();
        let stream =
            known.places.get(&id).map(|place| &place.stream).or_else(|| match key.rsplit_once('#') {
                Some((file, _)) => known.places.get(&BinId::of(file)).map(|place| &place.stream),
                None => {
                    // A start that is longer but no match sorts between a key and its own.
                    let before = known
                        .earlier
                        .range::<str, _>((Bound::Unbounded, Bound::Included(key)))
                        .rev()
                        .take(16);
                    let mut candidates =
                        before.filter(|(start, _)| key.starts_with(*start)).map(|(_, stream)| stream);
                    let fits = |(start, ending): &(String, String)| {
                        key.starts_with(start) && split_query(key).0.ends_with(ending)
                    };
                    candidates.find(|stream| stream.id != id && stream.earlier.iter().any(fits))
                }
            })?;
        Some(stream.edition.naming(id))
    }

    fn position(&self, id: BinId) -> Option<SegmentPosition> {
        let PlaylistEntry { stream, position } = self.place(id)?;
        position.map(|(track, index)| SegmentPosition { playlist: stream.id, track, index })
    }
}
