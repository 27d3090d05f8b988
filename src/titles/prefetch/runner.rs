//! Running jobs: their turns, their retries and their ends.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::db::OrderDb;
use super::job::{Job, JobId, JobReport, PrefetchOrder, TitleOutcome, Wait};
use super::title::{Pins, Prefetcher, TitleError, TitlePrefetch};
use crate::cache::FillError;
use crate::request::Resource;
use crate::system::{DataDir, run_blocking, spawn};
use crate::upstream::{Class, OriginError, Priority, RateLimiter, Upstream};

/// Titles that are fetched at once, of off-peak jobs and of others.
const AT_ONCE: usize = 4;
/// Jobs that are still listed after their end.
const KEPT: usize = 20;
const OUTAGE_PAUSE: Duration = Duration::from_secs(3);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// What a title's failure means for its next try.
enum Retry {
    Never,
    /// The fault may be this title's alone.
    Times(u32),
    /// No title of this route can be fetched just now, however long that lasts.
    Later,
}

pub struct PrefetchJobs {
    prefetcher: Prefetcher,
    upstream: Arc<Upstream>,
    db: Mutex<OrderDb>,
    jobs: Mutex<BTreeMap<JobId, watch::Sender<Job>>>,
    slots: [Semaphore; 2],
    /// Those that the edge listens on.
    ports: OnceLock<Vec<u16>>,
}

impl PrefetchJobs {
    /// Blocks.
    pub fn open(data: &DataDir, prefetcher: Prefetcher, upstream: Arc<Upstream>) -> Result<PrefetchJobs> {
        let (db, jobs) = OrderDb::open(data)?;
        let jobs = Mutex::new(jobs.into_iter().map(|job| (job.id, watch::Sender::new(job))).collect());
        let slots = [AT_ONCE; 2].map(Semaphore::new);
        Ok(PrefetchJobs { prefetcher, upstream, db: Mutex::new(db), jobs, slots, ports: OnceLock::new() })
    }

    /// Goes on with the jobs that the last run left.
    pub fn start(self: &Arc<Self>, ports: Vec<u16>) {
        self.ports.get_or_init(|| ports);
        for job in self.jobs.lock().values().filter(|job| !job.borrow().state().is_over()) {
            spawn(self.clone().run(job.clone()));
        }
    }

    /// Blocks.
    pub fn place(self: &Arc<Self>, order: PrefetchOrder) -> Result<JobId> {
        let db = self.db.lock();
        let job = db.add(order)?;
        let (id, job, mut jobs) = (job.id, watch::Sender::new(job), self.jobs.lock());
        jobs.insert(id, job.clone());
        let over = jobs.iter().rev().filter(|(_, job)| job.borrow().state().is_over());
        let old: Vec<JobId> = over.skip(KEPT).map(|(id, _)| *id).collect();
        jobs.retain(|id, _| !old.contains(id));
        drop(jobs);
        // One that stays in the file is removed after the next start.
        old.into_iter().for_each(|id| _ = db.remove(id));
        spawn(self.clone().run(job));
        Ok(id)
    }

    pub fn list(&self) -> Vec<JobReport> {
        self.jobs.lock().values().map(|job| job.borrow().report()).collect()
    }

    fn job(&self, id: JobId) -> Result<watch::Sender<Job>> {
        self.jobs.lock().get(&id).cloned().with_context(|| format!("there is no job {id}"))
    }

    pub fn follow(&self, id: JobId) -> Result<watch::Receiver<Job>> {
        Ok(self.job(id)?.subscribe())
    }

    /// What has come stays. Blocks.
    pub fn cancel(&self, id: JobId) -> Result<()> {
        let job = self.job(id)?;
        ensure!(!job.borrow().state().is_over(), "job {id} has already ended");
        job.send_modify(|job| job.is_cancelled = true);
        self.db.lock().cancel(id)
    }

    async fn run(self: Arc<Self>, job: watch::Sender<Job>) {
        let (mut changes, mut pins) = (job.subscribe(), BTreeMap::new());
        tokio::select! {
            biased;
            _ = changes.wait_for(|job| job.is_cancelled) => {}
            () = self.fetch_all(&job, &mut pins) => {}
        }
        pins.into_values().for_each(|pins| self.prefetcher.release(pins));
        job.send_modify(|job| (job.current, job.wait) = (None, None));
    }

    /// Goes through the titles that are left, round after round. `pins` has those of titles that have not ended.
    async fn fetch_all(self: &Arc<Self>, job: &watch::Sender<Job>, pins: &mut BTreeMap<usize, Pins>) {
        let (order, limiter) = (job.borrow().order.clone(), Arc::<RateLimiter>::default());
        limiter.set_rate(order.rate);
        let priority = Priority { class: Class::Operator, limiter: Some(limiter) };
        // With the tries in a row that each has had, and how far it had got then.
        let mut left: BTreeMap<usize, (u32, u64)> =
            (0..order.urls.len()).map(|place| (place, (0, 0))).collect();
        job.borrow().ended.iter().for_each(|(place, _)| _ = left.remove(place));
        while !left.is_empty() {
            let (mut offline_routes, mut pause) = (Vec::new(), LONGEST_PAUSE);
            for (place, (tries, bytes_before)) in left.clone() {
                let url = &order.urls[place];
                let route =
                    Resource::typed(&self.prefetcher.settings.get(), url).ok().map(|title| title.route);
                if route.as_ref().is_some_and(|route| offline_routes.contains(&route.name())) {
                    continue;
                }
                let _slot = self.slots[usize::from(order.off_peak)].acquire().await;
                let title =
                    TitlePrefetch::new(&self.prefetcher, job, &priority, pins.entry(place).or_default());
                let (outcome, error) = title.fetch(url, self.ports.get().map_or(&[], Vec::as_slice)).await;
                let is_offline =
                    route.as_ref().is_some_and(|route| self.upstream.health.is_offline(route, false));
                let tries = if outcome.bytes > bytes_before { 1 } else { tries + 1 };
                match error.as_ref().map_or(Retry::Never, |error| retry_after(error, is_offline)) {
                    Retry::Later => {
                        offline_routes.extend(route.map(|route| route.name()));
                        pause = pause.min(OUTAGE_PAUSE);
                    }
                    Retry::Times(most) if tries < most => {
                        left.insert(place, (tries, outcome.bytes));
                        pause = pause.min(Duration::from_secs(1 << tries.min(8)) / 2);
                    }
                    _ => {
                        left.remove(&place);
                        let pinned = pins.remove(&place).filter(|_| error.is_some());
                        self.prefetcher.release(pinned.unwrap_or_default());
                        self.end_title(job, place, outcome).await;
                        continue;
                    }
                }
                let is_normal = error.as_ref().is_some_and(TitleError::is_normal);
                let wait = outcome
                    .error
                    .map(|cause| Wait { cause: format!("to try again: {url}: {cause}"), is_normal });
                job.send_modify(|job| job.wait = wait);
            }
            tokio::time::sleep(if left.is_empty() { Duration::ZERO } else { pause }).await;
        }
    }

    async fn end_title(self: &Arc<Self>, job: &watch::Sender<Job>, place: usize, outcome: TitleOutcome) {
        let (jobs, id, saved) = (self.clone(), job.borrow().id, outcome.clone());
        run_blocking(move || {
            // Its pins must be on the disk before it counts as fetched.
            jobs.prefetcher.store.saver.save();
            if let Err(error) = jobs.db.lock().end_title(id, place, &saved) {
                tracing::warn!(%error, "cannot store a job's progress");
            }
        })
        .await;
        job.send_modify(|job| {
            job.ended.push((place, outcome));
            job.current = None;
        });
    }
}

fn retry_after(error: &TitleError, is_offline: bool) -> Retry {
    // With the pause that doubles, these come to a quarter of a minute and to about an hour.
    const FEW: u32 = 5;
    const MANY: u32 = 64;
    let TitleError::Fill(_, FillError::Origin(error)) = error else { return Retry::Never };
    match error {
        OriginError::NoLink(_) | OriginError::Unreachable(_) | OriginError::Quota => Retry::Later,
        OriginError::Timeout if is_offline => Retry::Later,
        OriginError::Status(StatusCode::INTERNAL_SERVER_ERROR) | OriginError::Changed => Retry::Times(FEW),
        OriginError::Status(status) if !matches!(status.as_u16(), 408 | 429 | 502..) => Retry::Never,
        OriginError::NoOrigin | OriginError::BadUrl | OriginError::RedirectLoop | OriginError::Endless => {
            Retry::Never
        }
        _ => Retry::Times(MANY),
    }
}
