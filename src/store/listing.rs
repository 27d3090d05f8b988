//! Finding bins by key, to show or purge them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Store;
use super::bin::{BinRecord, Notes};
use super::guests::Likeness;
use super::part::Part;
use super::upkeep::or_warn;
use crate::http::{Head, Kind};
use crate::policy::{BinId, Layer};
use crate::system::clock::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Selection {
    /// With all its variants and parts.
    Key(String),
    Prefix(String),
}

impl Selection {
    pub(super) fn prefix(&self) -> &str {
        let (Selection::Key(text) | Selection::Prefix(text)) = self;
        text
    }

    pub(super) fn takes(&self, key: &str) -> bool {
        key.strip_prefix(self.prefix()).is_some_and(|rest| {
            matches!(self, Selection::Prefix(_)) || rest.is_empty() || rest.starts_with('#')
        })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub url: String,
    /// Of the original, resident or not.
    pub length: u64,
    /// Bytes on disk of each resident layer.
    pub layers: BTreeMap<Layer, u64>,
    /// Whether all of the original is resident.
    pub complete: bool,
    /// Bytes on disk of the scenes' starts, and of the summary with its key frames.
    pub prefix_bytes: u64,
    pub summary_bytes: u64,
    /// The URL whose files these layers are, and whether it has the very same bytes.
    pub merged_with: Option<String>,
    pub identical: bool,
    pub ncc: f32,
    pub pinned: bool,
    /// Why layers are missing.
    pub note: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Usage {
    pub bins: usize,
    pub capacity_bytes: u64,
    /// Layers, and room reserved for work in progress.
    pub used_bytes: u64,
    pub layer_bytes: BTreeMap<Layer, u64>,
    pub layers_shed: BTreeMap<Layer, u64>,
    /// All that has been stored since the start.
    pub taken_in_bytes: u64,
    /// Of prefixes and summaries.
    pub outline_bytes: u64,
    /// URLs that stand on another's files, and the lengths of their originals.
    pub merged_urls: usize,
    pub merged_bytes: u64,
}

impl Store {
    pub fn usage(&self) -> Usage {
        let state = self.state.lock();
        Usage {
            bins: state.ledger.resident_bins() - state.outlines.count,
            capacity_bytes: state.ledger.capacity(),
            used_bytes: state.ledger.used() + state.reserved,
            layer_bytes: Layer::BEST_FIRST
                .map(|layer| {
                    (
                        layer,
                        state.ledger.used_by(layer)
                            - if layer == Layer::Org { state.outlines.bytes } else { 0 },
                    )
                })
                .into(),
            taken_in_bytes: state.taken_in,
            outline_bytes: state.outlines.bytes,
            merged_urls: state.aliases.aliases().len(),
            merged_bytes: state.aliases.bytes,
            layers_shed: Layer::BEST_FIRST.map(|layer| (layer, state.evict[layer])).into(),
        }
    }

    /// The most wanted of the videos and playlists that are in use, each with its NCC.
    pub fn top_titles(&self, count: usize) -> Vec<(String, f32)> {
        let state = self.state.lock();
        let titles = state.open.values().filter(|bin| bin.kind() == Kind::Video || bin.kind().is_playlist());
        let mut titles: Vec<_> = titles.map(|bin| (bin.clone(), state.ledger.ncc(bin.id))).collect();
        drop(state);
        titles.retain(|(bin, ncc)| *ncc > 0.0 && !bin.notes().in_playlist);
        titles.sort_by(|a, b| b.1.total_cmp(&a.1));
        titles.iter().take(count).map(|(bin, ncc)| (bin.path().to_owned(), *ncc)).collect()
    }

    /// In order of key. Blocks.
    fn select(&self, selection: &Selection) -> BTreeSet<(String, BinId)> {
        // Held throughout, so that no bin is saved and closed between the two looks.
        let index = self.index.lock();
        let mut found = BTreeSet::from_iter(or_warn(index.keys(selection.prefix())));
        let state = self.state.lock();
        found.retain(|(key, id)| selection.takes(key) && state.is_resident(*id));
        let open = state.open.values().filter(|bin| selection.takes(&bin.description.key));
        found.extend(open.map(|bin| (bin.description.key.clone(), bin.id)));
        found
    }

    /// Blocks.
    pub fn list(&self, selection: &Selection) -> Vec<Listing> {
        self.select(selection).into_iter().filter_map(|(_, id)| self.listing(id)).collect()
    }

    /// The same with each bin's id, kind and head. Blocks.
    pub fn inspect(&self, selection: &Selection) -> Vec<(BinId, Listing, Kind, Arc<Head>)> {
        let inspect = |(_, id)| {
            let BinRecord { description, head, .. } = self.record(id)?;
            Some((id, self.listing(id)?, description.kind, head))
        };
        self.select(selection).into_iter().filter_map(inspect).collect()
    }

    fn record(&self, id: BinId) -> Option<BinRecord> {
        let open = self.state.lock().open.get(&id).cloned();
        open.map(|bin| bin.record()).or_else(|| or_warn(self.index.lock().record(id)))
    }

    fn listing(&self, id: BinId) -> Option<Listing> {
        let (account, state) =
            (self.account(id), Some(self.state.lock()).filter(|state| state.is_resident(id))?);
        let link = state.aliases.of(id);
        let ncc = state.ledger.ncc(link.map_or(id, |link| link.canonical));
        let [prefix_bytes, summary_bytes] = Part::OUTLINE.map(|part| state.holding(id, part).bytes);
        drop(state);
        let BinRecord { description, notes, .. } = self.record(id)?;
        let resident = Layer::BEST_FIRST.into_iter().filter(|&layer| account.held[layer].is_resident());
        Some(Listing {
            url: description.key,
            length: description.len,
            layers: resident.map(|layer| (layer, account.held[layer].bytes)).collect(),
            complete: account.held[Layer::Org].is_whole(),
            prefix_bytes,
            summary_bytes,
            merged_with: link
                .and_then(|link| self.record(link.canonical))
                .map(|canonical| canonical.description.key),
            identical: link.is_some_and(|link| link.likeness == Likeness::Identical),
            ncc,
            pinned: account.pinned,
            note: explain(&notes),
        })
    }

    /// Returns how many bins it removed. Their demand and pins go with them. Blocks.
    pub fn purge(&self, selection: &Selection) -> usize {
        self.purge_before(selection, None)
    }

    /// Spares what is known to have been fetched after `time`.
    pub(super) fn purge_before(&self, selection: &Selection, time: Option<Time>) -> usize {
        let mut doomed = self.select(selection);
        if let Some(time) = time {
            let is_later = |record: BinRecord| {
                time < record.head.provenance.received && record.head.age(Time::now()).is_some()
            };
            doomed.retain(|&(_, id)| !self.record(id).is_some_and(is_later));
        }
        for &(_, id) in &doomed {
            let mut state = self.state.lock();
            state.discard_bin(id);
            state.ledger.pin(id, false);
            state.ledger.forget_demand(id);
        }
        self.empty_trash(&self.names.lock());
        doomed.len()
    }
}

fn explain(notes: &Notes) -> Option<String> {
    let reasons: Vec<String> = match (notes.left_out.get(&Layer::Mid), notes.left_out.get(&Layer::Base)) {
        (Some(mid), Some(base)) if mid == base => vec![format!("no layers: {mid}")],
        _ => notes.left_out.iter().rev().map(|(layer, reason)| format!("no {layer}: {reason}")).collect(),
    };
    let failure = notes.last_failure.iter().map(|cause| match notes.failures {
        0 => format!("no layers yet: {cause}"),
        tries => format!("making layers failed (try {tries}): {cause}"),
    });
    Some(reasons.into_iter().chain(failure).collect::<Vec<_>>().join("; ")).filter(|text| !text.is_empty())
}
