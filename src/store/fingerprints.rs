//! Finding bins that may hold the same video in another encoding.

use std::sync::Arc;

use super::bin::Bin;
use super::index::or_warn;
use super::loader::BinLoader;
use super::saver::IndexSaver;
use crate::analysis::fingerprint::Fingerprint;

/// A whole video, with the fingerprint of its original.
#[derive(Clone)]
pub struct Fingerprinted {
    pub bin: Arc<Bin>,
    pub print: Fingerprint,
}

pub struct FingerprintIndex {
    pub(super) saver: Arc<IndexSaver>,
    pub(super) loader: Arc<BinLoader>,
}

impl FingerprintIndex {
    /// Keeps a fingerprint for as long as its bin, and returns those that are like it, likeliest
    /// first. Of two that come together, the second finds the first. Blocks.
    pub fn file_print(&self, Fingerprinted { bin, print }: &Fingerprinted) -> Vec<Fingerprinted> {
        // The index must know the bin, and who is an alias.
        self.saver.save();
        let mut index = self.saver.index.lock();
        or_warn(index.keep_print(bin.id, bin.description.version, print));
        let neighbours = or_warn(index.neighbours(bin.id, print));
        drop(index);
        let current = neighbours.into_iter().filter_map(|found| {
            let bin =
                self.loader.open_bin(found.id).filter(|bin| bin.description.version == found.version)?;
            Some(Fingerprinted { bin, print: found.print })
        });
        current.collect()
    }
}
