//! The stored titles, as the operator lists and purges them. Everything here blocks.

use std::fmt;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::title::{Rendition, Title, TitleReader};
use crate::config::ByteCount;
use crate::http::Kind;
use crate::http::playlist::Medium;
use crate::policy::{BinId, Layer};
use crate::request::split_query;
use crate::store::{Listing, Selection};

#[derive(Serialize, Deserialize)]
pub struct Catalogue {
    pub bins: Vec<CataloguedBin>,
    pub titles: Vec<Title>,
}

#[derive(Serialize, Deserialize)]
pub struct CataloguedBin {
    #[serde(flatten)]
    pub listing: Listing,
    /// The URLs of the selected titles that it is a part of. HLS and DASH may share their segments.
    pub titles: Vec<String>,
}

/// The key of the file of which a bin is a range.
fn file_key(key: &str) -> &str {
    key.split('#').next().unwrap_or(key)
}

impl TitleReader<'_> {
    pub fn catalogue(&self, selection: &Selection) -> Catalogue {
        let bins = self.store.lister.inspect(selection);
        let playlists = bins.iter().filter(|(_, _, kind, _)| kind.is_playlist());
        let mut titles: Vec<Title> =
            playlists.filter_map(|(_, listing, kind, _)| self.title(&listing.url, *kind)).collect();
        titles.dedup_by(|a, b| a.url == b.url);
        // A media playlist is a title only if no master playlist names it.
        let owned = owners(&titles);
        let is_root: Vec<bool> = titles.iter().map(|title| owned[title.url.as_str()].len() == 1).collect();
        let mut titles: Vec<Title> =
            titles.into_iter().zip(is_root).filter_map(|(title, is_root)| is_root.then_some(title)).collect();

        let owned = owners(&titles);
        let files = bins.iter().filter(|(id, listing, kind, _)| {
            (*kind == Kind::Video || (kind.may_be_video() && listing.layers.len() > 1))
                && !owned.contains_key(file_key(&listing.url))
                && !listing.in_playlist
                && *id == BinId::of(&listing.url)
        });
        let files: Vec<Title> =
            files.filter_map(|(_, listing, kind, _)| self.title(&listing.url, *kind)).collect();
        titles.extend(files);
        titles.sort_by(|a, b| a.url.cmp(&b.url));
        titles.dedup_by(|a, b| a.url == b.url);

        let owned = owners(&titles);
        let bins = bins.into_iter().map(|(_, listing, ..)| {
            let owners = owned.get(file_key(&listing.url)).into_iter().flatten();
            CataloguedBin { titles: owners.map(|url| (*url).to_owned()).collect(), listing }
        });
        Catalogue { bins: bins.collect(), titles }
    }

    /// The keys that the playlist at `key` may share with other pinned titles, which lie in or below its folder.
    pub fn pinned_by_others(&self, key: &str) -> HashSet<String> {
        let folder = split_query(key).0.rsplit_once('/').map_or("", |(folder, _)| folder);
        let Catalogue { titles, .. } = self.catalogue(&Selection::Prefix(format!("{folder}/")));
        let others =
            titles.into_iter().filter(|title| title.pinned && title.kind.is_playlist() && title.url != key);
        // The playlist may be one rendition of such a title, and is then meant all the same.
        others.filter(|title| !title.keys.contains(key)).flat_map(|title| title.keys).collect()
    }

    /// If `selection` is a playlist's key, purges all else of its title here. Returns how many bins that was.
    pub fn purge_parts(&self, selection: &Selection) -> usize {
        let Selection::Key(_) = selection else { return 0 };
        let roots = self.store.lister.inspect(selection);
        let titles: Vec<Title> =
            roots.iter().filter_map(|(_, listing, kind, _)| self.title(&listing.url, *kind)).collect();
        let parts = titles.iter().flat_map(|title| title.keys.iter().filter(|key| **key != title.url));
        self.store.purger.purge_keys(parts.map(String::as_str))
    }
}

/// The URLs of the titles that name each key.
fn owners(titles: &[Title]) -> HashMap<&str, Vec<&str>> {
    let mut owners = HashMap::<_, Vec<_>>::default();
    for title in titles {
        title.keys.iter().for_each(|key| owners.entry(key.as_str()).or_default().push(title.url.as_str()));
    }
    owners
}

impl fmt::Display for Rendition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = &self.label;
        let medium = match label.medium {
            Medium::Video => "video",
            Medium::Audio => "audio",
            Medium::Subtitles => "subtitles",
            Medium::Other => "other",
        };
        let facts = [
            Some(medium.to_owned()),
            (self.layer != Layer::Org).then(|| format!("made as {}", self.layer)),
            label.height.map(|height| format!("{height}p")),
            label.bandwidth.map(|bits| format!("{} kbit/s", bits / 1000)),
            label.language.clone(),
            label.codecs.clone(),
            self.encrypted.then(|| "encrypted".to_owned()),
            (self.period > 0).then(|| format!("period {}", self.period + 1)),
        ];
        let percent = if self.whole { 100 } else { ((self.resident * 100.0) as u32).min(99) };
        let facts = facts.into_iter().flatten().collect::<Vec<_>>().join(", ");
        write!(f, "{percent:>3}% {:>9}  {facts}", ByteCount(self.bytes).to_string())
    }
}

impl Title {
    pub fn summary(&self) -> String {
        let state = match (self.live, self.whole_set) {
            (true, _) => "live",
            (_, true) => "whole",
            (_, false) => "in part",
        };
        let pinned = if self.pinned { ", pinned" } else { "" };
        format!("{}: {state}, {}, NCC {:.1}{pinned}", self.url, ByteCount(self.bytes), self.ncc)
    }
}

impl fmt::Display for Title {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        self.renditions.iter().try_for_each(|rendition| write!(f, "\n  {rendition}"))
    }
}
