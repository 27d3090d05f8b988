//! The ledger's entries, packed side by side and found by id.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use super::slots::{Handle, Slots};
use crate::policy::account::{Account, Holding, Role};
use crate::policy::demand::Demand;
use crate::policy::history::{History, U40};
use crate::policy::id::BinId;
use crate::policy::layer::{Layer, PerLayer};

/// An [`Account`] in fewer bytes.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub id: BinId,
    pub demand: Demand,
    pub history: History,
    bytes: PerLayer<U40>,
    whole_original: U40,
    pub role: Role,
    pub pinned: bool,
    pub degraded: bool,
    /// It is in the queue of absent bins.
    pub waiting: bool,
    /// It is in the queue of newcomers.
    pub is_newcomer: bool,
    /// S3-FIFO's count.
    pub hits: u8,
}

impl Entry {
    pub fn holding(&self, layer: Layer) -> Holding {
        match layer {
            Layer::Org => Holding { bytes: self.bytes[layer].get(), whole_bytes: self.whole_original.get() },
            _ => Holding::whole(self.bytes[layer].get()),
        }
    }

    pub fn hold(&mut self, layer: Layer, holding: Holding) {
        self.bytes[layer] = U40::new(holding.bytes);
        if layer == Layer::Org && holding.whole_bytes > 0 {
            self.whole_original = U40::new(holding.whole_bytes);
        }
    }

    pub fn held(&self) -> PerLayer<Holding> {
        PerLayer::from_fn(|layer| self.holding(layer))
    }

    pub fn top(&self) -> Option<Layer> {
        Layer::BEST_FIRST.into_iter().find(|&layer| self.bytes[layer] != U40::default())
    }

    pub fn bytes(&self) -> u64 {
        Layer::BEST_FIRST.iter().map(|&layer| self.bytes[layer].get()).sum()
    }

    /// What a miss costs: the original's size or, if it never had one, that of its layers.
    pub fn size(&self) -> u64 {
        match self.whole_original.get() {
            0 => self.bytes().max(1),
            size => size,
        }
    }

    pub fn account(&self) -> Account {
        let Entry { demand, history, role, pinned, degraded, .. } = *self;
        Account { held: self.held(), demand, history, role, pinned, degraded }
    }

    pub fn of(id: BinId, Account { held, demand, history, role, pinned, degraded }: Account) -> Entry {
        let mut entry = Entry { id, demand, history, role, pinned, degraded, ..Entry::default() };
        Layer::BEST_FIRST.into_iter().for_each(|layer| entry.hold(layer, held[layer]));
        entry
    }
}

pub struct EntryTable {
    entries: Vec<Entry>,
    vacant: Vec<Handle>,
    slots: Slots,
    /// Keyed, since anybody can search for URLs whose ids begin alike.
    hasher: foldhash::quality::RandomState,
}

impl EntryTable {
    pub fn with_room(entries: usize) -> EntryTable {
        let (slots, hasher) = (Slots::with_room(entries), Default::default());
        EntryTable { entries: Vec::with_capacity(entries), vacant: Vec::new(), slots, hasher }
    }

    pub fn find(&self, id: BinId) -> Option<Handle> {
        self.slots.find(self.hash(id), |handle| self[handle].id == id)
    }

    /// Its id must be new.
    pub fn insert(&mut self, entry: Entry) -> Handle {
        let handle = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(Entry::default());
            Handle(self.entries.len() as u32 - 1)
        });
        self[handle] = entry;
        self.slots.insert(self.hash(entry.id), handle);
        handle
    }

    pub fn remove(&mut self, handle: Handle) -> Entry {
        let entry = std::mem::take(&mut self[handle]);
        self.slots.remove(self.hash(entry.id), handle);
        self.vacant.push(handle);
        entry
    }

    /// Often what [`EntryTable::find`] would give, and otherwise any number.
    pub fn guess(&self, id: BinId) -> Handle {
        self.slots.guess(self.hash(id))
    }

    /// The last entry stands in for those beyond it.
    pub fn nearest(&self, handle: Handle) -> Option<&Entry> {
        self.entries.get(self.entries.len().wrapping_sub(1).min(handle.0 as usize))
    }

    fn hash(&self, id: BinId) -> u32 {
        self.hasher.hash_one(u128::from_le_bytes(id.0)) as u32
    }

    pub fn residents(&self) -> impl Iterator<Item = (Handle, &Entry)> {
        (0..).map(Handle).zip(&self.entries).filter(|(_, entry)| entry.top().is_some())
    }
}

impl Index<Handle> for EntryTable {
    type Output = Entry;

    fn index(&self, handle: Handle) -> &Entry {
        &self.entries[handle.0 as usize]
    }
}

impl IndexMut<Handle> for EntryTable {
    fn index_mut(&mut self, handle: Handle) -> &mut Entry {
        &mut self.entries[handle.0 as usize]
    }
}
