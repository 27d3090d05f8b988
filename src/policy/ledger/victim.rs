//! Choosing what to shed, and what to bring back.

use super::Ledger;
use super::aging::Aging;
use super::newcomers::NEWCOMERS;
use super::order::{Filed, OrderKey};
use super::rank::Moves;
use crate::policy::account::Role;
use crate::policy::id::BinId;
use crate::policy::layer::Layer;
use crate::policy::nccs::PLAN_WEIGHT;
use crate::policy::rules::Policy;

/// An original comes back only for this much NCC, so that one viewer costs no uplink,
const RESTORE_DEMAND: f32 = 2.5;
/// and only if it is worth this many times what it pushes out, so that two cannot take turns.
const RESTORE_MARGIN: f32 = 1.5;
/// Under `lru-k`, how many times longer than a body each role may go without requests.
const LRU_K_WEIGHTS: [(Role, f64); 3] = [(Role::Body, 1.0), (Role::Prefix, 4.0), (Role::KeyFrames, 16.0)];
/// IBR scores fall at different rates, so no order of them lasts. This many bins are compared
/// for each victim, all taking turns.
const IBR_SAMPLE: usize = 32;

/// Whether a layer must stay for now.
pub trait Spared: Fn(BinId, Layer) -> bool {}

impl<F: Fn(BinId, Layer) -> bool> Spared for F {}

impl Ledger {
    /// The least valuable layer that is not `spared`. Under every policy, a bin sheds its best
    /// layer first.
    pub fn victim(&mut self, spared: impl Fn(BinId, Layer) -> bool) -> Option<(BinId, Layer)> {
        let filed = match self.rules.policy {
            Policy::Nccs => self.nccs_victim(&spared),
            Policy::LruK => self.lru_k_victim(&spared),
            Policy::IbrLfu | Policy::IbrLru => self.ibr_victim(&spared),
            Policy::S3Fifo => self.s3_fifo_victim(&spared),
            _ => self.front(0, &spared),
        }?;
        if matches!(self.rules.policy, Policy::Gds | Policy::Gdsf) {
            self.inflation = self.inflation.max(f64::from_bits(filed.place.rank as u64));
        }
        let entry = &self.table[filed.handle];
        Some((entry.id, entry.top()?))
    }

    fn nccs_victim(&mut self, spared: &impl Spared) -> Option<Filed> {
        self.settle_oldest_newcomers();
        let filed = self.front(0, spared).or_else(|| self.front(NEWCOMERS, spared))?;
        if filed.place.lane != NEWCOMERS {
            self.waterline = self.waterline.max(Some(filed.place.rank));
        }
        let entry = &self.table[filed.handle];
        if Aging::would_watch(entry.id, self.resident) {
            let viewers = entry.demand.aged(self.now()).by_need[Layer::Base];
            self.aging.watch(entry.id, viewers, self.requests - entry.history.used_at());
        }
        Some(filed)
    }

    /// Of the roles' fronts, the one whose second-last request is longest ago for its weight.
    fn lru_k_victim(&mut self, spared: &impl Spared) -> Option<Filed> {
        let now = self.requests as f64 + 1.0;
        let fronts = LRU_K_WEIGHTS.into_iter().filter_map(|(role, weight)| {
            let front = self.front(role as u8, spared)?;
            Some(((now - front.place.rank as f64) / weight, front))
        });
        fronts.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, front)| front)
    }

    fn ibr_victim(&mut self, spared: &impl Spared) -> Option<Filed> {
        let first = self.front(0, spared)?;
        let (mut lowest, mut last) = ((self.ibr_score(first.handle), first), first);
        for _ in 1..IBR_SAMPLE {
            let Some(next) = self.next_unspared(0, Some(last), spared) else { break };
            let score = self.ibr_score(next.handle);
            if score < lowest.0 {
                lowest = (score, next);
            }
            last = next;
        }
        self.order.rotate_past(last);
        Some(lowest.1)
    }

    pub(super) fn front(&mut self, lane: u8, spared: &impl Spared) -> Option<Filed> {
        self.next_unspared(lane, None, spared)
    }

    fn next_unspared(&mut self, lane: u8, mut passed: Option<Filed>, spared: &impl Spared) -> Option<Filed> {
        loop {
            let next = self.next(lane, passed).filter(|next| next.place.lane == lane)?;
            let entry = &self.table[next.handle];
            if !spared(entry.id, entry.top()?) {
                return Some(next);
            }
            passed = Some(next);
        }
    }

    /// The next bin in true order from the front of `lane` on, moving back those whose rank has
    /// risen since they were filed.
    fn next(&mut self, lane: u8, passed: Option<Filed>) -> Option<Filed> {
        loop {
            let next = match passed {
                Some(passed) => self.order.after(passed),
                None => self.order.first_from(OrderKey::front_of(lane)),
            }?;
            match (self.rules.policy.moves() == Moves::WhenDue).then(|| self.place(next.handle)) {
                Some(place) if place > next.place => self.order.file(next.handle, place),
                _ => return Some(next),
            }
        }
    }

    /// Whether a degraded title is in enough demand to fetch its original of `bytes` again.
    pub fn deserves_original(&mut self, id: BinId, bytes: u64) -> bool {
        let Some(own) = self.table.find(id).filter(|_| self.ncc(id) >= RESTORE_DEMAND) else { return false };
        let value = |ledger: &Ledger, handle, layer| {
            let demand = ledger.demand_with_plans(handle, PLAN_WEIGHT).aged(ledger.now());
            ledger.value(&ledger.table[handle], layer, &demand)
        };
        let mut gain = value(self, own, Layer::Org) / RESTORE_MARGIN;
        let free = self.rules.capacity.saturating_sub(self.used());
        let (mut room, mut passed) = (free + self.table[own].holding(Layer::Org).bytes, None);
        // The first in line are often newcomers of little worth. What it would take to stay shows
        // in what has had to go.
        if room < bytes && Some(self.now().level((gain / bytes as f32).log2())) < self.waterline {
            return false;
        }
        while room < bytes && gain > 0.0 {
            passed = self.next(0, passed);
            let Some(Filed { handle, .. }) = passed else { return false };
            if let Some(layer) = self.table[handle].top().filter(|_| handle != own) {
                gain -= value(self, handle, layer);
                room += self.table[handle].holding(layer).bytes;
            }
        }
        gain > 0.0
    }
}
