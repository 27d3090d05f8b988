//! One node's knowledge of which URLs are the same video.
//!
//! A copy is recognised only once it has been fetched whole, and only while the video is resident.

use foldhash::HashMap;

use super::cache::SimCache;
use super::workload::Title;
use crate::policy::BinId;

#[derive(Default)]
pub struct Copies {
    /// For each video: the bin that holds it, and the URLs that lead there.
    kept: HashMap<Title, (BinId, Vec<Title>)>,
}

impl Copies {
    /// The bin that `url`, which is a copy of `video` or that itself, leads to.
    pub fn bin_of(&mut self, cache: &SimCache, video: Title, url: Title) -> BinId {
        match self.resident(cache, video) {
            Some((bin, urls)) if urls.contains(&url) => *bin,
            _ => url.id(),
        }
    }

    /// Notes that all of `url` is stored. Returns the bin that it leads to from now on.
    pub fn recognise(&mut self, cache: &mut SimCache, video: Title, url: Title) -> BinId {
        let Some((bin, urls)) = self.resident(cache, video) else {
            self.kept.insert(video, (url.id(), vec![url]));
            return url.id();
        };
        if !urls.contains(&url) {
            urls.push(url);
            cache.ledger.merge(url.id(), *bin);
            cache.discard(url.id());
        }
        *bin
    }

    /// The origin has put another video at `url`.
    pub fn replace(&mut self, cache: &mut SimCache, video: Title, url: Title) {
        if let Some((bin, urls)) = self.resident(cache, video) {
            urls.retain(|&other| other != url);
            cache.ledger.unmerge(*bin, url.id());
            if !urls.is_empty() && *bin == url.id() {
                return;
            }
        }
        cache.discard(url.id());
    }

    fn resident(&mut self, cache: &SimCache, video: Title) -> Option<&mut (BinId, Vec<Title>)> {
        if cache.ledger.top(self.kept.get(&video)?.0).is_none() {
            self.kept.remove(&video);
        }
        self.kept.get_mut(&video)
    }
}
