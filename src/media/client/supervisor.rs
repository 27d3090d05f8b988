//! The daemon's side of a job: have a worker do it, in software if hardware fails.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::child::{self, JobTimer, Pause, WorkerEvents};
use crate::config::Recipe;
use crate::media::protocol::{
    Comparison, ElementHistory, Examination, Extent, Failure, JobLimits, LayerJob, LayerReport, LibraryStep,
    ProbeVerdict, ProbeVerdicts, Task, WorkerRequest,
};

/// How long hardware that has failed is left alone before it gets a new probe.
const DISABLED_TIME: Duration = Duration::from_secs(30 * 60);
/// For tasks on clips that the worker draws itself.
const OWN_LIMITS: JobLimits = JobLimits { deadline: Duration::from_secs(900), memory: 512 << 20 };

/// What this process's workers have found out, so that no job pays for a probe twice.
static RECORD: Mutex<ProbeRecord> = Mutex::new(ProbeRecord(BTreeMap::new()));

struct ProbeRecord(BTreeMap<String, (ProbeVerdict, Instant)>);

impl ProbeRecord {
    fn note(&mut self, element: String, verdict: ProbeVerdict, now: Instant) {
        if let ProbeVerdict::Failed(reason) | ProbeVerdict::Disabled(reason) = &verdict {
            tracing::warn!(element, reason, "hardware failed, and is benched for a while");
        }
        self.0.insert(element, (verdict, now));
    }

    fn verdicts(&mut self, now: Instant) -> ProbeVerdicts {
        self.0.retain(|_, (verdict, since)| {
            matches!(verdict, ProbeVerdict::Passed) || now - *since < DISABLED_TIME
        });
        self.0.iter().map(|(element, (verdict, _))| (element.clone(), verdict.clone())).collect()
    }
}

/// Makes a job's layers in a worker process. Dropping the future kills the worker.
pub async fn make_layers(job: &LayerJob, limits: JobLimits, pause: Pause) -> Result<LayerReport, Failure> {
    run(Task::Layers(job.clone()), limits, pause).await
}

/// Writes a whole video's summary into the existing folder `out`, and returns its path. Encodes nothing.
pub async fn analyze(
    source: &Extent,
    out: &Path,
    limits: JobLimits,
    pause: Pause,
) -> Result<PathBuf, Failure> {
    run(Task::Analyze { source: source.clone(), out: out.to_owned() }, limits, pause).await
}

/// Decodes two whole videos side by side, and says how they differ.
pub async fn compare_files(
    files: &[Extent; 2],
    limits: JobLimits,
    pause: Pause,
) -> Result<Comparison, Failure> {
    run(Task::Compare(files.clone()), limits, pause).await
}

/// Checks layers that were made earlier, as [`Task::Verify`] describes.
pub async fn verify_layers(
    source: Option<Extent>,
    layers: Vec<(Extent, bool)>,
    limits: JobLimits,
    pause: Pause,
) -> Result<Vec<Option<String>>, Failure> {
    run(Task::Verify { source, layers }, limits, pause).await
}

/// Generates those demo clips that `dir` lacks, and returns the paths of all of them.
pub async fn make_demo_clips(dir: &Path) -> Result<Vec<PathBuf>, Failure> {
    run(Task::DemoClips(dir.to_owned()), OWN_LIMITS, Pause::never()).await
}

/// Finds out how well this box can make layers. Blocks, briefly.
pub async fn examine_box(recipe: &Recipe) -> Result<Examination, Failure> {
    let dir = tempfile::tempdir()?;
    run(Task::Examine { recipe: recipe.clone(), dir: dir.path().to_owned() }, OWN_LIMITS, Pause::never())
        .await
}

async fn run<T: DeserializeOwned>(task: Task, limits: JobLimits, pause: Pause) -> Result<T, Failure> {
    let mut timer = JobTimer::new(limits.deadline, pause);
    let mut order = WorkerRequest { task, memory: limits.memory, history: ElementHistory::default() };
    // The hardware of a try that failed. Only a try that succeeds without it shows that it was at fault.
    let mut suspects = ProbeVerdicts::new();
    loop {
        order.history.verdicts = RECORD.lock().verdicts(Instant::now());
        order.history.verdicts.extend(suspects.clone());
        let mut news = WorkerEvents::default();
        let outcome = child::run(&order, &mut timer, &mut news).await;
        let note = |(element, verdict)| RECORD.lock().note(element, verdict, Instant::now());
        news.verdicts.into_iter().for_each(note);
        let failure = match outcome {
            Ok(answer) => {
                suspects.into_iter().for_each(note);
                return Ok(answer);
            }
            Err(failure) if timer.is_up() || order.history.software_only => return Err(failure),
            Err(failure) => failure,
        };
        if let Some(element) = news.trying {
            note((element, ProbeVerdict::Failed(failure.to_string())));
            continue;
        }
        let used = news.selection.iter().flat_map(|selection| selection.hardware());
        suspects.extend(used.map(|element| (element.clone(), ProbeVerdict::Disabled(failure.to_string()))));
        if suspects.is_empty() {
            return Err(failure);
        }
        order.history.software_only = true;
    }
}

/// A worker that hangs is ended long before this, for making no progress.
const LIBRARY_LIMITS: JobLimits = JobLimits { deadline: Duration::from_secs(7 * 86_400), memory: 2 << 30 };

/// Carries out one step of building a library.
pub async fn build_library(step: LibraryStep) -> Result<(), Failure> {
    run(Task::Library(step), LIBRARY_LIMITS, Pause::never()).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_is_remembered_for_good_and_a_failure_for_a_while() {
        let (mut record, start) = (ProbeRecord(BTreeMap::new()), Instant::now());
        record.note("x264enc".into(), ProbeVerdict::Passed, start);
        record.note("v4l2h264enc".into(), ProbeVerdict::Disabled("it hung".into()), start);
        assert_eq!(record.verdicts(start + DISABLED_TIME / 2).len(), 2);
        assert!(record.verdicts(start + DISABLED_TIME).into_keys().eq(["x264enc"]));
    }
}
