//! Digests: Bloom filters of a node's resident (bin, layer) pairs.
//!
//! A node keeps a counting filter, from which entries can leave. Its peers get only the plain
//! bits, as numbered updates.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::id::BinId;
use super::layer::Layer;

/// Changes gather this long, so that a busy node sends a few updates a second.
pub const GATHER: Duration = Duration::from_millis(100);
/// A filter has room for at least this many entries, so that a new node seldom rebuilds it.
const MIN_ENTRIES: usize = 256;
/// A counter has four bits. One that gets here has lost count and stays, which can cause a false
/// hit but never a false miss.
const SATURATED: u8 = 15;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Digest {
    sequence: u64,
    hashes: u8,
    bits: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    Full(Digest),
    /// The bits to flip in the digest numbered `after`, each as its distance from the one before.
    Delta {
        after: u64,
        steps: Vec<u32>,
    },
}

/// An update that does not follow from the digest in hand. A full one must be sent.
#[derive(Debug, PartialEq)]
pub struct Gap;

/// An entry's places among `len` bits. A bin's id is a strong hash already, so its two halves
/// serve for enhanced double hashing. Those of its parts differ in a few low bits, which the
/// first product spreads.
fn places(id: BinId, layer: Layer, hashes: u8, len: usize) -> impl Iterator<Item = usize> {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let whole = u128::from_le_bytes(id.0);
    let (mut at, mut step) = (
        (whole as u64).wrapping_mul(ODD),
        ((whole >> 64) as u64).wrapping_add((layer as u64).wrapping_mul(ODD)),
    );
    (0..hashes).map(move |_| {
        (at, step) = (at.wrapping_add(step), step.wrapping_add(at.rotate_left(32)));
        ((u128::from(at) * len as u128) >> 64) as usize
    })
}

impl Digest {
    pub fn may_have(&self, id: BinId, layer: Layer) -> bool {
        !self.bits.is_empty()
            && places(id, layer, self.hashes, self.bits.len() * 8)
                .all(|place| self.bits[place / 8] >> (place % 8) & 1 == 1)
    }

    pub fn bytes(&self) -> usize {
        self.bits.len()
    }

    pub fn apply(&mut self, update: &Update) -> Result<(), Gap> {
        match update {
            Update::Full(digest) => self.clone_from(digest),
            Update::Delta { after, steps } => {
                let last: u64 = steps.iter().copied().map(u64::from).sum();
                if *after != self.sequence || last >= self.bits.len() as u64 * 8 {
                    return Err(Gap);
                }
                let mut place = 0;
                for &step in steps {
                    place += step as usize;
                    self.bits[place / 8] ^= 1 << (place % 8);
                }
                self.sequence = self.sequence.wrapping_add(1);
            }
        }
        Ok(())
    }

    /// It rises with each update.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }
}

pub struct CountingFilter {
    /// Two to a byte.
    counters: Vec<u8>,
    entries: usize,
    room: usize,
    /// As last published,
    published: Digest,
    /// and the bits that have changed since.
    flipped: BTreeSet<u32>,
    rebuilt: bool,
}

impl CountingFilter {
    /// Sized for half as many entries again, with k = m/n ln 2 for when it is full.
    pub fn new(bits_per_entry: u32, entries: &[(BinId, Layer)]) -> CountingFilter {
        CountingFilter::with_room((entries.len() * 3 / 2).max(MIN_ENTRIES), bits_per_entry, entries)
    }

    pub fn with_room(room: usize, bits_per_entry: u32, entries: &[(BinId, Layer)]) -> CountingFilter {
        let bytes = (room * bits_per_entry as usize).div_ceil(8).max(1);
        let hashes = (f64::from(bits_per_entry) * std::f64::consts::LN_2).round().max(1.0) as u8;
        let published = Digest { sequence: 0, hashes, bits: vec![0; bytes] };
        let mut filter = CountingFilter {
            counters: vec![0; bytes * 4],
            entries: 0,
            room,
            published,
            flipped: BTreeSet::new(),
            rebuilt: true,
        };
        entries.iter().for_each(|&(id, layer)| filter.set(id, layer, true));
        filter
    }

    /// Whether it has become too full to be exact, or so empty that it wastes its peers' memory.
    pub fn is_outgrown(&self) -> bool {
        self.entries > self.room || (self.room > MIN_ENTRIES && self.entries < self.room / 4)
    }

    /// Notes that an entry has come, or one that had come has gone.
    pub fn set(&mut self, id: BinId, layer: Layer, resident: bool) {
        self.entries = if resident { self.entries + 1 } else { self.entries.saturating_sub(1) };
        for place in places(id, layer, self.published.hashes, self.counters.len() * 2) {
            let (pair, shift) = (&mut self.counters[place / 2], place % 2 * 4);
            let before = *pair >> shift & SATURATED;
            let after = match before {
                SATURATED => SATURATED,
                _ if resident => before + 1,
                _ => before.saturating_sub(1),
            };
            *pair ^= (before ^ after) << shift;
            if (before == 0) == (after == 0) {
                continue;
            }
            if self.rebuilt {
                self.published.bits[place / 8] ^= 1 << (place % 8);
            } else if !self.flipped.remove(&(place as u32)) {
                self.flipped.insert(place as u32);
            }
        }
    }

    /// What peers must be told, if anything has changed since the last call.
    pub fn publish(&mut self) -> Option<Update> {
        if std::mem::take(&mut self.rebuilt) {
            return Some(Update::Full(self.published.clone()));
        }
        let flipped = std::mem::take(&mut self.flipped);
        let steps: Vec<u32> =
            flipped.iter().scan(0, |before, &place| Some(place - std::mem::replace(before, place))).collect();
        let too_many = steps.len() > self.published.bytes();
        let delta = (!steps.is_empty()).then_some(Update::Delta { after: self.published.sequence, steps })?;
        self.published.apply(&delta).ok()?;
        Some(if too_many { Update::Full(self.published.clone()) } else { delta })
    }

    /// Of memory, for its counters and its plain bits.
    pub fn bytes(&self) -> usize {
        self.counters.len() + self.published.bytes()
    }

    pub fn published(&self) -> &Digest {
        &self.published
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(range: std::ops::Range<u32>) -> Vec<(BinId, Layer)> {
        range.map(|n| (BinId::of(&(n / 2).to_string()), Layer::DERIVED[n as usize % 2])).collect()
    }

    #[test]
    fn a_full_filter_has_no_false_miss_and_under_a_thousandth_of_false_hits() {
        let held = entries(0..20_000);
        let filter = CountingFilter::with_room(held.len(), 16, &held);
        assert!(held.iter().all(|&(id, layer)| filter.published().may_have(id, layer)));
        let others = entries(20_000..200_000).into_iter().chain(held.iter().map(|&(id, _)| (id, Layer::Org)));
        let false_hits = others.filter(|&(id, layer)| filter.published().may_have(id, layer)).count();
        assert!(false_hits < 200, "{false_hits} in 200,000");
    }

    #[test]
    fn ids_that_differ_in_one_bit_are_told_apart() {
        let held = entries(0..100);
        let filter = CountingFilter::new(16, &held);
        for (mut id, layer) in held {
            id.0[1] ^= 1;
            assert!(!filter.published().may_have(id, layer));
        }
    }

    #[test]
    fn deltas_keep_a_peer_in_step_and_a_gap_is_noticed() {
        let (mut filter, mut peer) = (CountingFilter::new(16, &entries(0..100)), Digest::default());
        peer.apply(&filter.publish().unwrap()).unwrap();
        assert!(filter.publish().is_none());
        let mut swap = |gone: u32, come: u32| {
            entries(gone..gone + 1).into_iter().for_each(|(id, layer)| filter.set(id, layer, false));
            entries(come..come + 1).into_iter().for_each(|(id, layer)| filter.set(id, layer, true));
            filter.publish().unwrap()
        };
        (0..50).for_each(|n| peer.apply(&swap(n, 100 + n)).unwrap());
        assert_eq!(peer.bits, CountingFilter::new(16, &entries(50..150)).published.bits);
        let (_lost, next) = (swap(50, 150), swap(51, 151));
        assert_eq!(peer.apply(&next), Err(Gap));
    }

    #[test]
    fn saturated_counters_cause_no_false_miss() {
        let held = entries(0..400);
        let mut filter = CountingFilter::with_room(4, 16, &held);
        held[1..].iter().for_each(|&(id, layer)| filter.set(id, layer, false));
        assert!(filter.published().may_have(held[0].0, held[0].1));
    }
}
