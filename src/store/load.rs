//! Opening a resident bin. Where the index and the blobs disagree, the blobs are right.

use std::fs::File;
use std::sync::Arc;

use super::bin::{Bin, BinRecord, Canonical};
use super::blob::Blob;
use super::format::{self, TailError};
use super::guests::Alias;
use super::part::Part;
use super::{Lookup, Store};
use crate::policy::BinId;

impl TailError {
    /// Whether the box is short of descriptors or memory, which is no reason to give a blob up.
    pub(super) fn is_passing(&self) -> bool {
        matches!(self, TailError::Io(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)))
    }
}

/// Whether format 1 passed another encoding's layers on to this bin, in a merge that may have been
/// false. A layer's pin tells for which version it was made, and only identical copies have a proof.
fn has_layers_of_unconfirmed_copy<'a>(bin: &Bin, mut blobs: impl Iterator<Item = &'a Blob>) -> bool {
    bin.head().provenance.identity.is_none()
        && bin.notes().proof.is_none()
        && blobs.any(|blob| {
            blob.rendition.is_some_and(|rendition| !rendition.tag.may_be_of(bin.description.version))
        })
}

impl Store {
    /// Blocks.
    pub(super) fn open_bin(&self, id: BinId) -> Option<Arc<Bin>> {
        match self.lookup(id) {
            Lookup::Open(bin) => Some(bin),
            Lookup::Closed if !self.state.lock().aliases.is_orphaned(id) => self.load(id, true),
            _ => None,
        }
    }

    /// Opens a guest whose host has gone, if it is still that host's. Blocks.
    pub(super) fn open_orphaned(&self, id: BinId, link: Alias) -> Option<Arc<Bin>> {
        let is_same = self.state.lock().aliases.of(id) == Some(link);
        is_same.then(|| self.load(id, false))?
    }

    fn load(&self, id: BinId, with_canonical: bool) -> Option<Arc<Bin>> {
        let state = self.state.lock();
        if let Some(open) = state.open.get(&id) {
            return Some(open.clone());
        }
        let (parts, link) = (state.parts(id), state.aliases.of(id));
        let is_canonical = |link: &Alias| with_canonical && state.aliases.of(link.canonical).is_none();
        let canonical_id = link.filter(is_canonical).map(|link| link.canonical);
        drop(state);

        let mut found: Vec<(Blob, BinRecord)> = Vec::new();
        for part in parts {
            match self.open_blob(id, part) {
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
        let indexed = self.index.lock().record(id).ok().flatten().filter(is_current);
        let is_indexed = indexed.is_some();
        let bin = indexed.or(labelled.cloned()).map(|record| Arc::new(Bin::new(id, record)));

        let mut state = self.state.lock();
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
        let crowded = state.open.len() > self.max_open;
        drop(state);
        if crowded {
            self.close_idle();
        }
        Some(bin)
    }

    /// Blocks.
    pub(super) fn open_blob(&self, id: BinId, part: Part) -> Result<(Blob, BinRecord), TailError> {
        let path = self.blob_path(id, part);
        // A disk that has gone read-only can still serve.
        let file = File::options().read(true).write(true).open(&path).or_else(|_| File::open(&path))?;
        let tail = format::read(&file)?;
        if tail.label.part != part {
            return Err(TailError::Damaged);
        }
        Ok((Blob::found(file, &tail), tail.label.record))
    }
}
