//! What one layer of a bin is worth.
//!
//! The literature values a whole bin by NCC / size, which drops a title's small layers right
//! after its original. Here each layer is worth only the demand that would go unserved without
//! it, plus a little for the quality that other viewers would lose.

use super::account::{Holding, Role};
use super::demand::Demand;
use super::layer::{Layer, PerLayer};

/// A viewer who is yet to come counts as this many who have been.
pub const PLAN_WEIGHT: f32 = 8.0;

/// The power of its size that a miss costs at most. Small files tend to be the more popular, so
/// a slight lean toward them saves more bytes than none.
const FULL_THRIFT: f32 = 0.9;

/// With fewer viewers than this, a site's share of subscribers is not yet known.
const FEW_VIEWERS: f32 = 100.0;
/// With less than this, subscribers hit less often than under LRU without layers. With more, all viewers do worse.
const SUBSCRIBER_LEAN: f32 = 1.8;
/// The share of a bin's own subscribers that gives way to the site's.
const SHRINKAGE: f32 = 0.8;

/// The share of a play that a free viewer loses on stepping down from `layer`.
///
/// With layers at about 35% and 10% of the original's bytes, these put an original well below
/// `mid` per byte, and `mid` well below `base`: titles in equal demand evict in that order.
fn quality_step(layer: Layer) -> f32 {
    match layer {
        Layer::Org => 0.15,
        Layer::Mid => 0.4,
        Layer::Base => 1.0,
    }
}

/// What it costs to be without a bin whose original has `size` bytes. See [`super::Rules::thrift`].
///
/// A prefix spares its viewer only the wait, and is about a tenth of its video: that puts it between
/// the video's `mid` and `base`. Key frames are about a hundredth, and outlast both.
pub fn cost_of_miss(role: Role, size: u64, thrift: f32) -> f32 {
    let (share_of_play, share_of_bytes) = match role {
        Role::Body => (1.0, 1.0),
        Role::Prefix => (0.4, 0.1),
        Role::KeyFrames => (1.0, 0.01),
    };
    share_of_play * (size as f32 / share_of_bytes).powf(thrift * FULL_THRIFT)
}

/// Past demand as a forecast, at a site whose viewers have made `all` demand.
///
/// Subscribers are few, so the ones that a bin has had say little of those to come. Most of the forecast
/// goes by all the bin's viewers and the site's share of subscribers.
pub fn forecast(mut past: Demand, all: &Demand) -> Demand {
    let share = (all.by_need[Layer::Org] / (all.by_need[Layer::Base] + FEW_VIEWERS)).min(1.0);
    let trust = all.by_need[Layer::Base] / (all.by_need[Layer::Base] + FEW_VIEWERS);
    past.by_need[Layer::Org] = past.by_need[Layer::Org] * (1.0 - SHRINKAGE * trust)
        + SUBSCRIBER_LEAN * share * past.by_need[Layer::Base];
    past
}

/// The demand that `layer` serves beyond what the resident layers below it do. `floor` is the
/// lowest layer that a free viewer may be given.
pub fn worth(layer: Layer, demand: &Demand, held: &PerLayer<Holding>, floor: Layer) -> f32 {
    let fallback = Layer::BEST_FIRST.into_iter().find(|&lower| lower < layer && held[lower].is_resident());
    let served = |need: Layer| match fallback {
        _ if need.max(floor) > layer => 0.0,
        Some(lower) if lower >= need.max(floor) => {
            let steps = Layer::BEST_FIRST.into_iter().filter(|&step| lower < step && step <= layer);
            steps.map(quality_step).sum()
        }
        _ => 1.0,
    };
    Layer::BEST_FIRST.into_iter().map(|need| demand.by_need[need] * served(need)).sum()
}
