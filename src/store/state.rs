//! All that the store keeps in memory, under one lock that is never held across a system call.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::aliases::{Alias, Aliases};
use super::bin::{Bin, Canonical};
use super::blob::Blob;
use super::part::Part;
use super::record::Likeness;
use crate::config::Settings;
use crate::policy::{BinId, Holding, Layer, Ledger, PerLayer, Role};
use crate::system::clock::tick;

pub struct State {
    pub ledger: Ledger,
    pub aliases: Aliases,
    /// The bins in recent use, with their heads and files. The others cost only a ledger entry.
    pub open: HashMap<BinId, Arc<Bin>>,
    /// Accounts that the index lacks,
    pub changed: HashSet<BinId>,
    /// and bins that have come, gone or have a new record. These stay open until it has them.
    pub unrecorded: HashSet<BinId>,
    /// Bins whose content's hash the index lacks.
    pub fresh_contents: HashMap<u64, Vec<BinId>>,
    /// Files that have left the ledger. They are deleted, or passed on, before any new one is made.
    pub trash: Vec<Discarded>,
    pub orphans: Vec<OrphanedBlobs>,
    /// Room promised to work in the scratch folder.
    pub reserved: u64,
    pub min_free: Option<u64>,
    /// Bytes written to blobs, less `daily_writes` for each day that has passed.
    pub written: f64,
    /// The same since the start, with nothing taken off.
    pub taken_in: u64,
    pub daily_writes: u64,
    pub evict: PerLayer<u64>,
    pub outlines: Outlines,
    /// What has come or gone for peers to borrow, once somebody has asked for that.
    pub journal: Option<Vec<(BinId, Layer, bool)>>,
}

/// Prefixes and summaries, which the ledger counts as bins with an original.
#[derive(Clone, Copy, Default)]
pub struct Outlines {
    pub count: usize,
    pub bytes: u64,
}

pub struct Discarded {
    pub id: BinId,
    pub part: Part,
    /// Closing the last descriptor frees the blocks, which is slow, so that too is left to the
    /// thread that empties the trash.
    pub blob: Option<Arc<Blob>>,
}

impl Outlines {
    pub fn resize(&mut self, before: u64, after: u64) {
        self.count = self.count + usize::from(after > 0) - usize::from(before > 0);
        self.bytes = self.bytes + after - before;
    }
}

impl State {
    pub fn new(ledger: Ledger, outlines: Outlines) -> State {
        State {
            ledger,
            aliases: Aliases::default(),
            open: HashMap::default(),
            changed: HashSet::default(),
            unrecorded: HashSet::default(),
            fresh_contents: HashMap::default(),
            trash: Vec::new(),
            orphans: Vec::new(),
            reserved: 0,
            min_free: None,
            written: 0.0,
            taken_in: 0,
            daily_writes: 0,
            evict: PerLayer::default(),
            outlines,
            journal: None,
        }
    }

    pub fn configure(&mut self, settings: &Settings) {
        self.ledger.configure(settings.rules());
        self.daily_writes = settings.daily_writes.0;
        self.min_free = settings.min_free.map(|size| size.0);
    }

    pub fn note_written(&mut self, bytes: u64) {
        self.written += bytes as f64;
        self.taken_in += bytes;
    }

    pub fn has_files(&self, id: BinId) -> bool {
        Part::BOOKED_APART.iter().any(|part| self.ledger.top(part.account(id)).is_some())
    }

    pub fn is_resident(&self, id: BinId) -> bool {
        self.has_files(id) || self.aliases.of(id).is_some()
    }

    pub fn holding(&self, id: BinId, part: Part) -> Holding {
        self.ledger.account(part.account(id)).held[part.layer()]
    }

    pub fn parts(&self, id: BinId) -> impl Iterator<Item = Part> + use<> {
        Part::ALL.map(|part| self.holding(id, part).is_resident().then_some(part)).into_iter().flatten()
    }

    /// Applies `edit` to a bin's account, and to those of its prefixes and summary.
    pub fn edit_accounts(&mut self, id: BinId, edit: impl Fn(&mut Ledger, BinId)) {
        for account in Part::BOOKED_APART.map(|part| part.account(id)) {
            let is_resident = self.ledger.top(account).is_some();
            if is_resident || account == id {
                edit(&mut self.ledger, account);
            }
            self.changed.extend(is_resident.then_some(account));
        }
    }

    /// Books what a part now has on disk.
    pub fn hold(&mut self, id: BinId, part: Part, holding: Holding) {
        let (account, before, had_files) = (part.account(id), self.holding(id, part), self.has_files(id));
        if part.role() != Role::Body {
            self.outlines.resize(before.bytes, holding.bytes);
            if !before.is_resident() {
                self.ledger.set_role(account, part.role(), id);
            }
            self.ledger.pin(account, holding.is_resident() && self.ledger.account(id).pinned);
        }
        self.ledger.hold(account, part.layer(), holding);
        self.changed.insert(account);
        if self.has_files(id) != had_files {
            self.unrecorded.insert(id);
        }
        if let Some(journal) = self.journal.as_mut().filter(|_| before.is_resident() != holding.is_resident())
        {
            let urls = self.aliases.sharing(id, part).chain([id]);
            journal.extend(urls.map(|url| (part.account(url), part.layer(), holding.is_resident())));
        }
    }

    /// Takes a part off the books. Viewers who are reading it keep their descriptor.
    pub fn take(&mut self, id: BinId, part: Part) -> Option<Discarded> {
        let blob = self.open.get(&id).and_then(|bin| bin.replace(part, None));
        self.holding(id, part).is_resident().then(|| {
            self.hold(id, part, Holding::default());
            Discarded { id, part, blob }
        })
    }

    pub fn discard(&mut self, id: BinId, part: Part) {
        let discarded = self.take(id, part);
        self.trash.extend(discarded);
    }

    /// Other URLs that stand on the bin keep its files.
    pub fn discard_bin(&mut self, id: BinId) {
        // URLs with the same bytes share their canonical bin's pin, and each takes it along when they part.
        let canonical = self.aliases.of(id).map_or(id, |link| link.canonical);
        if self.ledger.account(canonical).pinned {
            let parting = if canonical == id { self.aliases.aliases_of(id).to_vec() } else { vec![id] };
            for alias in parting {
                if self.aliases.of(alias).is_some_and(|link| link.likeness == Likeness::Identical) {
                    self.ledger.pin(alias, true);
                }
            }
        }
        self.unlink(id);
        self.leave_orphans(id);
        for part in Part::ALL {
            self.discard(id, part);
        }
        if let Some(bin) = self.open.remove(&id) {
            bin.mark_retired();
        }
    }

    /// What an alias has from its canonical bin, as peers know it.
    pub fn shared_with(&self, alias: BinId) -> Vec<(BinId, Layer)> {
        let link = self.aliases.of(alias).filter(|_| !self.aliases.is_orphaned(alias));
        let parts = link
            .into_iter()
            .flat_map(|link| self.parts(link.canonical).filter(move |&part| link.likeness.shares(part)));
        parts.map(|part| (part.account(alias), part.layer())).collect()
    }

    fn tell_shared(&mut self, alias: BinId, present: bool) {
        let shared = self.shared_with(alias).into_iter().map(|(id, layer)| (id, layer, present));
        if let Some(journal) = &mut self.journal {
            journal.extend(shared);
        }
    }

    pub fn enter_link(&mut self, alias: BinId, link: Alias) {
        self.aliases.by_alias.insert(alias, link);
        self.aliases.by_canonical.entry(link.canonical).or_default().push(alias);
        self.aliases.bytes += link.len;
        self.ledger.merge(alias, link.canonical);
        self.tell_shared(alias, true);
    }

    pub fn link(&mut self, alias: &Bin, canonical: &Arc<Bin>, likeness: Likeness) {
        self.unlink(alias.id);
        let link = Alias {
            canonical: canonical.id,
            version: canonical.description.version,
            likeness,
            len: alias.len(),
        };
        self.enter_link(alias.id, link);
        alias.set_canonical(Some(Canonical { bin: canonical.clone(), likeness }));
        self.unrecorded.insert(alias.id);
        self.changed.insert(canonical.id);
        if let Some(&[oldest, ..]) =
            Some(self.aliases.aliases_of(canonical.id)).filter(|aliases| aliases.len() > MAX_ALIASES)
        {
            self.turn_out(oldest);
        }
    }

    pub fn unlink(&mut self, alias: BinId) {
        self.tell_shared(alias, false);
        let Some(link) = self.aliases.by_alias.remove(&alias) else { return };
        self.aliases.bytes -= link.len;
        let others = self
            .aliases
            .by_canonical
            .remove(&link.canonical)
            .into_iter()
            .flatten()
            .filter(|&other| other != alias);
        self.aliases
            .by_canonical
            .extend(Some((link.canonical, Vec::from_iter(others))).filter(|(_, others)| !others.is_empty()));
        self.ledger.unmerge(link.canonical, alias);
        self.open.get(&alias).inspect(|bin| bin.set_canonical(None));
        self.unrecorded.insert(alias);
    }

    /// An alias with no file of its own goes altogether.
    pub fn turn_out(&mut self, alias: BinId) {
        self.unlink(alias);
        if !self.has_files(alias) {
            self.discard_bin(alias);
        }
    }

    /// Sets the files of a canonical bin that must go aside for its aliases.
    pub fn leave_orphans(&mut self, canonical: BinId) {
        let aliases = self.aliases.aliases_of(canonical).to_vec();
        if aliases.is_empty() {
            return;
        }
        let files: Vec<Discarded> =
            Part::ALL.into_iter().filter_map(|part| self.take(canonical, part)).collect();
        if files.is_empty() {
            return aliases.into_iter().for_each(|alias| self.turn_out(alias));
        }
        self.aliases.by_canonical.remove(&canonical);
        let aliases =
            aliases.into_iter().filter_map(|alias| Some((alias, self.aliases.of(alias)?))).collect();
        self.orphans.push(OrphanedBlobs { files, aliases, ncc: self.ledger.ncc(canonical) });
    }

    /// Prefixes go only after their original, and a summary after all else of its bin.
    pub fn victim(&mut self, spared: &impl Fn(BinId) -> bool) -> Option<(BinId, Part)> {
        let (now, open) = (tick(), &self.open);
        let in_use = |account, layer| {
            // Only the ledger knows whose account it is, but two of these name no bin at all.
            [Part::from(layer), Part::Prefixes, Part::Summary].into_iter().any(|part| {
                let id = part.account(account);
                spared(id) || open.get(&id).is_some_and(|bin| bin.spares(part, now))
            })
        };
        let (account, layer) = self.ledger.victim(in_use)?;
        let part = Part::booked_as(self.ledger.account(account).role, layer);
        let id = part.account(account);
        let goes_first = |other: &Part| match part {
            Part::Prefixes => *other == Part::Org,
            _ => part == Part::Summary,
        };
        Some((id, self.parts(id).find(goes_first).unwrap_or(part)))
    }

    pub fn evict(&mut self, id: BinId, part: Part) {
        self.discard(id, part);
        self.evict[part.layer()] += u64::from(!Part::OUTLINE.contains(&part));
        if !self.is_resident(id) {
            self.discard_bin(id);
        }
    }
}

/// An alias costs memory but no capacity, so a canonical bin has only so many. The oldest makes way.
const MAX_ALIASES: usize = 256;

/// The files of a canonical bin that was purged or replaced, until one of its aliases takes them over.
pub struct OrphanedBlobs {
    pub files: Vec<Discarded>,
    pub aliases: Vec<(BinId, Alias)>,
    pub ncc: f32,
}
