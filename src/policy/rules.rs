//! What the operator decides about replacement.

use std::fmt;

use clap::ValueEnum;

use super::layer::Layer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Each layer's worth to its viewers, over its size
    Nccs,
    /// NCC over size for the whole bin, as published
    NccsPaper,
    /// NCC alone
    Ncc,
    /// First in, first out
    Fifo,
    /// Least recently used
    Lru,
    /// Least frequently used
    Lfu,
    /// Greedy-Dual-Size
    Gds,
    /// Greedy-Dual-Size-Frequency
    Gdsf,
    /// By the second-last request, weighted for prefixes and key frames
    LruK,
    /// The sum of each URL's request rate, over size
    IbrLfu,
    /// The sum of each URL's recency, over size
    IbrLru,
    /// A small queue for newcomers before a main one
    S3Fifo,
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.pad(value.get_name()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules {
    pub capacity: u64,
    /// The lowest layer that a free viewer may be given.
    pub floor: Layer,
    pub policy: Policy,
    /// For `nccs`: at 0 every miss is equally bad, and at 1 it is nearly as bad as its bytes.
    pub thrift: f32,
}
