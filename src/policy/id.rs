//! The name of a bin.

use std::fmt;
use std::str::FromStr;

/// A cryptographic hash of the cache key, so that nobody can make two keys collide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BinId(pub [u8; 16]);

impl BinId {
    pub fn of(key: &str) -> BinId {
        BinId::from_hash(blake3::hash(key.as_bytes()))
    }

    /// The id of one variant or part of this bin.
    pub fn child(self, name: &str) -> BinId {
        let mut hasher = blake3::Hasher::new_derive_key("vedge bin variant");
        BinId::from_hash(hasher.update(&self.0).update(name.as_bytes()).finalize())
    }

    /// Enough of it to recognise a bin where a rare mistake does no harm.
    pub(super) fn mark(self) -> u32 {
        u128::from_le_bytes(self.0) as u32
    }

    fn from_hash(hash: blake3::Hash) -> BinId {
        BinId(std::array::from_fn(|i| hash.as_bytes()[i]))
    }
}

impl fmt::Display for BinId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for BinId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(|id| BinId(id.to_be_bytes()))
    }
}
