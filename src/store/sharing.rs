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
    pub fn link(&self, guest: &Arc<Bin>, host: &Arc<Bin>, likeness: Likeness) -> bool {
        let names = self.names.lock();
        self.empty_trash(&names);
        let followers: Vec<_> =
            self.guests_of(guest).into_iter().filter_map(|bin| Some((bin.host()?.likeness, bin))).collect();
        let mut state = self.state.lock();
        let is_there = |bin: &Bin| !bin.is_retired() && state.is_resident(bin.id);
        if guest.id == host.id || !is_there(guest) || !is_there(host) || state.twins.of(host.id).is_some() {
            return false;
        }
        if state.ledger.account(guest.id).pinned {
            // An operator who pinned a URL wants that URL's own bytes kept.
            if likeness != Likeness::Identical {
                return false;
            }
            state.edit_accounts(host.id, |ledger, account| ledger.pin(account, true));
            state.edit_accounts(guest.id, |ledger, account| ledger.pin(account, false));
        }
        if state.twins.of(guest.id).is_none_or(|twin| twin.host != host.id) {
            state.link(guest, host, likeness);
        }
        for (own, follower) in followers.iter().filter(|(_, follower)| !follower.is_retired()) {
            state.link(follower, host, own.through(likeness));
        }
        // A layer stays if a viewer is part way through it, or if it is a segment's.
        let stays = |part: Part| {
            let making = guest.own(part).and_then(|blob| blob.making);
            making.is_some_and(|making| making.form != Container::Mp4 || guest.is_held(part.layer(), tick()))
        };
        let files = Part::ALL
            .into_iter()
            .filter(|&part| !stays(part))
            .filter_map(|part| state.take(guest.id, part))
            .collect();
        drop(state);
        self.pass_on(&names, files, host, likeness);
        true
    }

    /// Ends a guest's stay.
    pub fn unlink(&self, guest: &Bin) {
        self.state.lock().unlink(guest.id);
    }

    /// Blocks.
    pub fn guests_of(&self, host: &Bin) -> Vec<Arc<Bin>> {
        let guests = self.state.lock().twins.guests_of(host.id).to_vec();
        guests.into_iter().filter_map(|guest| self.open_bin(guest)).collect()
    }

    /// Makes the nearest of a dead host's guests the host of the others.
    pub(super) fn settle(&self, names: &NamesGuard, OrphanedBlobs { files, mut guests, ncc }: OrphanedBlobs) {
        guests.sort_by_key(|(_, twin)| twin.likeness);
        let mut heirs =
            guests.into_iter().filter_map(|(id, twin)| Some((self.open_bereft(id, twin)?, twin.likeness)));
        let Some((heir, likeness)) = heirs.next() else { return self.delete(files) };
        let others: Vec<_> = heirs.collect();
        self.state.lock().unlink(heir.id);
        self.pass_on(names, files, &heir, likeness);
        let mut state = self.state.lock();
        state.edit_accounts(heir.id, |ledger, account| ledger.want(account, Layer::Base, ncc, 1.0));
        let inherited = !heir.is_retired() && state.has_files(heir.id);
        // An heir in another encoding has its own original, of whose format nothing is known here.
        let onward = if likeness == Likeness::Identical {
            likeness
        } else {
            Likeness::Equivalent { plays_alike: false }
        };
        for (other, own) in others.iter().filter(|(other, _)| !other.is_retired()) {
            if inherited { state.link(other, &heir, own.through(onward)) } else { state.turn_out(other.id) }
        }
        if !inherited && !heir.is_retired() {
            state.discard_bin(heir.id);
        }
    }

    fn pass_on(&self, _: &NamesGuard, files: Vec<Discarded>, heir: &Bin, likeness: Likeness) {
        let is_taken = |file: &Discarded| {
            let is_wanted =
                likeness.shares(file.part) && heir.own(file.part).is_none_or(|own| !own.is_whole());
            is_wanted
                && self
                    .take_over(file, heir)
                    .inspect_err(|error| tracing::warn!(%error, "cannot pass a blob on"))
                    .is_ok()
        };
        self.delete(files.into_iter().filter(|file| !is_taken(file)).collect());
    }

    /// Gives a file a new label and name. Its bytes stay as they are, for those who are reading them.
    fn take_over(&self, from: &Discarded, heir: &Bin) -> Result<(), StoreError> {
        let path = self.blob_path(from.id, from.part);
        let file = File::options().read(true).write(true).open(&path)?;
        let old = format::read(&file).map_err(std::io::Error::other)?;
        if from.part == Part::Org {
            let record = self.index.lock().record(from.id).ok().flatten();
            let segments = record.map(|record| record.notes.segments).filter(|segments| !segments.is_empty());
            segments
                .into_iter()
                .for_each(|segments| self.edit_notes(heir, |notes| notes.segments = segments));
        }
        let tail =
            format::finish(&file, old.len, old.sums, BlobLabel { record: heir.record(), ..old.label })?;
        let blob = Blob::found(file, &tail);
        blob.compared.get_or_init(|| ());
        let replaced = self.state.lock().take(heir.id, from.part);
        self.delete(Vec::from_iter(replaced));
        fs::rename(path, self.vacant_path(heir, from.part)?)?;
        self.install(heir, blob.into())
    }
}
