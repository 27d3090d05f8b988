//! The files that a bin may have.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::policy::{BinId, Layer, Role};

/// In the order in which a bin evicts them, but that prefixes may go before a derived layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    Org,
    Mid,
    Base,
    /// The original's index and the start of each of its scenes.
    Prefixes,
    /// What analysis found, with the key frames.
    Summary,
}

impl Part {
    pub const ALL: [Part; 5] = [Part::Org, Part::Mid, Part::Base, Part::Prefixes, Part::Summary];
    /// Those that are no layer, and so have an account of their own.
    pub(super) const OUTLINE: [Part; 2] = [Part::Prefixes, Part::Summary];
    /// One for each of a bin's accounts.
    pub(super) const BOOKED_APART: [Part; 3] = [Part::Org, Part::Prefixes, Part::Summary];

    pub fn name(self) -> &'static str {
        match self {
            Part::Prefixes => "prefixes",
            Part::Summary => "summary",
            _ => self.layer().name(),
        }
    }

    /// The layer under which it is booked.
    pub fn layer(self) -> Layer {
        match self {
            Part::Mid => Layer::Mid,
            Part::Base => Layer::Base,
            _ => Layer::Org,
        }
    }

    pub(super) fn role(self) -> Role {
        match self {
            Part::Prefixes => Role::Prefix,
            Part::Summary => Role::KeyFrames,
            _ => Role::Body,
        }
    }

    /// The id under which this part of the bin `id` is in the ledger and in digests. Given that
    /// id, it returns the bin's.
    pub fn account(self, mut id: BinId) -> BinId {
        id.0[1] ^= self.role() as u8;
        id
    }

    pub(super) fn booked_as(role: Role, layer: Layer) -> Part {
        Part::OUTLINE.into_iter().find(|part| part.role() == role).unwrap_or(layer.into())
    }

    /// Whether it is of use to another encoding of the same video.
    pub(super) fn suits_any_encoding(self) -> bool {
        !matches!(self, Part::Org | Part::Prefixes)
    }
}

impl From<Layer> for Part {
    fn from(layer: Layer) -> Part {
        match layer {
            Layer::Org => Part::Org,
            Layer::Mid => Part::Mid,
            Layer::Base => Part::Base,
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The unit of filling and checking.
pub const SLICE: u64 = 1 << 20;
