//! The ledger's entries, packed side by side and found by id.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;

use super::s3_fifo::Standing;
use crate::policy::{Account, BinId, Demand, History, Holding, Layer, PerLayer, Role, U40};

/// An entry's place in the table, which it keeps until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u32);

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
    pub standing: Standing,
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

#[derive(Default)]
pub struct Table {
    entries: Vec<Entry>,
    vacant: Vec<Handle>,
    by_id: HashTable<Handle>,
    /// Keyed, since anybody can search for URLs whose ids begin alike.
    hasher: foldhash::fast::RandomState,
}

fn hash(hasher: &impl BuildHasher, id: BinId) -> u64 {
    hasher.hash_one(u128::from_le_bytes(id.0))
}

impl Table {
    pub fn with_capacity(entries: usize) -> Table {
        let by_id = HashTable::with_capacity(entries);
        Table { entries: Vec::with_capacity(entries), by_id, ..Table::default() }
    }

    pub fn find(&self, id: BinId) -> Option<Handle> {
        self.by_id.find(hash(&self.hasher, id), |&handle| self[handle].id == id).copied()
    }

    /// Its id must be new.
    pub fn insert(&mut self, entry: Entry) -> Handle {
        let handle = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(Entry::default());
            Handle(self.entries.len() as u32 - 1)
        });
        self[handle] = entry;
        let Table { entries, by_id, hasher, .. } = self;
        by_id.insert_unique(hash(hasher, entry.id), handle, |other| {
            hash(hasher, entries[other.0 as usize].id)
        });
        handle
    }

    pub fn remove(&mut self, handle: Handle) -> Entry {
        let entry = std::mem::take(&mut self[handle]);
        if let Ok(found) = self.by_id.find_entry(hash(&self.hasher, entry.id), |&other| other == handle) {
            found.remove();
            self.vacant.push(handle);
        }
        entry
    }

    pub fn residents(&self) -> impl Iterator<Item = (Handle, &Entry)> {
        (0..).map(Handle).zip(&self.entries).filter(|(_, entry)| entry.top().is_some())
    }
}

impl Index<Handle> for Table {
    type Output = Entry;

    fn index(&self, handle: Handle) -> &Entry {
        &self.entries[handle.0 as usize]
    }
}

impl IndexMut<Handle> for Table {
    fn index_mut(&mut self, handle: Handle) -> &mut Entry {
        &mut self.entries[handle.0 as usize]
    }
}
