//! Passing files from one bin to another, when an alias is made or a canonical bin goes.

use std::fs::{self, File};
use std::sync::Arc;

use super::bin::Bin;
use super::blob::Blob;
use super::error::StoreError;
use super::files::{BlobFiles, NamesGuard};
use super::format::{self, BlobLabel};
use super::loader::BinLoader;
use super::part::Part;
use super::record::Likeness;
use super::rendition::Container;
use super::saver::IndexSaver;
use super::state::{Discarded, OrphanedBlobs};
use super::table::BinTable;
use crate::policy::Layer;
use crate::system::clock::tick;

pub struct Linker {
    pub(super) bins: Arc<BinTable>,
    pub(super) files: Arc<BlobFiles>,
    pub(super) saver: Arc<IndexSaver>,
    pub(super) loader: Arc<BinLoader>,
}

impl Linker {
    /// Points `alias`, and its own aliases, at `canonical`. Of its files, the canonical bin takes over those
    /// that it lacks and can use, and the rest are dropped. Returns false if either bin has gone or
    /// `canonical` is an alias. Blocks.
    pub fn link(&self, alias: &Arc<Bin>, canonical: &Arc<Bin>, likeness: Likeness) -> bool {
        let names = self.files.names.lock();
        self.empty_trash(&names);
        let followers: Vec<_> = self
            .aliases_of(alias)
            .into_iter()
            .filter_map(|bin| Some((bin.canonical()?.likeness, bin)))
            .collect();
        let mut state = self.bins.state.lock();
        let is_there = |bin: &Bin| !bin.is_retired() && state.is_resident(bin.id);
        if alias.id == canonical.id
            || !is_there(alias)
            || !is_there(canonical)
            || state.aliases.of(canonical.id).is_some()
        {
            return false;
        }
        if state.ledger.account(alias.id).pinned {
            // An operator who pinned a URL wants that URL's own bytes kept.
            if likeness != Likeness::Identical {
                return false;
            }
            state.edit_accounts(canonical.id, |ledger, account| ledger.pin(account, true));
            state.edit_accounts(alias.id, |ledger, account| ledger.pin(account, false));
        }
        if state.aliases.of(alias.id).is_none_or(|link| link.canonical != canonical.id) {
            state.link(alias, canonical, likeness);
        }
        for (own, follower) in followers.iter().filter(|(_, follower)| !follower.is_retired()) {
            state.link(follower, canonical, own.through(likeness));
        }
        // A layer stays if a viewer is part way through it, or if it is a segment's.
        let stays = |part: Part| {
            let rendition = alias.own(part).and_then(|blob| blob.rendition);
            rendition.is_some_and(|rendition| {
                rendition.container != Container::Mp4 || alias.is_held(part.layer(), tick())
            })
        };
        let files = Part::ALL
            .into_iter()
            .filter(|&part| !stays(part))
            .filter_map(|part| state.take(alias.id, part))
            .collect();
        drop(state);
        self.pass_on(&names, files, canonical, likeness);
        true
    }

    /// Blocks.
    pub fn aliases_of(&self, canonical: &Bin) -> Vec<Arc<Bin>> {
        let aliases = self.bins.state.lock().aliases.aliases_of(canonical.id).to_vec();
        aliases.into_iter().filter_map(|alias| self.loader.open_bin(alias)).collect()
    }

    pub(super) fn empty_trash(&self, names: &NamesGuard) {
        let orphans = std::mem::take(&mut self.bins.state.lock().orphans);
        let trash = std::mem::take(&mut self.bins.state.lock().trash);
        self.files.delete(trash);
        orphans.into_iter().for_each(|orphans| self.settle(names, orphans));
    }

    /// Gives the blobs of a purged or replaced bin to its most similar alias, which becomes canonical for the others.
    pub(super) fn settle(
        &self,
        names: &NamesGuard,
        OrphanedBlobs { files, mut aliases, ncc }: OrphanedBlobs,
    ) {
        aliases.sort_by_key(|(_, link)| link.likeness);
        let mut successors = aliases
            .into_iter()
            .filter_map(|(id, link)| Some((self.loader.open_orphaned(id, link)?, link.likeness)));
        let Some((successor, likeness)) = successors.next() else { return self.files.delete(files) };
        let others: Vec<_> = successors.collect();
        self.bins.state.lock().unlink(successor.id);
        self.pass_on(names, files, &successor, likeness);
        let mut state = self.bins.state.lock();
        state.edit_accounts(successor.id, |ledger, account| ledger.want(account, Layer::Base, ncc, 1.0));
        let inherited = !successor.is_retired() && state.has_files(successor.id);
        // A successor in another encoding has its own original, of whose format nothing is known here.
        let onward = if likeness == Likeness::Identical {
            likeness
        } else {
            Likeness::Equivalent { plays_alike: false }
        };
        for (other, own) in others.iter().filter(|(other, _)| !other.is_retired()) {
            if inherited {
                state.link(other, &successor, own.through(onward))
            } else {
                state.turn_out(other.id)
            }
        }
        if !inherited && !successor.is_retired() {
            state.discard_bin(successor.id);
        }
    }

    fn pass_on(&self, _: &NamesGuard, files: Vec<Discarded>, successor: &Bin, likeness: Likeness) {
        let is_taken = |file: &Discarded| {
            let is_wanted =
                likeness.shares(file.part) && successor.own(file.part).is_none_or(|own| !own.is_whole());
            is_wanted
                && self
                    .take_over(file, successor)
                    .inspect_err(|error| tracing::warn!(%error, "cannot pass a blob on"))
                    .is_ok()
        };
        self.files.delete(files.into_iter().filter(|file| !is_taken(file)).collect());
    }

    /// Gives a file a new label and name. Its bytes stay as they are, for those who are reading them.
    fn take_over(&self, from: &Discarded, successor: &Bin) -> Result<(), StoreError> {
        let path = self.files.blob_path(from.id, from.part);
        let file = File::options().read(true).write(true).open(&path)?;
        let old = format::read(&file).map_err(std::io::Error::other)?;
        if from.part == Part::Org {
            let record = self.saver.index.lock().record(from.id).ok().flatten();
            let segments = record.map(|record| record.notes.segments).filter(|segments| !segments.is_empty());
            segments
                .into_iter()
                .for_each(|segments| self.bins.edit_notes(successor, |notes| notes.segments = segments));
        }
        let tail =
            format::finish(&file, old.len, old.sums, BlobLabel { record: successor.record(), ..old.label })?;
        let blob = Blob::found(file, &tail);
        blob.compared.get_or_init(|| ());
        let replaced = self.bins.state.lock().take(successor.id, from.part);
        self.files.delete(Vec::from_iter(replaced));
        fs::rename(path, self.files.vacant_path(successor, from.part)?)?;
        self.files.install(successor, blob.into())
    }
}
