//! The edge's periodic work.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Edge;
use super::layering::{MAX_QUEUED, TRIES};
use super::restraint::ThrottleReason;
use crate::http::Version;
use crate::store::Scrub;
use crate::system::resources::Machine;
use crate::system::run_blocking;

const ROUND: Duration = Duration::from_secs(1);
/// Counts and playbacks are written once in this many rounds, and only if they have changed.
const SAVE_EVERY: u32 = 10;
const SENSE_EVERY: u32 = 3;
const SWEEP_EVERY: u32 = 60;
/// An idle node still notes the date, for a start with the clock unset.
const DATE_EVERY: u32 = 3600;
/// Before each pass of the scrub.
const SCRUB_REST: Duration = Duration::from_secs(30);
/// What listing a folder or opening a bin counts as, in bytes read.
const SCRUB_STEP: u64 = 16 * 1024;

impl Edge {
    /// Runs until it is dropped.
    pub async fn keep_up(self: Arc<Self>) {
        for round in 0u32.. {
            self.store.pass_time(ROUND);
            self.fetches.forget_ended();
            self.cluster.iter().for_each(|cluster| cluster.can_encode.store(self.can_encode_more(), Relaxed));
            self.tend_plans(round);
            let edge = self.clone();
            run_blocking(move || {
                edge.store.trim();
                if round % SENSE_EVERY == 0 {
                    edge.read_sensors();
                }
                if round % DATE_EVERY == 0 {
                    edge.store.save_with_date();
                }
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

    /// Scrubs the store over and over, and finishes any survey first. Runs until it is dropped.
    pub async fn keep_sound(self: Arc<Self>) {
        let mut scrub = Scrub::starting_at(Version::unique().0 as u8);
        let mut due = Instant::now() + SCRUB_REST;
        loop {
            let (store, is_due) = (self.store.clone(), Instant::now() >= due);
            let step;
            (step, scrub) = run_blocking(move || {
                let step = store.survey_next().and_then(|went_on| match went_on {
                    true => Ok(Some(0)),
                    false if is_due => scrub.step(&store).map(|read| read.map(|bytes| bytes.max(SCRUB_STEP))),
                    false => Ok(None),
                });
                (step, scrub)
            })
            .await;
            match step {
                Ok(Some(bytes)) => {
                    tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / self.settings().scrub.0 as f64))
                        .await
                }
                Ok(None) if is_due => (scrub, due) = (Scrub::starting_at(0), Instant::now() + SCRUB_REST),
                Ok(None) => tokio::time::sleep(ROUND).await,
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    }

    /// Queues videos that a restart, a full queue or a failure has left without layers.
    pub async fn resume_layers(self: &Arc<Self>) {
        if !self.settings().layers_enabled || self.layer_counts().queued > 0 {
            return;
        }
        let store = self.store.clone();
        for id in run_blocking(move || store.awaiting_layers(TRIES, MAX_QUEUED as u32)).await {
            if let Some(bin) = self.store.get(id).await {
                self.consider_layers(&bin);
            }
        }
    }

    /// Reads the sensors, and holds back or lets go of background layer work. Blocks.
    pub(super) fn read_sensors(&self) {
        let (machine, settings) = (Machine::read(), self.settings());
        *self.celsius.lock() = machine.celsius;
        self.layering.throttle.send_if_modified(|throttle| {
            let before = std::mem::replace(throttle, ThrottleReason::of(&machine, &settings, *throttle));
            match throttle {
                _ if *throttle == before => return false,
                Some(throttle) => tracing::info!(%machine, "layer work is held back by {}", throttle.name()),
                None => tracing::info!("layer work resumes"),
            }
            true
        });
    }

    /// Blocks.
    fn save(&self) {
        self.store.save();
        self.playbacks.save(&self.store);
        self.links.save(&self.store);
    }

    /// Writes all that is still only in memory.
    pub async fn close(self: &Arc<Self>) {
        if let Some(log) = self.access_log.load_full() {
            log.settle().await;
        }
        let edge = self.clone();
        run_blocking(move || {
            edge.store.trim();
            edge.store.save_with_date();
            edge.save();
        })
        .await;
    }
}
