//! The edge's periodic work.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::stats::Stats;
use crate::adapt::{LinkHistory, LiveCapacity};
use crate::cache::{Cache, Playbacks};
use crate::cluster::Cluster;
use crate::config::LiveSettings;
use crate::http::Version;
use crate::personalize::Programmes;
use crate::store::{Scrub, Store};
use crate::system::{run_blocking, spawn};
use crate::titles::{TitleReader, Viewings};
use crate::transcode::{Lanes, TranscodeQueue};
use crate::upstream::{Upstream, UsageLog};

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

pub struct Upkeep {
    pub settings: LiveSettings,
    pub store: Arc<Store>,
    pub cluster: Option<Arc<Cluster>>,
    pub cache: Arc<Cache>,
    pub playbacks: Arc<Playbacks>,
    pub queue: Arc<TranscodeQueue>,
    pub lanes: Arc<Lanes>,
    pub live: Arc<LiveCapacity>,
    pub links: Arc<LinkHistory>,
    pub programmes: Arc<Programmes>,
    pub viewings: Arc<Viewings>,
    pub stats: Arc<Stats>,
    pub upstream: Arc<Upstream>,
    pub usage: Mutex<UsageLog>,
}

impl Upkeep {
    /// Runs until it is dropped.
    pub async fn keep_up(self: Arc<Self>) {
        let (store, settings) = (self.store.clone(), self.settings.get());
        let titles =
            spawn(run_blocking(move || TitleReader { store: &store, settings: &settings }.describe_all()));
        for round in 0u32.. {
            self.viewings.tend();
            self.store.bins.pass_time(ROUND);
            self.cache.fetcher.forget_ended();
            self.cluster
                .iter()
                .for_each(|cluster| cluster.directory.can_encode.store(self.live.can_encode_more(), Relaxed));
            self.programmes.tend(round);
            self.upstream.probe_offline(&self.settings.get());
            let (upkeep, knows_titles) = (self.clone(), titles.is_finished());
            run_blocking(move || {
                upkeep.apply_budgets();
                // Until then, segments would be evicted with no regard for their titles.
                if knows_titles {
                    upkeep.store.evictor.trim();
                }
                if round % SENSE_EVERY == 0 {
                    upkeep.lanes.read_sensors(&upkeep.settings.get());
                }
                if round % DATE_EVERY == 0 {
                    upkeep.store.saver.save_with_date();
                }
                if round % SAVE_EVERY == 0 {
                    upkeep.save();
                }
                if round % SAVE_EVERY == 0 || upkeep.store.saver.is_crowded() {
                    upkeep.store.saver.close_idle();
                }
                if round % SWEEP_EVERY == 0 {
                    upkeep.playbacks.forget_idle(upkeep.settings.get().playback_idle.0);
                }
            })
            .await;
            if round % SWEEP_EVERY == 0 {
                self.queue.resume_layers().await;
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    /// Scrubs the store over and over, and finishes any survey first. Runs until it is dropped.
    pub async fn scrub_forever(self: Arc<Self>) {
        let mut scrub = Scrub::starting_at(Version::unique().0 as u8);
        let mut due = Instant::now() + SCRUB_REST;
        loop {
            let (store, is_due) = (self.store.clone(), Instant::now() >= due);
            let step;
            (step, scrub) = run_blocking(move || {
                let step = store.surveyor.survey_next().and_then(|went_on| match went_on {
                    true => Ok(Some(0)),
                    false if is_due => {
                        store.scrubber.step(&mut scrub).map(|read| read.map(|bytes| bytes.max(SCRUB_STEP)))
                    }
                    false => Ok(None),
                });
                (step, scrub)
            })
            .await;
            match step {
                Ok(Some(bytes)) => {
                    tokio::time::sleep(Duration::from_secs_f64(
                        bytes as f64 / self.settings.get().scrub.0 as f64,
                    ))
                    .await
                }
                Ok(None) if is_due => (scrub, due) = (Scrub::starting_at(0), Instant::now() + SCRUB_REST),
                Ok(None) => tokio::time::sleep(ROUND).await,
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    }

    /// Blocks.
    pub fn apply_budgets(&self) {
        self.usage.lock().apply(&self.upstream.uplink, &self.settings.get());
    }

    /// Blocks.
    fn save(&self) {
        self.usage.lock().save();
        self.store.saver.save();
        self.playbacks.save();
        self.links.save(&self.store);
    }

    /// Writes all that is still only in memory.
    pub async fn close(self: &Arc<Self>) {
        if let Some(log) = self.stats.access_log.load_full() {
            log.settle().await;
        }
        let upkeep = self.clone();
        run_blocking(move || {
            upkeep.store.evictor.trim();
            upkeep.store.saver.save_with_date();
            upkeep.apply_budgets();
            upkeep.save();
        })
        .await;
    }
}
