//! Counting how many of something each key has going at once.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

/// How many there are of each key.
pub struct Counts<K>(Arc<Mutex<HashMap<K, usize>>>);

/// It counts as one for its key until it is dropped.
pub struct Permit<K: Copy + Eq + Hash>(Arc<Mutex<HashMap<K, usize>>>, K);

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Counts(Arc::default())
    }
}

impl<K: Copy + Eq + Hash> Counts<K> {
    pub fn count(&self, key: K) -> usize {
        self.0.lock().get(&key).copied().unwrap_or(0)
    }

    /// `None` unless the present counts pass `has_room`.
    pub fn permit(&self, key: K, has_room: impl FnOnce(&HashMap<K, usize>) -> bool) -> Option<Permit<K>> {
        let mut tallies = Some(self.0.lock()).filter(|tallies| has_room(tallies))?;
        *tallies.entry(key).or_default() += 1;
        Some(Permit(self.0.clone(), key))
    }
}

impl<K: Copy + Eq + Hash> Drop for Permit<K> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut stats) = self.0.lock().entry(self.1) {
            *stats.get_mut() -= 1;
            if *stats.get() == 0 {
                stats.remove();
            }
        }
    }
}
