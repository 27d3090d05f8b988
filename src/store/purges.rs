//! The purges that a cluster has seen, kept so that a node that was down can catch up.

use std::time::Duration;

use super::Store;
use super::listing::Selection;
use super::upkeep::or_warn;
use crate::http::Version;
use crate::system::clock::Time;

/// The log keeps at most this many, and none older than this.
pub(super) const KEPT: (usize, Duration) = (10_000, Duration::from_secs(90 * 86_400));

#[derive(Clone, Debug)]
pub struct Purge {
    pub id: u64,
    pub selection: Selection,
    /// What was fetched after this is not meant.
    pub at: Time,
}

#[derive(Default)]
pub(super) struct PurgeLog {
    pub purges: Vec<Purge>,
    /// The node last ran in a cluster, so purges are logged even while it is stopped.
    pub clustered: bool,
}

impl Store {
    /// Blocks.
    pub fn set_clustered(&self, clustered: bool) {
        if std::mem::replace(&mut self.purge_log.lock().clustered, clustered) != clustered {
            or_warn(self.index.lock().set_clustered(clustered));
        }
    }

    /// Logs a purge that is being done here. Returns it, if there is a cluster to tell. Blocks.
    pub fn log_purge(&self, selection: Selection) -> Option<Purge> {
        let purge = Purge { id: Version::unique().0, selection, at: Time::now() };
        let clustered = self.purge_log.lock().clustered;
        (clustered && self.enter(&purge)).then_some(purge)
    }

    /// Does another node's purge here. Returns false if it is known already. Blocks.
    pub fn repeat_purge(&self, purge: &Purge) -> bool {
        let too_old = Time::now().since(purge.at).is_some_and(|age| age > KEPT.1);
        if too_old || self.purge_log.lock().purges.iter().any(|known| known.id == purge.id) {
            return false;
        }
        self.purge_before(&purge.selection, Some(purge.at));
        self.enter(purge)
    }

    fn enter(&self, purge: &Purge) -> bool {
        let mut log = self.purge_log.lock();
        let (purges, oldest) = (&mut log.purges, Time::now().minus(KEPT.1));
        if purges.iter().any(|known| known.id == purge.id) {
            return false;
        }
        purges.insert(purges.partition_point(|known| known.at <= purge.at), purge.clone());
        let outdated =
            purges.partition_point(|known| known.at < oldest).max(purges.len().saturating_sub(KEPT.0));
        let dropped: Vec<u64> = purges.drain(..outdated).map(|dropped| dropped.id).collect();
        drop(log);
        or_warn(self.index.lock().save_purge(purge, &dropped));
        // One that is dropped at once must not be passed on, or it would circle for ever.
        !dropped.contains(&purge.id)
    }

    pub fn purges(&self) -> Vec<Purge> {
        self.purge_log.lock().purges.clone()
    }

    /// Whether a copy of `key` that was fetched at `fetched` has been purged since.
    pub fn was_purged(&self, key: &str, fetched: Time) -> bool {
        let log = self.purge_log.lock();
        log.purges
            .iter()
            .rev()
            .take_while(|purge| purge.at >= fetched)
            .any(|purge| purge.selection.takes(key))
    }
}
