//! The simulated node: the daemon's ledger and steering, before an uplink that its transfers share equally.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::{LADDER, SEGMENT_SECONDS, SEGMENTS, TITLES};
use crate::policy::steering::{self, Allowance, Candidate, Reservation, Steer, UplinkLoad};
use crate::policy::{BinId, Holding, Layer, RenditionBins, Rules, Traits};
use crate::sim::cache::SimCache;
use crate::sim::workload::Title;

/// In seconds: the time over which the use of the uplink is averaged.
const HORIZON: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
pub struct Segment {
    pub title: usize,
    pub rendition: usize,
    pub index: usize,
}

/// What the node keeps for one viewer.
pub struct Viewing {
    pub title: usize,
    pub reservation: Reservation,
    id: BinId,
    held: Vec<BinId>,
}

/// A rendition that is fetched in the background.
struct Refill {
    id: BinId,
    next: Segment,
    bits_left: f64,
    held: Vec<BinId>,
}

pub struct SimNode {
    cache: SimCache,
    steer: Steer,
    floor: Layer,
    ladders: Vec<Vec<(Traits, Arc<RenditionBins>)>>,
    /// In bit/s.
    rate: f64,
    used: f64,
    /// Viewers' misses, each with the bits that are yet to come.
    pub transfers: Vec<(Segment, f64)>,
    /// The titles that wait for a refill, the first of which has it.
    queue: VecDeque<usize>,
    refill: Option<Refill>,
    pub origin_bits: f64,
}

impl Segment {
    pub fn id(self) -> BinId {
        Title(((self.title * LADDER.len() + self.rendition) * SEGMENTS + self.index) as u32).id()
    }

    pub fn bits(self) -> f64 {
        LADDER[self.rendition] * SEGMENT_SECONDS
    }
}

fn playlist(title: usize) -> BinId {
    Title(u32::MAX - title as u32).id()
}

impl SimNode {
    pub fn new(rules: Rules, steer: Steer, rate: f64) -> SimNode {
        let ladder = |title| {
            let rung = |(rendition, layer)| {
                let files = (0..SEGMENTS).map(|index| Segment { title, rendition, index }.id()).collect();
                (
                    Traits::muxed(LADDER[rendition] as u64, layer),
                    RenditionBins::new(Vec::new(), files, Vec::new()),
                )
            };
            [Layer::Base, Layer::Mid, Layer::Org].into_iter().enumerate().map(rung).collect()
        };
        let (ladders, cache) = ((0..TITLES).map(ladder).collect(), SimCache::new(rules, false));
        let (used, transfers, queue, refill, origin_bits) = Default::default();
        SimNode {
            cache,
            steer,
            floor: rules.floor,
            ladders,
            rate,
            used,
            transfers,
            queue,
            refill,
            origin_bits,
        }
    }

    fn has(&self, id: BinId) -> bool {
        self.cache.ledger.top(id).is_some()
    }

    fn candidates(&self, title: usize, wanted: &[BinId]) -> Vec<Candidate> {
        let candidate = |(traits, bins): &(Traits, Arc<RenditionBins>)| Candidate {
            traits: *traits,
            is_whole: bins.all().all(|id| self.has(id)),
            is_wanted: wanted.contains(&bins.key),
        };
        self.ladders[title].iter().map(candidate).collect()
    }

    pub fn playable_offline(&self) -> usize {
        (0..TITLES).filter(|&title| steering::offer_offline(&self.candidates(title, &[])).is_some()).count()
    }

    /// A viewer reads a title's manifest, while others have `reserved` these bit/s. Returns what it lists.
    pub fn begin(&mut self, title: usize, now: Duration, reserved: f64) -> (Viewing, Vec<usize>) {
        let (ledger, root) = (&mut self.cache.ledger, playlist(title));
        let id = ledger.describe(root, &self.ladders[title], Vec::new());
        ledger.request(root, root, Layer::Base, 1.0, 1.0);
        let wanted = if self.queue.contains(&title) { ledger.wanted_renditions(id) } else { Vec::new() };
        let load = UplinkLoad { rate: self.rate, reserved, used: self.used, transfers: self.transfers.len() };
        let all = self.candidates(title, &wanted);
        let is_listed = steering::offer(
            &all,
            Allowance { steer: self.steer, floor: self.floor, headroom: load.headroom() },
        );
        let listed: Vec<usize> = (0..all.len()).filter(|&at| is_listed[at]).collect();
        let whole = listed.iter().filter(|&&at| all[at].is_whole).map(|&at| self.ladders[title][at].1.key);
        let held = self.cache.ledger.hold_renditions(id, whole.collect());
        self.consider(title, id);
        let reservation = Reservation::new(now, steering::promised(&all, &is_listed));
        (Viewing { title, reservation, id, held }, listed)
    }

    pub fn end(&mut self, viewing: &Viewing) {
        self.cache.ledger.release_renditions(viewing.id, &viewing.held);
        self.consider(viewing.title, viewing.id);
    }

    fn consider(&mut self, title: usize, id: BinId) {
        if self.steer != Steer::Off
            && !self.queue.contains(&title)
            && !self.cache.ledger.wanted_renditions(id).is_empty()
        {
            self.queue.push_back(title);
        }
    }

    /// On a miss, the segment is among the transfers until it has come.
    pub fn request(&mut self, viewing: &mut Viewing, segment: Segment, now: Duration) {
        let (ledger, id) = (&mut self.cache.ledger, segment.id());
        ledger.request(id, id, Layer::Base, 1.0, 1.0);
        ledger.want_in_titles(id, Layer::Base, 1.0, 1.0);
        let is_whole = ledger.position(id).is_some_and(|position| position.is_whole);
        viewing.reservation.renew(now, Some(if is_whole { 0 } else { LADDER[segment.rendition] as u64 }));
        if segment.index + 1 == SEGMENTS {
            viewing.reservation.end();
        }
        if !self.has(id) && self.transfers.iter().all(|(other, _)| *other != segment) {
            self.transfers.push((segment, segment.bits()));
        }
    }

    fn store(&mut self, segment: Segment) -> bool {
        self.cache.store(segment.id(), Layer::Org, Holding::whole((segment.bits() / 8.0) as u64))
    }

    /// Viewers share the uplink equally, and a refill has it only while none of them waits.
    pub fn carry(&mut self, seconds: f64) {
        let (mut bits, mut carried) = (self.rate * seconds, 0.0);
        if self.transfers.is_empty() {
            self.carry_refill(bits);
        }
        self.transfers.sort_by(|a, b| a.1.total_cmp(&b.1));
        let count = self.transfers.len();
        for (nth, (_, left)) in self.transfers.iter_mut().enumerate() {
            let share = (bits / (count - nth) as f64).min(*left);
            (*left, bits, carried) = (*left - share, bits - share, carried + share);
        }
        for (segment, _) in self.transfers.extract_if(.., |(_, left)| *left <= 0.0).collect::<Vec<_>>() {
            self.store(segment);
        }
        self.origin_bits += carried;
        self.used = self.used * (-seconds / HORIZON).exp() + carried / HORIZON;
    }

    fn carry_refill(&mut self, bits: f64) {
        let Some(mut refill) = self.refill.take().or_else(|| self.next_refill()) else { return };
        while refill.next.index < SEGMENTS && self.has(refill.next.id()) {
            (refill.next.index, refill.bits_left) = (refill.next.index + 1, refill.next.bits());
        }
        if refill.next.index < SEGMENTS {
            self.origin_bits += bits.min(refill.bits_left);
            refill.bits_left -= bits;
            if refill.bits_left > 0.0 || self.store(refill.next) {
                return self.refill = Some(refill);
            }
            self.queue.pop_front();
        }
        self.cache.ledger.release_renditions(refill.id, &refill.held);
    }

    fn next_refill(&mut self) -> Option<Refill> {
        let (title, ledger) = (*self.queue.front()?, &mut self.cache.ledger);
        let id = ledger.describe(playlist(title), &self.ladders[title], Vec::new());
        let wanted = ledger.wanted_renditions(id);
        let Some(rendition) = self.ladders[title].iter().position(|(_, bins)| wanted.contains(&bins.key))
        else {
            self.queue.pop_front();
            return None;
        };
        let next = Segment { title, rendition, index: 0 };
        Some(Refill { id, next, bits_left: next.bits(), held: ledger.hold_renditions(id, wanted) })
    }
}
