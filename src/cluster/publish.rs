//! Telling peers what this node holds, and what has been purged.

use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::wire::{PeerMessage, WireFrame};
use crate::config::Settings;
use crate::policy::digest::{CountingFilter, GATHER, Update};
use crate::store::{Purge, Selection, Store};
use crate::system::clock::Time;
use crate::system::run_blocking;

/// Also starts the store's journal afresh, so that it has all changes since.
pub fn filter_of(store: &Store, settings: &Settings) -> CountingFilter {
    let mut filter = CountingFilter::new(settings.digest_bits.0, &store.residents());
    filter.publish();
    filter
}

pub async fn run(cluster: Arc<Cluster>) {
    let mut bits = cluster.settings.load().digest_bits.0;
    loop {
        tokio::time::sleep(GATHER).await;
        let (settings, changes) = (cluster.settings.load_full(), cluster.store.take_journal());
        let outgrown = {
            let mut filter = cluster.filter.lock();
            changes.into_iter().for_each(|(id, layer, resident)| filter.set(id, layer, resident));
            filter
                .publish()
                .into_iter()
                .for_each(|update| cluster.broadcast(WireFrame::Digest(update.into())));
            filter.is_outgrown()
        };
        if std::mem::replace(&mut bits, settings.digest_bits.0) != bits || outgrown {
            let store = cluster.store.clone();
            let rebuilt = run_blocking(move || filter_of(&store, &settings)).await;
            *cluster.filter.lock() = rebuilt;
            cluster.broadcast(cluster.whole_digest());
        }
    }
}

fn frame_of(purge: Purge) -> WireFrame {
    let age = Time::now().since(purge.at).unwrap_or_default();
    WireFrame::Message(PeerMessage::Purge { id: purge.id, selection: purge.selection, age })
}

impl Cluster {
    fn broadcast(&self, frame: WireFrame) {
        let _no_link_is_up = self.news.send(frame);
    }

    pub(super) fn whole_digest(&self) -> WireFrame {
        WireFrame::Digest(Update::Full(self.filter.lock().published().clone()).into())
    }

    /// All that a peer may have missed.
    pub(super) fn all_news(&self) -> Vec<WireFrame> {
        self.store.purges().into_iter().map(frame_of).chain([self.whole_digest()]).collect()
    }

    /// Passes on a purge that has been done here.
    pub fn spread(&self, purge: Purge) {
        self.broadcast(frame_of(purge));
    }

    pub(super) async fn take_purge(&self, id: u64, selection: Selection, age: Duration) {
        let (store, purge) = (self.store.clone(), Purge { id, selection, at: Time::now().minus(age) });
        if let Some(purge) = run_blocking(move || store.repeat_purge(&purge).then_some(purge)).await {
            // Its sender may not reach every node that this one does.
            self.spread(purge);
        }
    }
}
