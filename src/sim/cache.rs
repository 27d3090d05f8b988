//! One node's store: the daemon's ledger with no disk behind it.

use crate::policy::{BinId, Holding, Layer, Ledger, Rules};

/// An original is taken to have this many scenes, of no fewer bytes than the store can evict apart.
const SCENES: u64 = 10;
const LEAST_SCENE: u64 = 2 << 20;

pub struct SimCache {
    pub ledger: Ledger,
    /// Layers that have come or gone since peers were last told. Kept only in a cluster.
    pub journal: Option<Vec<(BinId, Layer, bool)>>,
}

impl SimCache {
    pub fn new(rules: Rules, is_clustered: bool) -> SimCache {
        SimCache { ledger: Ledger::new(rules), journal: is_clustered.then(Vec::new) }
    }

    /// Stores a layer, or more of one, if it can be made to fit. Returns whether it did.
    pub fn store(&mut self, id: BinId, layer: Layer, holding: Holding) -> bool {
        let before = self.ledger.holding(id, layer).bytes;
        let fits = holding.whole_bytes <= self.ledger.capacity()
            && self.make_room(id, holding.bytes.saturating_sub(before));
        if fits && holding.bytes > before {
            self.ledger.hold(id, layer, holding);
            self.journal
                .iter_mut()
                .filter(|_| before == 0)
                .for_each(|journal| journal.push((id, layer, true)));
        }
        fits
    }

    /// Evicts layers of other bins until `bytes` more fit.
    pub fn make_room(&mut self, owner: BinId, bytes: u64) -> bool {
        while self.ledger.used() + bytes > self.ledger.capacity() {
            let Some((id, layer)) = self.ledger.victim(|id, _| id == owner) else { return false };
            let held = self.ledger.holding(id, layer);
            let scene = (held.whole_bytes / SCENES).max(LEAST_SCENE);
            // The daemon knows the scenes of an original that has layers, and evicts them one at a time.
            if layer == Layer::Org
                && self.ledger.holding(id, Layer::Base).is_resident()
                && held.bytes > 2 * scene
            {
                self.ledger.hold(id, layer, Holding { bytes: held.bytes - scene, ..held });
            } else {
                self.evict(id, layer);
            }
        }
        true
    }

    pub fn discard(&mut self, id: BinId) {
        while let Some(layer) = self.ledger.top(id) {
            self.evict(id, layer);
        }
    }

    fn evict(&mut self, id: BinId, layer: Layer) {
        self.ledger.hold(id, layer, Holding::default());
        self.journal.iter_mut().for_each(|journal| journal.push((id, layer, false)));
    }
}
