//! Telling peers what this node holds, and what has been purged.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::directory::Directory;
use super::wire::{PeerMessage, WireFrame};
use crate::config::Settings;
use crate::policy::digest::{CountingFilter, GATHER, Update};
use crate::store::{Purge, Store};
use crate::system::clock::Time;
use crate::system::run_blocking;

/// Also starts the store's journal afresh, so that it has all changes since.
pub fn filter_of(store: &Store, settings: &Settings) -> CountingFilter {
    let mut filter = CountingFilter::new(settings.digest_bits.0, &store.bins.residents());
    filter.publish();
    filter
}

pub async fn run(publisher: Arc<Publisher>, directory: Arc<Directory>) {
    let mut bits = directory.settings.load().digest_bits.0;
    loop {
        tokio::time::sleep(GATHER).await;
        let settings = directory.settings.load_full();
        let outgrown = {
            let mut filter = publisher.filter.lock();
            publisher
                .store
                .bins
                .take_journal()
                .into_iter()
                .for_each(|(id, layer, resident)| filter.set(id, layer, resident));
            filter
                .publish()
                .into_iter()
                .for_each(|update| publisher.broadcast(WireFrame::Digest(update.into())));
            filter.is_outgrown()
        };
        if std::mem::replace(&mut bits, settings.digest_bits.0) != bits || outgrown {
            let store = publisher.store.clone();
            let rebuilt = run_blocking(move || filter_of(&store, &settings)).await;
            *publisher.filter.lock() = rebuilt;
            publisher.broadcast(publisher.whole_digest());
        }
    }
}

fn frame_of(purge: Purge) -> WireFrame {
    let age = Time::now().since(purge.at).unwrap_or_default();
    WireFrame::Message(PeerMessage::Purge {
        id: purge.id,
        selection: purge.selection,
        age,
        is_invalidation: purge.is_invalidation,
    })
}

pub struct Publisher {
    pub(super) store: Arc<Store>,
    pub(super) filter: Mutex<CountingFilter>,
    pub(super) news: broadcast::Sender<WireFrame>,
}

impl Publisher {
    fn broadcast(&self, frame: WireFrame) {
        // This fails only if no link is up.
        let _ = self.news.send(frame);
    }

    pub fn whole_digest(&self) -> WireFrame {
        WireFrame::Digest(Update::Full(self.filter.lock().published().clone()).into())
    }

    /// All that a peer may have missed.
    pub fn all_news(&self) -> Vec<WireFrame> {
        self.store.purger.purges().into_iter().map(frame_of).chain([self.whole_digest()]).collect()
    }

    /// Passes on a purge that has been done here.
    pub fn spread(&self, purge: Purge) {
        self.broadcast(frame_of(purge));
    }

    pub async fn take_purge(&self, purge: Purge) {
        let store = self.store.clone();
        if let Some(purge) = run_blocking(move || store.purger.repeat_purge(&purge).then_some(purge)).await {
            // Its sender may not reach every node that this one does.
            self.spread(purge);
        }
    }

    /// That of the digest which was last sent out, or `None` while a change has yet to be.
    pub fn digest_sequence(&self) -> Option<u64> {
        let filter = self.filter.lock();
        self.store.bins.is_journal_empty().then(|| filter.published().sequence())
    }
}
