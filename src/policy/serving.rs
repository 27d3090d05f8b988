//! Which layer a new playback is given, and when an original is fetched again.
//!
//! The node and the simulator both decide by these functions.

use super::account::Holding;
use super::layer::Layer;

/// An original that was evicted comes back only for this much NCC, so that one viewer costs no uplink.
pub const RESTORE_DEMAND: f32 = 2.5;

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

/// Whether a whole original gets layers of its own. One set of them serves all near peers.
pub fn makes_layers(is_room_short: bool, near_peer_has_them: impl FnOnce() -> bool) -> bool {
    !(is_room_short && near_peer_has_them())
}

/// What a new playback found, where the original was not whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shortfall {
    /// It was given a layer.
    Degraded,
    /// It began the fetch, or nothing of the original was resident.
    Miss,
    /// Earlier viewers had left this much of the original.
    Partial(Holding),
}

/// The NCC above which the rest of an original is worth fetching in the background.
///
/// As many viewings are expected as there have been. Of the part that nobody has reached, they are taken to
/// want the same share as has been reached of the file. That must spare them more than the part costs.
pub fn demand_to_refill(shortfall: Shortfall) -> Option<f32> {
    match shortfall {
        Shortfall::Degraded => Some(RESTORE_DEMAND),
        Shortfall::Partial(Holding { bytes, whole_bytes }) if bytes > 0 => {
            Some(whole_bytes as f32 / bytes as f32)
        }
        Shortfall::Partial(_) | Shortfall::Miss => None,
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
    fn the_less_of_a_file_was_reached_the_more_viewings_its_completion_takes() {
        let partial = |bytes| demand_to_refill(Shortfall::Partial(Holding { bytes, whole_bytes: 200 }));
        assert_eq!([0, 1, 20, 160].map(partial), [None, Some(200.0), Some(10.0), Some(1.25)]);
        assert_eq!(demand_to_refill(Shortfall::Miss), None);
    }
}
