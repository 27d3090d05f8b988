//! Handles by the hash of their id, with linear probing.
//!
//! Among a million bins the cost of a look-up is its waits for memory. With the hash beside the
//! handle there is only one, and growing needs none.

#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    handle: Handle,
}

const NONE: Handle = Handle(u32::MAX);
const VACANT: Slot = Slot { hash: 0, handle: NONE };

/// At most three quarters full, so that every probe ends soon.
pub struct Slots {
    slots: Vec<Slot>,
    taken: usize,
}

impl Slots {
    pub fn with_room(handles: usize) -> Slots {
        Slots { slots: vec![VACANT; (handles * 2).max(16)], taken: 0 }
    }

    pub fn find(&self, hash: u32, is_it: impl Fn(Handle) -> bool) -> Option<Handle> {
        let handle = self.slots[self.probe(hash, is_it)].handle;
        (handle != NONE).then_some(handle)
    }

    /// Often what [`Slots::find`] would give, and otherwise any number.
    pub fn guess(&self, hash: u32) -> Handle {
        self.slots[self.home(hash)].handle
    }

    pub fn insert(&mut self, hash: u32, handle: Handle) {
        if self.taken * 4 >= self.slots.len() * 3 {
            let old = std::mem::replace(self, Slots::with_room(self.taken)).slots;
            old.into_iter()
                .filter(|slot| slot.handle != NONE)
                .for_each(|slot| self.insert(slot.hash, slot.handle));
        }
        let place = self.probe(hash, |_| false);
        self.slots[place] = Slot { hash, handle };
        self.taken += 1;
    }

    /// It must be there. Those that had to pass it close the gap.
    pub fn remove(&mut self, hash: u32, handle: Handle) {
        let mut gap = self.probe(hash, |other| other == handle);
        let (mut place, len) = (self.after(gap), self.slots.len());
        while self.slots[place].handle != NONE {
            let steps_from = |start: usize| if start <= place { place - start } else { place + len - start };
            if steps_from(self.home(self.slots[place].hash)) >= steps_from(gap) {
                (self.slots[gap], gap) = (self.slots[place], place);
            }
            place = self.after(place);
        }
        self.slots[gap] = VACANT;
        self.taken -= 1;
    }

    /// The place of the handle that `is_it`, or else the first vacant one.
    fn probe(&self, hash: u32, is_it: impl Fn(Handle) -> bool) -> usize {
        let mut place = self.home(hash);
        loop {
            let slot = self.slots[place];
            if slot.handle == NONE || (slot.hash == hash && is_it(slot.handle)) {
                return place;
            }
            place = self.after(place);
        }
    }

    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.slots.len() as u64) >> 32) as usize
    }

    fn after(&self, place: usize) -> usize {
        if place + 1 == self.slots.len() { 0 } else { place + 1 }
    }
}

/// An entry's place in the table, which it keeps until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub u32);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handles_are_found_until_removed_though_their_hashes_collide_and_wrap() {
        let hash = |number: u32| u32::MAX - number % 7 * (u32::MAX / 7);
        let mut slots = Slots::with_room(0);
        (0..300).for_each(|number| slots.insert(hash(number), Handle(number)));
        (0..300).step_by(3).for_each(|number| slots.remove(hash(number), Handle(number)));
        for number in 0..300 {
            assert_eq!(slots.find(hash(number), |handle| handle.0 == number).is_some(), number % 3 > 0);
        }
    }
}
