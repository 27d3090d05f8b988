//! The order in which bins leave: by place, and first in, first out within one place.
//!
//! Each place in use has a ring of links. Most policies use a few thousand places at most, so
//! filing and finding take the same time for any number of bins.

use std::collections::BTreeMap;

use super::slots::Handle;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OrderKey {
    /// For policies that choose among the fronts of several queues.
    pub lane: u8,
    pub rank: i64,
}

impl OrderKey {
    pub fn front_of(lane: u8) -> OrderKey {
        OrderKey { lane, rank: i64::MIN }
    }
}

/// A bin, and where it is filed.
#[derive(Clone, Copy, Debug)]
pub struct Filed {
    pub place: OrderKey,
    pub handle: Handle,
}

/// A handle or, with this bit, the number of a ring.
const RING: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq)]
struct RingLink {
    before: u32,
    after: u32,
}

const UNFILED: RingLink = RingLink { before: u32::MAX, after: u32::MAX };

#[derive(Default)]
pub struct EvictionOrder {
    links: Vec<RingLink>,
    rings: Vec<(OrderKey, RingLink)>,
    vacant_rings: Vec<u32>,
    /// No ring in here is empty.
    by_place: BTreeMap<OrderKey, u32>,
}

impl EvictionOrder {
    /// Puts a bin last in `place`, wherever it was.
    pub fn file(&mut self, handle: Handle, place: OrderKey) {
        self.remove(handle);
        if self.links.len() <= handle.0 as usize {
            self.links.resize(handle.0 as usize + 1, UNFILED);
        }
        let ring = *self.by_place.entry(place).or_insert_with(|| {
            let ring = self.vacant_rings.pop().unwrap_or_else(|| {
                self.rings.push((place, UNFILED));
                RING | (self.rings.len() as u32 - 1)
            });
            self.rings[(ring ^ RING) as usize] = (place, RingLink { before: ring, after: ring });
            ring
        });
        let last = self.link(ring).before;
        self.join(last, handle.0);
        self.join(handle.0, ring);
    }

    pub fn remove(&mut self, handle: Handle) {
        let Some(link) = self.links.get_mut(handle.0 as usize).filter(|link| **link != UNFILED) else {
            return;
        };
        let RingLink { before, after } = std::mem::replace(link, UNFILED);
        self.join(before, after);
        if before == after {
            self.by_place.remove(&self.rings[(before ^ RING) as usize].0);
            self.vacant_rings.push(before);
        }
    }

    /// Moves a bin, with all that are before it in its place, behind the others there.
    pub fn rotate_past(&mut self, Filed { place, handle }: Filed) {
        let Some(&ring) = self.by_place.get(&place) else { return };
        let RingLink { before: last, after: first } = *self.link(ring);
        self.join(last, first);
        let next = self.link(handle.0).after;
        self.join(handle.0, ring);
        self.join(ring, next);
    }

    /// The first bin at or behind `place`.
    pub fn first_from(&self, place: OrderKey) -> Option<Filed> {
        let (&place, &ring) = self.by_place.range(place..).next()?;
        Some(Filed { place, handle: Handle(self.rings[(ring ^ RING) as usize].1.after) })
    }

    pub fn after(&self, Filed { place, handle }: Filed) -> Option<Filed> {
        match self.links[handle.0 as usize].after {
            next if next & RING == 0 => Some(Filed { place, handle: Handle(next) }),
            _ => self.first_from(OrderKey { rank: place.rank.checked_add(1)?, ..place }),
        }
    }

    fn join(&mut self, before: u32, after: u32) {
        self.link(before).after = after;
        self.link(after).before = before;
    }

    fn link(&mut self, node: u32) -> &mut RingLink {
        match node & RING {
            0 => &mut self.links[node as usize],
            _ => &mut self.rings[(node ^ RING) as usize].1,
        }
    }
}
