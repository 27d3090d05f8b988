//! The three qualities in which a video is kept.

use std::fmt;
use std::ops::{Index, IndexMut};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Ordered by quality: `Base < Mid < Org`. The numbers are stored in the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layer {
    Base = 0,
    Mid = 1,
    Org = 2,
}

impl Layer {
    /// Also the order in which a bin evicts them.
    pub const BEST_FIRST: [Layer; 3] = [Layer::Org, Layer::Mid, Layer::Base];
    /// The layers that vedge encodes itself.
    pub const DERIVED: [Layer; 2] = [Layer::Mid, Layer::Base];

    pub const fn name(self) -> &'static str {
        match self {
            Layer::Org => "org",
            Layer::Mid => "mid",
            Layer::Base => "base",
        }
    }
}

impl fmt::Display for Layer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("`{0}` is no layer: use org, mid or base")]
pub struct UnknownLayer(String);

impl FromStr for Layer {
    type Err = UnknownLayer;

    fn from_str(text: &str) -> Result<Self, UnknownLayer> {
        Layer::BEST_FIRST
            .into_iter()
            .find(|layer| layer.name() == text)
            .ok_or_else(|| UnknownLayer(text.to_owned()))
    }
}

/// One `T` for each layer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PerLayer<T>([T; 3]);

impl<T> PerLayer<T> {
    pub fn from_fn(each: impl FnMut(Layer) -> T) -> PerLayer<T> {
        PerLayer([Layer::Base, Layer::Mid, Layer::Org].map(each))
    }
}

impl<T> Index<Layer> for PerLayer<T> {
    type Output = T;

    fn index(&self, layer: Layer) -> &T {
        &self.0[layer as usize]
    }
}

impl<T> IndexMut<Layer> for PerLayer<T> {
    fn index_mut(&mut self, layer: Layer) -> &mut T {
        &mut self.0[layer as usize]
    }
}
