//! Which layer a new playback is given, and when an original is fetched again.
//!
//! The node and the simulator both decide by these functions.

use super::layer::Layer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Serve {
    Original(WhyOriginal),
    /// The original is not whole, and this is the best layer that is.
    Layer(Layer),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhyOriginal {
    /// All of it is resident.
    Resident,
    Subscriber,
    NoTransform,
    /// A player that asks for the middle of a file has its start already, and not from a layer.
    MidFile,
    LayersOff,
    /// Players rely on the container and offsets of what a playlist names.
    InPlaylist,
    /// No layer at or above the floor is resident.
    NoLayer,
}

/// The layers that would serve a viewer, the best first. `bar` is any reason why they may have no layer.
pub fn acceptable(bar: Option<WhyOriginal>, floor: Layer) -> &'static [Layer] {
    let floor = if bar.is_some() { Layer::Org } else { floor };
    &Layer::BEST_FIRST[..Layer::BEST_FIRST.partition_point(|&layer| layer >= floor)]
}

pub fn choose(bar: Option<WhyOriginal>, floor: Layer, is_whole: impl Fn(Layer) -> bool) -> Serve {
    match acceptable(bar, floor).iter().copied().find(|&layer| is_whole(layer)) {
        Some(Layer::Org) => Serve::Original(WhyOriginal::Resident),
        Some(layer) => Serve::Layer(layer),
        None => Serve::Original(bar.unwrap_or(WhyOriginal::NoLayer)),
    }
}

/// What a new playback found, where the original was not whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// It was given a layer.
    Degraded,
    /// It began the fetch, or nothing of the original was resident.
    Miss,
    /// An earlier viewer had left part of the original.
    Partial,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhyRefill {
    /// Its demand outweighs what it would evict.
    InDemand,
    SecondViewer,
}

/// Whether to fetch the rest of the original in the background. `could_fit` compares it with the capacity.
pub fn refill(
    shortfall: Shortfall,
    could_fit: bool,
    is_in_demand: impl FnOnce() -> bool,
) -> Option<WhyRefill> {
    match shortfall {
        Shortfall::Degraded => is_in_demand().then_some(WhyRefill::InDemand),
        Shortfall::Partial => could_fit.then_some(WhyRefill::SecondViewer),
        Shortfall::Miss => None,
    }
}

#[cfg(test)]
mod tests {
    use super::Layer::{Base, Mid, Org};
    use super::WhyOriginal::{NoLayer, Resident, Subscriber};
    use super::*;

    #[test]
    fn a_viewer_gets_the_best_whole_layer_that_they_may_have() {
        for (bar, floor, whole, expected) in [
            (None, Base, &[Org, Mid][..], Serve::Original(Resident)),
            (None, Base, &[Mid, Base], Serve::Layer(Mid)),
            (None, Base, &[Base], Serve::Layer(Base)),
            (None, Mid, &[Base], Serve::Original(NoLayer)),
            (Some(Subscriber), Base, &[Mid], Serve::Original(Subscriber)),
            (Some(Subscriber), Base, &[Org], Serve::Original(Resident)),
        ] {
            assert_eq!(choose(bar, floor, |layer| whole.contains(&layer)), expected);
        }
    }

    #[test]
    fn one_viewer_never_causes_a_refill() {
        assert_eq!(refill(Shortfall::Miss, true, || true), None);
        assert_eq!(refill(Shortfall::Degraded, true, || false), None);
        assert_eq!(refill(Shortfall::Partial, false, || true), None);
        assert_eq!(refill(Shortfall::Partial, true, || false), Some(WhyRefill::SecondViewer));
    }
}
