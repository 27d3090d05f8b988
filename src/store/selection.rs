//! Naming bins by their keys, and the purges that have named some.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::http::{Version, spelling};
use crate::system::clock::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Selection {
    /// With all its variants and parts.
    Key(String),
    Prefix(String),
}

impl Selection {
    fn text(&self) -> &str {
        let (Selection::Key(text) | Selection::Prefix(text)) = self;
        text
    }

    /// How all the keys that it takes begin.
    pub(super) fn prefix(&self) -> &str {
        spelling::fixed_start(self.text())
    }

    /// It takes a path in any spelling.
    pub(super) fn takes(&self, key: &str) -> bool {
        let takes = |key: &str, text: &str| {
            key.strip_prefix(text).is_some_and(|rest| {
                matches!(self, Selection::Prefix(_)) || rest.is_empty() || rest.starts_with('#')
            })
        };
        key.starts_with(self.prefix())
            && (takes(key, self.text()) || takes(&spelling::plain(key), &spelling::plain(self.text())))
    }
}

/// The log keeps at most this many, and none older than this.
pub(super) const KEPT: (usize, Duration) = (10_000, Duration::from_secs(90 * 86_400));

#[derive(Clone, Debug)]
pub struct Purge {
    pub id: u64,
    pub selection: Selection,
    /// What was fetched after this is not meant.
    pub at: Time,
    /// It follows a request that may have changed the resource. Anyone can send one, so media and what is pinned
    /// keep their bytes, and are revalidated.
    pub is_invalidation: bool,
}

impl Purge {
    pub fn new(selection: Selection) -> Purge {
        Purge { id: Version::unique().0, selection, at: Time::now(), is_invalidation: false }
    }

    pub fn invalidation(key: String) -> Purge {
        Purge { is_invalidation: true, ..Purge::new(Selection::Key(key)) }
    }
}

#[derive(Default)]
pub(super) struct PurgeLog {
    pub purges: Vec<Purge>,
    /// The node last ran in a cluster, so purges are logged even while it is stopped.
    pub clustered: bool,
}
