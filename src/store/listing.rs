//! Finding bins by key, and describing them for the operator.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::index::or_warn;
use super::part::Part;
use super::record::{BinRecord, Likeness, Notes};
use super::saver::IndexSaver;
use super::selection::Selection;
use super::table::BinTable;
use crate::http::{Head, Kind};
use crate::policy::{BinId, Layer};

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
    /// Whether a playlist has named it, which may no longer be stored.
    #[serde(default)]
    pub in_playlist: bool,
    /// Why layers are missing.
    pub note: Option<String>,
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

pub struct Lister {
    pub(super) bins: Arc<BinTable>,
    pub(super) saver: Arc<IndexSaver>,
}

impl Lister {
    /// In order of key. Blocks.
    pub fn select(&self, selection: &Selection) -> BTreeSet<(String, BinId)> {
        // Held throughout, so that no bin is saved and closed between the two looks.
        let index = self.saver.index.lock();
        let mut found = BTreeSet::from_iter(or_warn(index.keys(selection.prefix())));
        let state = self.bins.state.lock();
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

    /// The keys of the playlists that the index has. It is read in parts, so that viewers get it in between. Blocks.
    pub fn playlist_keys(&self) -> Vec<String> {
        let ids = (0..=u8::MAX).flat_map(|first| or_warn(self.saver.index.lock().playlists(first)));
        ids.filter_map(|id| Some(self.record(id)?.description.key)).collect()
    }

    pub fn record(&self, id: BinId) -> Option<BinRecord> {
        let open = self.bins.state.lock().open.get(&id).cloned();
        open.map(|bin| bin.record()).or_else(|| or_warn(self.saver.index.lock().record(id)))
    }

    fn listing(&self, id: BinId) -> Option<Listing> {
        let (account, state) =
            (self.bins.account(id), Some(self.bins.state.lock()).filter(|state| state.is_resident(id))?);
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
            in_playlist: notes.in_playlist,
            note: explain(&notes),
        })
    }
}
