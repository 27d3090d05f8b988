//! Finding that a whole original is stored already, under another URL.

use std::sync::Arc;

use parking_lot::Mutex;

use super::bin::Bin;
use super::checker::BlobChecker;
use super::index::or_warn;
use super::linker::Linker;
use super::loader::BinLoader;
use super::part::Part;
use super::record::Likeness;
use super::saver::IndexSaver;
use super::table::BinTable;

/// A smaller file takes no more room than the record of an alias.
const SMALLEST: u64 = 4096;
/// The most bins with one quick hash that are looked at. An origin can make these collide.
const MAX_CANDIDATES: usize = 8;

pub struct IdenticalFinder {
    pub(super) bins: Arc<BinTable>,
    pub(super) checker: Arc<BlobChecker>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) loader: Arc<BinLoader>,
    pub(super) linker: Arc<Linker>,
    /// Whole files are hashed by one thread at a time.
    pub(super) proving: Mutex<()>,
}

impl IdenticalFinder {
    /// Whether [`Store::share_if_identical`] has anything to do.
    pub fn awaits_comparison(&self, bin: &Bin) -> bool {
        bin.len() > SMALLEST
            && bin.own(Part::Org).is_some_and(|blob| blob.is_whole() && blob.compared.get().is_none())
    }

    /// Makes `bin` the alias of one with the same bytes, if there is any. Blocks, also while
    /// another thread is doing this for the same bin.
    pub fn share_if_identical(&self, bin: &Arc<Bin>) {
        if let Some(blob) = bin.own(Part::Org).filter(|_| self.awaits_comparison(bin)) {
            blob.compared
                .get_or_init(|| _ = blob.hash_of_sums().map(|content| self.find_canonical(bin, content)));
        }
    }

    fn find_canonical(&self, bin: &Arc<Bin>, content: u64) {
        let candidates = match bin.canonical() {
            Some(canonical) if canonical.likeness == Likeness::Identical => vec![canonical.bin.id],
            Some(_) => return,
            None => {
                // Held throughout, so that of two copies that end together, one sees the other.
                let index = self.saver.index.lock();
                let mut found = or_warn(index.with_content(content, MAX_CANDIDATES));
                self.bins.edit_notes(bin, |notes| notes.content = Some(content));
                let mut state = self.bins.state.lock();
                let fresh = state.fresh_contents.entry(content).or_default();
                found.extend(fresh.iter().take(MAX_CANDIDATES));
                fresh.push(bin.id);
                found
            }
        };
        let others =
            candidates.into_iter().filter(|&id| id != bin.id).filter_map(|id| self.loader.open_bin(id));
        let canonicals = others.map(|other| {
            match other.canonical().filter(|canonical| canonical.likeness == Likeness::Identical) {
                Some(canonical) => canonical.bin.clone(),
                None => other,
            }
        });
        for other in canonicals
            .filter(|other| other.id != bin.id && other.len() == bin.len() && other.canonical().is_none())
        {
            let is_proven = self.proof(&other).is_some_and(|proof| self.proof_afresh(bin) == Some(proof));
            if is_proven && self.linker.link(bin, &other, Likeness::Identical) {
                return tracing::debug!(path = bin.path(), same_as = other.path(), "shared a blob");
            }
        }
    }

    /// It is kept, so that a canonical bin whose original has been evicted can be given an alias's.
    fn proof(&self, bin: &Bin) -> Option<String> {
        let known = bin.notes().proof.clone();
        known.or_else(|| self.proof_afresh(bin))
    }

    fn proof_afresh(&self, bin: &Bin) -> Option<String> {
        let (_turn, mut hasher) = (self.proving.lock(), blake3::Hasher::new());
        let blob = bin.own(Part::Org).filter(|blob| blob.is_whole())?;
        for slice in 0..blob.slice_count() {
            hasher.update(&self.checker.check(bin, &blob, slice)?);
        }
        let proof = hasher.finalize().to_string();
        self.bins.edit_notes(bin, |notes| notes.proof = Some(proof.clone()));
        Some(proof)
    }
}
