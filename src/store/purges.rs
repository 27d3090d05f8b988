//! Purging bins, and the log of a cluster's purges, from which a node that was down can catch up.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bin::Bin;
use super::files::BlobFiles;
use super::index::or_warn;
use super::linker::Linker;
use super::listing::Lister;
use super::loader::BinLoader;
use super::record::BinRecord;
use super::saver::IndexSaver;
use super::selection::{KEPT, Purge, PurgeLog, Selection};
use super::table::BinTable;
use crate::policy::BinId;
use crate::system::clock::Time;

pub struct Purger {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) linker: Arc<Linker>,
    pub(super) lister: Arc<Lister>,
    pub(super) loader: Arc<BinLoader>,
    pub(super) purge_log: Mutex<PurgeLog>,
}

impl Purger {
    /// Returns how many bins it removed or expired. A removed one's demand and pin go with it. Blocks.
    pub fn purge(&self, purge: &Purge) -> usize {
        self.purge_before(purge, None)
    }

    /// Spares what is known to have been fetched after `time`.
    fn purge_before(&self, purge: &Purge, time: Option<Time>) -> usize {
        let mut doomed = self.lister.select(&purge.selection);
        if let Some(time) = time {
            let is_later = |record: BinRecord| {
                time < record.head.provenance.received && record.head.age(Time::now()).is_some()
            };
            doomed.retain(|&(_, id)| !self.lister.record(id).is_some_and(is_later));
        }
        for &(_, id) in &doomed {
            let is_kept =
                |bin: &Arc<Bin>| (bin.kind().is_media() && bin.can_resume()) || self.bins.account(id).pinned;
            if let Some(bin) =
                purge.is_invalidation.then(|| self.loader.open_bin(id)).flatten().filter(is_kept)
            {
                self.bins.set_head(&bin, bin.head().expired());
                continue;
            }
            self.remove(id);
        }
        self.linker.empty_trash(&self.files.names.lock());
        doomed.len()
    }

    /// Purges many keys as they are spelled, with their variants and ranges, on this node alone. Blocks.
    pub fn purge_keys<'a>(&self, keys: impl Iterator<Item = &'a str>) -> usize {
        let keys: BTreeSet<&str> = keys.collect();
        let Some((first, last)) = keys.first().zip(keys.last()) else { return 0 };
        let shared = first.chars().zip(last.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect();
        let mut doomed = self.lister.select(&Selection::Prefix(shared));
        doomed.retain(|(key, _)| key.split('#').next().is_some_and(|file| keys.contains(file)));
        doomed.iter().for_each(|&(_, id)| self.remove(id));
        self.linker.empty_trash(&self.files.names.lock());
        doomed.len()
    }

    fn remove(&self, id: BinId) {
        let mut state = self.bins.state.lock();
        state.discard_bin(id);
        state.ledger.pin(id, false);
        state.ledger.forget_demand(id);
    }

    /// Blocks.
    pub fn set_clustered(&self, clustered: bool) {
        if std::mem::replace(&mut self.purge_log.lock().clustered, clustered) != clustered {
            or_warn(self.saver.index.lock().set_clustered(clustered));
        }
    }

    /// Logs a purge that is being done here. Returns whether there is a cluster to tell. Blocks.
    pub fn log_purge(&self, purge: &Purge) -> bool {
        let clustered = self.purge_log.lock().clustered;
        clustered && self.enter(purge)
    }

    /// Does another node's purge here. Returns false if it is known already. Blocks.
    pub fn repeat_purge(&self, purge: &Purge) -> bool {
        let too_old = Time::now().since(purge.at).is_some_and(|age| age > KEPT.1);
        if too_old || self.purge_log.lock().purges.iter().any(|known| known.id == purge.id) {
            return false;
        }
        self.purge_before(purge, Some(purge.at));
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
