//! Choosing between a stored layer and a live encode, and the encode's source and size.

use super::baseline::Baseline;
use super::device::Viewing;
use crate::analysis::Size;
use crate::policy::Layer;

/// The shorter side that a bit rate can fill.
const SIDES: [(f64, usize); 6] =
    [(6e6, 1080), (2.5e6, 720), (1e6, 480), (450e3, 360), (200e3, 240), (0.0, 144)];
/// A stored layer's rate is an average, and its busy scenes take more.
const HEADROOM: f64 = 1.2;
/// A live encode needs this many times the bits of a stored one to look as good.
const LIVE_COST: f64 = 1.6;
/// More bits than this for each pixel of a picture, each second, show no better.
const MOST_FOR_A_PIXEL: f64 = 6.0;

/// A layer that can be read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StoredLayer {
    pub layer: Layer,
    pub size: Size,
    pub bit_rate: f64,
    /// Whether the device knows its format.
    pub plays: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Encode {
    pub source: StoredLayer,
    pub size: Size,
    /// The bit rate beyond which it would only be padded.
    pub ceiling: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fit {
    Stored(Layer),
    Live(Encode),
}

impl StoredLayer {
    fn suits(&self, viewing: &Viewing) -> bool {
        self.plays && viewing.shrink(self.size) == self.size
    }
}

/// `stored` has the best first. `None` if it is empty.
pub fn choose_fit(stored: &[StoredLayer], viewing: &Viewing, link: Baseline) -> Option<Fit> {
    let (best, most) = (stored.first()?, viewing.most.unwrap_or(f64::MAX));
    let typical = link.typical.min(most);
    let fits = |one: &&StoredLayer| {
        let fills_screen = one.size.shorter_side() * 10 >= viewing.shrink(best.size).shorter_side() * 9
            && viewing.shrink(best.size) != best.size;
        let is_hard_to_beat = one.layer == best.layer || fills_screen || one.bit_rate * LIVE_COST >= typical;
        one.suits(viewing) && one.bit_rate * HEADROOM <= link.low && one.bit_rate <= most && is_hard_to_beat
    };
    let side = SIDES.iter().find(|(least, _)| typical >= *least).map_or(0, |(_, side)| *side);
    stored
        .iter()
        .find(fits)
        .map(|one| Fit::Stored(one.layer))
        .or_else(|| plan_encode(stored, viewing, side, typical).map(Fit::Live))
}

/// An encode whose shorter side is at most `side`, from the smallest layer that has the pixels and
/// the detail for `bit_rate`.
pub fn plan_encode(stored: &[StoredLayer], viewing: &Viewing, side: usize, bit_rate: f64) -> Option<Encode> {
    let best = stored.first()?;
    let size = viewing.shrink(best.size.fit(side));
    let useful = (size.area() as f64 * MOST_FOR_A_PIXEL).min(viewing.most.unwrap_or(f64::MAX));
    let is_enough = |one: &&StoredLayer| {
        one.size.shorter_side() >= size.shorter_side() && one.bit_rate * LIVE_COST >= bit_rate.min(useful)
    };
    let source = *stored.iter().rfind(is_enough).unwrap_or(best);
    Some(Encode { source, size, ceiling: useful.min(source.bit_rate * LIVE_COST * LIVE_COST) })
}

/// Where nothing can be encoded: the best layer that the link carries, or else the smallest.
pub fn nearest_layer(stored: &[StoredLayer], viewing: &Viewing, link: Baseline) -> Option<Layer> {
    let suitable = || stored.iter().filter(|one| one.suits(viewing));
    let carried = suitable().find(|one| one.bit_rate <= link.typical.min(viewing.most.unwrap_or(f64::MAX)));
    carried.or_else(|| suitable().next_back()).map(|one| one.layer)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::adapt::device::tests::viewing;

    fn layers(original_plays: bool) -> [StoredLayer; 3] {
        let stored = |layer, width, height, bit_rate| StoredLayer {
            layer,
            size: Size { width, height },
            bit_rate,
            plays: layer != Layer::Org || original_plays,
        };
        [
            stored(Layer::Org, 1280, 720, 2.5e6),
            stored(Layer::Mid, 854, 480, 5e5),
            stored(Layer::Base, 320, 180, 1e5),
        ]
    }

    fn outcome(
        stored: &[StoredLayer],
        agent: &'static str,
        typical: f64,
        low: f64,
    ) -> (Layer, Option<usize>) {
        match choose_fit(stored, &viewing(&[("user-agent", agent)]), Baseline { typical, low }).unwrap() {
            Fit::Stored(layer) => (layer, None),
            Fit::Live(encode) => (encode.source.layer, Some(encode.size.height)),
        }
    }

    #[test]
    fn a_layer_that_fits_is_served_and_an_encode_takes_the_cheapest_source_that_will_do() {
        assert_eq!(outcome(&layers(true), "Firefox", 2e7, 1e7), (Layer::Org, None));
        assert_eq!(outcome(&layers(true), "Android", 2e7, 1e7), (Layer::Mid, None));
        assert_eq!(outcome(&layers(true), "Firefox", 7e5, 7e5), (Layer::Mid, None));
        assert_eq!(outcome(&layers(true)[1..], "Firefox", 2e7, 1e7), (Layer::Mid, None));
        assert_eq!(outcome(&layers(false), "Firefox", 2e7, 1e7), (Layer::Org, Some(720)));
        assert_eq!(outcome(&layers(true), "Firefox", 1.5e6, 1e6), (Layer::Org, Some(480)));
        assert_eq!(outcome(&layers(true), "Firefox", 7e5, 3e5), (Layer::Mid, Some(360)));
        assert_eq!(outcome(&layers(true)[..1], "Android", 2e7, 1e7), (Layer::Org, Some(480)));
    }
}
