//! The demand for bins that left long ago, in eight bytes each.

use crate::policy::demand::{Age, Demand};
use crate::policy::id::BinId;
use crate::policy::layer::Layer;

/// Ghosts that compete for room. The one in least demand gives way.
const SET: usize = 4;

#[derive(Clone, Copy, Default)]
struct Ghost {
    mark: u32,
    /// The age at which its demand is down to [`FAINT`]. Zero is a vacancy.
    fades: u32,
}

const FAINT: f32 = 1.0 / 256.0;

#[derive(Default)]
pub struct Ghosts {
    /// None, or a power of two.
    sets: Vec<[Ghost; SET]>,
}

impl Ghosts {
    /// Keeps only the demand for any layer. There is room for at least `room` ghosts.
    pub fn remember(&mut self, id: BinId, demand: &Demand, room: usize) {
        if self.sets.len() * SET < room {
            let sets = vec![Default::default(); room.div_ceil(SET).next_power_of_two()];
            std::mem::replace(&mut self.sets, sets).into_iter().flatten().for_each(|ghost| self.add(ghost));
        }
        let fades = demand.at.level((demand.by_need[Layer::Base] / FAINT).log2());
        self.add(Ghost { mark: id.mark(), fades: fades.clamp(0, u32::MAX.into()) as u32 });
    }

    pub fn recall(&mut self, id: BinId, now: Age) -> Demand {
        let mut demand = Demand { at: now, ..Demand::default() };
        let mark = id.mark();
        if let Some(ghost) = self.set(mark).iter_mut().find(|ghost| ghost.mark == mark && ghost.fades > now.0)
        {
            let steps = std::mem::take(ghost).fades - now.0;
            demand.by_need[Layer::Base] = FAINT * (steps as f32 / Age::STEPS).exp2();
        }
        demand
    }

    /// A number read from both ends of the set for `id`.
    pub fn glance(&self, id: BinId) -> u32 {
        self.sets.get(self.set_of(id.mark())).map_or(0, |set| set[0].mark ^ set[SET - 1].mark)
    }

    fn add(&mut self, ghost: Ghost) {
        if let Some(faintest) = self.set(ghost.mark).iter_mut().min_by_key(|other| other.fades)
            && faintest.fades < ghost.fades
        {
            *faintest = ghost;
        }
    }

    fn set_of(&self, mark: u32) -> usize {
        mark as usize & self.sets.len().wrapping_sub(1)
    }

    fn set(&mut self, mark: u32) -> &mut [Ghost] {
        let index = self.set_of(mark);
        self.sets.get_mut(index).map_or(&mut [], |set| set)
    }
}
