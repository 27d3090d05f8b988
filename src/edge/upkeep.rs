//! The edge's periodic work.

use std::sync::Arc;
use std::time::Duration;

use super::Edge;
use super::layering::{MAX_QUEUED, TRIES};
use crate::system::off_loop;

const ROUND: Duration = Duration::from_secs(1);
/// Counts and playbacks are written once in this many rounds, and only if they have changed.
const SAVE_EVERY: u32 = 10;
const SWEEP_EVERY: u32 = 60;

impl Edge {
    /// Runs until it is dropped.
    pub async fn keep_up(self: Arc<Self>) {
        for round in 0u32.. {
            self.store.pass_time(ROUND);
            self.fetches.forget_ended();
            let edge = self.clone();
            off_loop(move || {
                edge.store.trim();
                if round % SAVE_EVERY == 0 {
                    edge.save();
                }
                if round % SAVE_EVERY == 0 || edge.store.is_crowded() {
                    edge.store.close_idle();
                }
                if round % SWEEP_EVERY == 0 {
                    edge.playbacks.forget_idle(edge.settings().playback_idle.0);
                }
            })
            .await;
            if round % SWEEP_EVERY == 0 {
                self.resume_layers().await;
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    /// Queues videos that a restart, a full queue or a failure has left without layers.
    pub async fn resume_layers(self: &Arc<Self>) {
        if !self.settings().layers_enabled || self.layer_counts().queued > 0 {
            return;
        }
        let store = self.store.clone();
        for id in off_loop(move || store.awaiting_layers(TRIES, MAX_QUEUED as u32)).await {
            if let Some(bin) = self.store.get(id).await {
                self.consider_layers(&bin);
            }
        }
    }

    /// Blocks.
    fn save(&self) {
        self.store.save();
        self.playbacks.save(&self.store);
    }

    /// Writes all that is still only in memory.
    pub async fn close(self: &Arc<Self>) {
        if let Some(log) = self.access_log.load_full() {
            log.settle().await;
        }
        let edge = self.clone();
        off_loop(move || {
            edge.store.trim();
            edge.save();
        })
        .await;
    }
}
