//! Passing files from one bin to another, as a guest comes or a host goes.

use std::fs::{self, File};
use std::sync::Arc;

use super::bin::{Bin, Container};
use super::blob::Blob;
use super::format::{self, BlobLabel};
use super::guests::{Likeness, OrphanedBlobs};
use super::part::Part;
use super::room::NamesGuard;
use super::state::Discarded;
use super::{Store, StoreError};
use crate::policy::Layer;
use crate::system::clock::tick;

impl Store {
    /// Has `guest`, and its own guests, stand on `host`. Of its files, the host takes over those
    /// that it lacks and can use, and the rest are dropped. Returns false if either bin has gone or
    /// `host` is a guest. Blocks.
    pub fn link(&self, alias: &Arc<Bin>, canonical: &Arc<Bin>, likeness: Likeness) -> bool {
        let names = self.names.lock();
        self.empty_trash(&names);
        let followers: Vec<_> = self
            .aliases_of(alias)
            .into_iter()
            .filter_map(|bin| Some((bin.canonical()?.likeness, bin)))
            .collect();
        let mut state = self.state.lock();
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

    /// Ends a guest's stay.
    pub fn unlink(&self, alias: &Bin) {
        self.state.lock().unlink(alias.id);
    }

    /// Blocks.
    pub fn aliases_of(&self, canonical: &Bin) -> Vec<Arc<Bin>> {
        let aliases = self.state.lock().aliases.aliases_of(canonical.id).to_vec();
        aliases.into_iter().filter_map(|alias| self.open_bin(alias)).collect()
    }

    /// Makes the nearest of a dead host's guests the host of the others.
    pub(super) fn settle(
        &self,
        names: &NamesGuard,
        OrphanedBlobs { files, mut aliases, ncc }: OrphanedBlobs,
    ) {
        aliases.sort_by_key(|(_, link)| link.likeness);
        let mut successors =
            aliases.into_iter().filter_map(|(id, link)| Some((self.open_orphaned(id, link)?, link.likeness)));
        let Some((successor, likeness)) = successors.next() else { return self.delete(files) };
        let others: Vec<_> = successors.collect();
        self.state.lock().unlink(successor.id);
        self.pass_on(names, files, &successor, likeness);
        let mut state = self.state.lock();
        state.edit_accounts(successor.id, |ledger, account| ledger.want(account, Layer::Base, ncc, 1.0));
        let inherited = !successor.is_retired() && state.has_files(successor.id);
        // An heir in another encoding has its own original, of whose format nothing is known here.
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
        self.delete(files.into_iter().filter(|file| !is_taken(file)).collect());
    }

    /// Gives a file a new label and name. Its bytes stay as they are, for those who are reading them.
    fn take_over(&self, from: &Discarded, successor: &Bin) -> Result<(), StoreError> {
        let path = self.blob_path(from.id, from.part);
        let file = File::options().read(true).write(true).open(&path)?;
        let old = format::read(&file).map_err(std::io::Error::other)?;
        if from.part == Part::Org {
            let record = self.index.lock().record(from.id).ok().flatten();
            let segments = record.map(|record| record.notes.segments).filter(|segments| !segments.is_empty());
            segments
                .into_iter()
                .for_each(|segments| self.edit_notes(successor, |notes| notes.segments = segments));
        }
        let tail =
            format::finish(&file, old.len, old.sums, BlobLabel { record: successor.record(), ..old.label })?;
        let blob = Blob::found(file, &tail);
        blob.compared.get_or_init(|| ());
        let replaced = self.state.lock().take(successor.id, from.part);
        self.delete(Vec::from_iter(replaced));
        fs::rename(path, self.vacant_path(successor, from.part)?)?;
        self.install(successor, blob.into())
    }
}
