//! Purging bins, and the log of a cluster's purges, from which a node that was down can catch up.

use std::sync::Arc;

use parking_lot::Mutex;

use super::files::BlobFiles;
use super::index::or_warn;
use super::linker::Linker;
use super::listing::Lister;
use super::record::BinRecord;
use super::saver::IndexSaver;
use super::selection::{KEPT, Purge, PurgeLog, Selection};
use super::table::BinTable;
use crate::http::Version;
use crate::system::clock::Time;

pub struct Purger {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) linker: Arc<Linker>,
    pub(super) lister: Arc<Lister>,
    pub(super) purge_log: Mutex<PurgeLog>,
}

impl Purger {
    /// Returns how many bins it removed. Their demand and pins go with them. Blocks.
    pub fn purge(&self, selection: &Selection) -> usize {
        self.purge_before(selection, None)
    }

    /// Spares what is known to have been fetched after `time`.
    pub(super) fn purge_before(&self, selection: &Selection, time: Option<Time>) -> usize {
        let mut doomed = self.lister.select(selection);
        if let Some(time) = time {
            let is_later = |record: BinRecord| {
                time < record.head.provenance.received && record.head.age(Time::now()).is_some()
            };
            doomed.retain(|&(_, id)| !self.lister.record(id).is_some_and(is_later));
        }
        for &(_, id) in &doomed {
            let mut state = self.bins.state.lock();
            state.discard_bin(id);
            state.ledger.pin(id, false);
            state.ledger.forget_demand(id);
        }
        self.linker.empty_trash(&self.files.names.lock());
        doomed.len()
    }

    /// Blocks.
    pub fn set_clustered(&self, clustered: bool) {
        if std::mem::replace(&mut self.purge_log.lock().clustered, clustered) != clustered {
            or_warn(self.saver.index.lock().set_clustered(clustered));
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
        or_warn(self.saver.index.lock().save_purge(purge, &dropped));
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
