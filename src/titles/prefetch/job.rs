//! An order, and how far it has got.

use serde::{Deserialize, Serialize};

use super::offline::OfflineFault;
use super::selection::RenditionFilter;
use crate::config::ByteRate;
use crate::system::clock::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PrefetchOrder {
    pub urls: Vec<String>,
    /// Whether to pin or unpin what is fetched, or leave that as it is.
    pub pin: Option<bool>,
    pub rate: Option<ByteRate>,
    pub off_peak: bool,
    #[serde(default)]
    pub renditions: RenditionFilter,
}

pub type JobId = u32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TitleOutcome {
    pub url: String,
    pub bytes: u64,
    pub error: Option<String>,
    /// Why a title that was pinned would not play offline.
    #[serde(default)]
    pub offline_faults: Vec<OfflineFault>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TitleProgress {
    pub url: String,
    pub bytes: u64,
    /// From 0 to 1, of what is known of the title so far.
    pub share: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    pub cause: String,
    /// Whether it is one that ends without anybody's help, such as a dropped link or the time of day.
    pub is_normal: bool,
}

pub struct Job {
    pub id: JobId,
    pub placed: Time,
    pub order: PrefetchOrder,
    /// The titles that have ended, in the order in which they did, each with its place in the order.
    pub ended: Vec<(usize, TitleOutcome)>,
    pub is_cancelled: bool,
    pub current: Option<TitleProgress>,
    pub wait: Option<Wait>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Queued,
    Running,
    Waiting,
    Done,
    Failed,
    Cancelled,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobReport {
    pub id: JobId,
    pub state: JobState,
    /// In seconds since 1970.
    pub placed: u64,
    pub first_url: String,
    pub pin: Option<bool>,
    pub titles: usize,
    pub fetched: usize,
    pub failed: usize,
    pub bytes: u64,
    pub current: Option<TitleProgress>,
    pub waiting: Option<Wait>,
    /// The titles that have failed, or would not play offline.
    pub troubled: Vec<TitleOutcome>,
}

/// What a command that follows a job is told.
#[derive(Debug, Serialize, Deserialize)]
pub struct JobUpdate {
    pub state: JobState,
    /// Since the last update.
    pub ended: Vec<(usize, TitleOutcome)>,
    pub current: Option<TitleProgress>,
    pub wait: Option<Wait>,
}

impl JobState {
    pub fn is_over(self) -> bool {
        matches!(self, JobState::Done | JobState::Failed | JobState::Cancelled)
    }
}

impl Job {
    pub fn new(id: JobId, placed: Time, order: PrefetchOrder) -> Job {
        Job { id, placed, order, ended: Vec::new(), is_cancelled: false, current: None, wait: None }
    }

    fn failed(&self) -> usize {
        self.ended.iter().filter(|(_, title)| title.error.is_some()).count()
    }

    pub fn state(&self) -> JobState {
        match self.ended.len() == self.order.urls.len() {
            true if self.failed() == 0 => JobState::Done,
            true => JobState::Failed,
            false if self.is_cancelled => JobState::Cancelled,
            false if self.wait.is_some() => JobState::Waiting,
            false if self.current.is_some() => JobState::Running,
            false => JobState::Queued,
        }
    }

    pub fn report(&self) -> JobReport {
        let ended = self.ended.iter().map(|(_, title)| title);
        let under_way = self.current.as_ref().map_or(0, |title| title.bytes);
        JobReport {
            id: self.id,
            state: self.state(),
            placed: self.placed.seconds(),
            first_url: self.order.urls.first().cloned().unwrap_or_default(),
            pin: self.order.pin,
            titles: self.order.urls.len(),
            fetched: self.ended.len() - self.failed(),
            failed: self.failed(),
            bytes: under_way + ended.clone().map(|title| title.bytes).sum::<u64>(),
            current: self.current.clone(),
            waiting: self.wait.clone(),
            troubled: ended
                .filter(|title| title.error.is_some() || !title.offline_faults.is_empty())
                .cloned()
                .collect(),
        }
    }

    /// For one who has been told of `seen` ended titles.
    pub fn update(&self, seen: usize) -> JobUpdate {
        let ended = self.ended.get(seen..).unwrap_or_default().to_vec();
        JobUpdate { state: self.state(), ended, current: self.current.clone(), wait: self.wait.clone() }
    }
}
