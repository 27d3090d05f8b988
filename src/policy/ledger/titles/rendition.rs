//! The account of one rendition of a title: what is resident of each layer, and who wants it.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::policy::account::Holding;
use crate::policy::demand::Demand;
use crate::policy::id::BinId;
use crate::policy::layer::{Layer, PerLayer};
use crate::policy::ledger::slots::Handle;
use crate::policy::rendition::{RenditionBins, Traits};

/// What one bin adds to the renditions that name it.
#[derive(Clone, Copy, Default)]
pub struct BinState {
    pub held: PerLayer<Holding>,
    /// Its original is another bin's, which has the same bytes.
    pub is_alias: bool,
    /// Its entry, if it is evicted with this title alone.
    pub evictable: Option<Handle>,
}

/// The sums over one layer of a rendition's bins.
#[derive(Default)]
pub struct Residency {
    pub bytes: u64,
    /// What the bins that have any bytes would take if they were whole, and their number.
    whole_bytes: u64,
    begun: u32,
    /// Those two when the first was greatest, which tell the size of a rendition that has since gone.
    pub sample: (u64, u32),
    whole: u32,
    /// By their place among the rendition's bins.
    pub evictable: BTreeMap<u32, Handle>,
}

pub struct RenditionAccount {
    pub key: BinId,
    pub traits: Traits,
    /// The top playlist that last listed it. `None` once that lists it no more.
    pub listed_by: Option<BinId>,
    /// `None` while only its resident bins are known.
    pub bins: Option<Arc<RenditionBins>>,
    inits: u32,
    files: u32,
    spans: u32,
    pub layers: PerLayer<Residency>,
    /// Counted in viewings of all of it.
    pub demand: Demand,
    /// How many playbacks and fetches rely on it.
    pub holds: u32,
}

impl RenditionAccount {
    pub fn new(traits: Traits, bins: &RenditionBins) -> RenditionAccount {
        let [inits, files, spans] = [&bins.inits, &bins.files, &bins.spans].map(|ids| ids.len() as u32);
        let (listed_by, layers, demand, holds) = Default::default();
        RenditionAccount {
            key: bins.key,
            traits,
            listed_by,
            bins: None,
            inits,
            files,
            spans,
            layers,
            demand,
            holds,
        }
    }

    /// Adds the bin at `index` to the sums, or takes it out of them.
    pub fn tally(&mut self, index: u32, state: &BinState, is_added: bool) {
        let step = |sum: u64, part: u64| if is_added { sum + part } else { sum - part };
        for layer in Layer::BEST_FIRST {
            let (sums, held) = (&mut self.layers[layer], state.held[layer]);
            let is_whole = held.is_whole() || (state.is_alias && layer == Layer::Org);
            sums.whole = step(sums.whole.into(), is_whole.into()) as u32;
            if held.is_resident() {
                sums.bytes = step(sums.bytes, held.bytes);
                sums.whole_bytes = step(sums.whole_bytes, held.whole_bytes);
                sums.begun = step(sums.begun.into(), 1) as u32;
                sums.sample = sums.sample.max((sums.whole_bytes, sums.begun));
                match state.evictable.filter(|_| is_added) {
                    Some(handle) => sums.evictable.insert(index, handle),
                    None => sums.evictable.remove(&index),
                };
            }
        }
    }

    /// How many bins make up a layer. Its init segment is cut from its segments.
    fn needs(&self, layer: Layer) -> u32 {
        match layer {
            Layer::Org => self.inits + self.files,
            _ => self.files.max(self.spans),
        }
    }

    pub fn is_whole(&self, layer: Layer) -> bool {
        self.files > 0 && self.listed_by.is_some() && self.layers[layer].whole >= self.needs(layer)
    }

    pub fn has_any(&self, layer: Layer) -> bool {
        self.layers[layer].bytes > 0 || self.layers[layer].whole > 0
    }

    pub fn has_bytes(&self) -> bool {
        Layer::BEST_FIRST.into_iter().any(|layer| self.layers[layer].bytes > 0)
    }

    pub fn is_empty(&self) -> bool {
        !Layer::BEST_FIRST.into_iter().any(|layer| self.has_any(layer))
    }

    /// What a layer would take if it were whole, going by what has been resident of it.
    pub fn whole_bytes(&self, layer: Layer) -> f32 {
        let (bytes, bins) = self.layers[layer].sample;
        bytes as f32 * self.needs(layer) as f32 / bins.max(1) as f32
    }

    /// The share of the origin's bytes that is not resident.
    pub fn missing(&self) -> f32 {
        let sums = &self.layers[Layer::Org];
        let of_bins = sums.whole as f32 / self.needs(Layer::Org).max(1) as f32;
        1.0 - of_bins.max(sums.bytes as f32 / self.whole_bytes(Layer::Org).max(1.0)).min(1.0)
    }

    /// The part of the rendition that the bin at `index` holds, from 0 to 1. `None` for an init segment.
    pub fn part_at(&self, index: u32) -> Option<(f32, f32)> {
        let index = index.checked_sub(self.inits)?;
        let (at, count) = index.checked_sub(self.files).map_or((index, self.files), |at| (at, self.spans));
        Some((at as f32 / count as f32, (at + 1) as f32 / count as f32))
    }

    /// Whether requests for the bin at `index` count as demand. A range of an original is counted with its file.
    pub fn is_counted(&self, index: u32) -> bool {
        index < self.inits + self.files || !self.has_any(Layer::Org)
    }

    /// Whether the bin at `index` holds the end of the rendition, in the original or in a layer.
    pub fn is_last(&self, index: u32) -> bool {
        [self.files, self.files + self.spans].contains(&(index + 1).saturating_sub(self.inits))
    }
}
