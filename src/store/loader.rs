//! Opening a resident bin. Where the index and the blobs disagree, the blobs are right.

use std::sync::Arc;

use super::aliases::Alias;
use super::bin::{Bin, Canonical};
use super::blob::Blob;
use super::files::BlobFiles;
use super::part::Part;
use super::record::BinRecord;
use super::repairs::Repairs;
use super::saver::IndexSaver;
use super::table::{BinTable, Lookup};
use crate::policy::BinId;
use crate::system::run_blocking;

/// Whether format 1 passed another encoding's layers on to this bin, in a merge that may have been
/// false. A layer's pin tells for which version it was made, and only identical copies have a proof.
fn has_layers_of_unconfirmed_copy<'a>(bin: &Bin, mut blobs: impl Iterator<Item = &'a Blob>) -> bool {
    bin.head().provenance.identity.is_none()
        && bin.notes().proof.is_none()
        && blobs.any(|blob| {
            blob.rendition.is_some_and(|rendition| !rendition.tag.may_be_of(bin.description.version))
        })
}

pub struct BinLoader {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) repairs: Arc<Repairs>,
}

impl BinLoader {
    pub async fn get(self: &Arc<Self>, id: BinId) -> Option<Arc<Bin>> {
        match self.bins.lookup(id) {
            Lookup::Open(bin) => Some(bin),
            Lookup::Absent => None,
            Lookup::Closed => {
                let loader = self.clone();
                run_blocking(move || loader.open_bin(id)).await
            }
        }
    }

    /// Blocks.
    pub(super) fn open_bin(&self, id: BinId) -> Option<Arc<Bin>> {
        match self.bins.lookup(id) {
            Lookup::Open(bin) => Some(bin),
            Lookup::Closed if !self.bins.state.lock().aliases.is_orphaned(id) => self.load(id, true),
            _ => None,
        }
    }

    /// For a walk through many bins, which must not use up the file descriptors. Blocks.
    pub fn visit(&self, id: BinId) -> Option<Arc<Bin>> {
        if self.saver.is_crowded() {
            self.saver.close_idle();
        }
        self.open_bin(id)
    }

    /// Opens an alias whose canonical bin has gone, if it is still that canonical bin's. Blocks.
    pub(super) fn open_orphaned(&self, id: BinId, link: Alias) -> Option<Arc<Bin>> {
        let is_same = self.bins.state.lock().aliases.of(id) == Some(link);
        is_same.then(|| self.load(id, false))?
    }

    fn load(&self, id: BinId, with_canonical: bool) -> Option<Arc<Bin>> {
        let state = self.bins.state.lock();
        if let Some(open) = state.open.get(&id) {
            return Some(open.clone());
        }
        let (parts, link) = (state.parts(id), state.aliases.of(id));
        let is_canonical = |link: &Alias| with_canonical && state.aliases.of(link.canonical).is_none();
        let canonical_id = link.filter(is_canonical).map(|link| link.canonical);
        drop(state);

        let mut found: Vec<(Blob, BinRecord)> = Vec::new();
        for part in parts {
            match self.files.open_blob(id, part) {
                Ok(opened) => found.push(opened),
                Err(error) if error.is_passing() => return None,
                Err(error) => {
                    self.repairs.lost_blobs.inc();
                    tracing::warn!(%error, %id, %part, "dropped a blob");
                }
            }
        }
        let canonical = canonical_id.and_then(|canonical| self.open_bin(canonical));
        // A revalidation renews the head in the index only.
        let labelled = found.first().map(|(_, record)| record);
        let is_current = |indexed: &BinRecord| {
            labelled.is_none_or(|own| own.description.version == indexed.description.version)
        };
        let indexed = self.saver.index.lock().record(id).ok().flatten().filter(is_current);
        let is_indexed = indexed.is_some();
        let bin = indexed.or(labelled.cloned()).map(|record| Arc::new(Bin::new(id, record)));

        let mut state = self.bins.state.lock();
        if let Some(open) = state.open.get(&id) {
            return Some(open.clone());
        }
        let Some(bin) = bin.filter(|_| state.aliases.of(id) == link) else {
            state.discard_bin(id);
            return None;
        };
        let is_tainted = has_layers_of_unconfirmed_copy(&bin, found.iter().map(|(blob, _)| blob));
        for (blob, labelled) in
            found.into_iter().filter(|(blob, _)| !is_tainted || !blob.part.suits_any_encoding())
        {
            let (part, holding) = (blob.part, blob.holding());
            if labelled.description.version == bin.description.version
                && state.holding(id, part).is_resident()
            {
                if bin.notes().content.is_some() {
                    blob.compared.get_or_init(|| ());
                }
                bin.replace(part, Some(Arc::new(blob)));
                if state.holding(id, part) != holding {
                    state.hold(id, part, holding);
                }
            }
        }
        Part::ALL
            .into_iter()
            .filter(|&part| bin.own(part).is_none())
            .for_each(|part| state.discard(id, part));
        let tie = link.zip(canonical).filter(|(link, canonical)| {
            is_indexed && !canonical.is_retired() && canonical.description.version == link.version
        });
        match tie {
            Some((link, canonical)) => {
                bin.set_canonical(Some(Canonical { bin: canonical, likeness: link.likeness }))
            }
            None if with_canonical => state.unlink(id),
            None => {}
        }
        if !state.is_resident(id) {
            state.discard_bin(id);
            return None;
        }
        state.open.insert(id, bin.clone());
        state.unrecorded.extend((!is_indexed).then_some(id));
        let crowded = state.open.len() > self.saver.max_open;
        drop(state);
        if crowded {
            self.saver.close_idle();
        }
        Some(bin)
    }
}
