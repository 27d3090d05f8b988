//! One job of the media worker: staging its input, and storing what it made.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use super::dedupe::Deduplicator;
use super::job::{InputSpan, JobKind, TranscodeJob};
use crate::analysis::summary::Summary;
use crate::config::LiveSettings;
use crate::http::Kind;
use crate::media::{
    self, Extent, Failure, JobLimits, JobSource, LayerJob, LayerReport, Pause, SegmentSource,
};
use crate::policy::Layer;
use crate::store::{
    Bin, Blob, Container, Fingerprinted, Part, RenditionInfo, Reservation, Store, StoreError,
};
use crate::system::run_blocking;

/// Why an order was not carried out, where that may be different next time.
#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error("the original left the cache first")]
    Evicted,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Media(#[from] Failure),
}

struct Staged {
    media: Extent,
    init: Option<Extent>,
    earlier: Vec<Extent>,
    blob: Arc<Blob>,
    folder: tempfile::TempDir,
    room: Reservation,
}

enum JobOutput {
    Layers(LayerReport),
    Summary(std::path::PathBuf),
}

pub struct JobRunner {
    pub store: Arc<Store>,
    pub settings: LiveSettings,
    pub dedupe: Arc<Deduplicator>,
    pub frames: Counter,
    /// Of the last job that ended well.
    pub fps: Mutex<Option<f32>>,
}

impl JobRunner {
    pub async fn run(self: &Arc<Self>, job: &TranscodeJob, pause: Pause) -> Result<(), JobError> {
        let settings = self.settings.get();
        if !settings.layers_enabled && !matches!(job.shape, JobKind::Summary) {
            return Err(JobError::Evicted);
        }
        let (store, to_stage) = (self.store.clone(), job.clone());
        let inputs = job.shape.earlier().iter().chain([&job.media]);
        let _busy = (job.target.busy(), inputs.map(|input| input.bin.busy()).collect::<Vec<_>>());
        let Staged { media, init, earlier, blob, folder, room } =
            run_blocking(move || stage(&store, &to_stage)).await?;
        let limits = JobLimits { deadline: settings.layers_deadline.0, memory: settings.layers_memory.0 };
        let with_source =
            |source| LayerJob { source, recipe: settings.recipe(), out: folder.path().to_owned() };
        let began = Instant::now();
        let outcome = match job.shape {
            JobKind::Summary => {
                media::analyze(&media, folder.path(), limits, pause).await.map(JobOutput::Summary)
            }
            JobKind::File => media::make_layers(&with_source(JobSource::File(media)), limits, pause)
                .await
                .map(JobOutput::Layers),
            JobKind::Segment { has_more_earlier, .. } => {
                let has_more_earlier = has_more_earlier || earlier.len() < job.shape.earlier().len();
                let source = JobSource::Segment(SegmentSource { init, media, earlier, has_more_earlier });
                media::make_layers(&with_source(source), limits, pause).await.map(JobOutput::Layers)
            }
        };
        if let Ok(JobOutput::Layers(LayerReport { frames, .. })) = outcome {
            self.frames.inc_by(frames);
            *self.fps.lock() = Some(frames as f32 / began.elapsed().as_secs_f32());
        }
        let (runner, job) = (self.clone(), job.clone());
        run_blocking(move || {
            let _folder = folder;
            drop(room);
            // The worker read the original by its path, where another version may since have come.
            job.media.bin.owner_of(&blob).filter(|_| !job.media.bin.is_retired()).ok_or(JobError::Evicted)?;
            match outcome? {
                JobOutput::Summary(path) => runner.adopt_outline(&job.target, &path),
                JobOutput::Layers(report) => runner.adopt_layers(&job, report),
            }
        })
        .await
    }

    /// Blocks.
    fn adopt_layers(self: &Arc<Self>, job: &TranscodeJob, report: LayerReport) -> Result<(), JobError> {
        // A layer that is still there stays, since viewers may be part way through it. `base` comes
        // first, so that a bin never has `mid` alone.
        let mut made: Vec<_> = report.made.iter().filter(|made| !job.is_met(made.layer)).collect();
        made.sort_by_key(|made| made.layer);
        for made in made {
            let container = match made.init_len {
                _ if !job.is_segment() => Container::Mp4,
                0 => Container::TsSegment,
                init_len => Container::Fmp4Segment { init_len },
            };
            self.store.writer.adopt(&job.target, made.layer, &made.path, |tag| {
                let media::MadeLayer { width, height, profile_level, .. } = *made;
                Some(RenditionInfo { tag, container, width, height, checked: true, profile_level })
            })?;
        }
        let left_out: BTreeMap<_, _> =
            report.left_out.into_iter().map(|out| (out.layer, out.reason)).collect();
        self.store.bins.edit_notes(&job.target, |notes| {
            (notes.left_out, notes.failures, notes.last_failure) = (left_out, 0, None)
        });
        if let Some(Err(error)) = report.summary.map(|path| self.adopt_outline(&job.target, &path)) {
            tracing::debug!(%error, path = job.target.path(), "a summary or its prefixes are not kept");
        }
        tracing::debug!(path = job.target.path(), frames = report.frames, "made layers");
        if let Some(print) = report.fingerprint {
            self.dedupe.look_for_copies(Fingerprinted { bin: job.target.clone(), print: *print });
        }
        Ok(())
    }

    /// Stores a summary, and the prefixes that it calls for. Blocks.
    fn adopt_outline(&self, bin: &Bin, path: &Path) -> Result<(), JobError> {
        let file = std::fs::read(path).map_err(StoreError::from)?;
        let (summary, _) = Summary::parse(&file)
            .ok_or_else(|| Failure::Worker("the worker's summary is malformed".to_owned()))?;
        self.store.bins.edit_notes(bin, |notes| notes.seconds = notes.seconds.or(Some(summary.duration)));
        self.store.outlines.adopt_summary(bin, path, &summary)?;
        if bin.part(Part::Prefixes).is_none() {
            let head = bin.head();
            let latency = head.provenance.received.since(head.provenance.requested).unwrap_or_default();
            match self.store.outlines.keep_prefixes(bin, &summary, latency) {
                Ok(()) | Err(StoreError::NoRoom) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// Checks the input and sets room aside for the output. Blocks.
fn stage(store: &Arc<Store>, job: &TranscodeJob) -> Result<Staged, JobError> {
    let original = |input: &InputSpan| {
        // Identical files are shared first, since sharing later could delete the file while the worker reads it.
        store.identical.share_if_identical(&input.bin);
        input.bin.layer(Layer::Org).filter(|blob| blob.has_all(&input.span)).ok_or(JobError::Evicted)
    };
    let extent = |input: &InputSpan, blob: &Arc<Blob>| {
        let path =
            store.checker.checked_path(&input.bin, blob, input.span.clone()).ok_or(JobError::Evicted)?;
        Ok::<_, JobError>(Extent { path, offset: input.span.start, len: input.span.end - input.span.start })
    };
    let (bin, span, blob) = (&job.media.bin, &job.media.span, original(&job.media)?);
    if span.is_empty() {
        return Err(Failure::Unusable("it is empty".to_owned()).into());
    }
    if bin.kind() == Kind::Opaque && !job.is_segment() {
        let start = store.checker.read(bin, &blob, 0..bin.len()).ok_or(JobError::Evicted)?;
        if !Kind::looks_like_video(&start) {
            return Err(Failure::Unusable("it is not a video".to_owned()).into());
        }
    }
    let mut room = Reservation::new(&store.evictor, job.target.id);
    if !matches!(job.shape, JobKind::Summary) {
        // What both layers aim at. Room for any more is made when they are stored.
        room.grow((span.end - span.start) / 2)?;
    }
    let init = match &job.shape {
        JobKind::Segment { init: Some(init), .. } => Some(extent(init, &original(init)?)?),
        _ => None,
    };
    Ok(Staged {
        media: extent(&job.media, &blob)?,
        init,
        earlier: job
            .shape
            .earlier()
            .iter()
            .map_while(|input| extent(input, &original(input).ok()?).ok())
            .collect(),
        blob,
        folder: store.files.scratch().map_err(StoreError::from)?,
        room,
    })
}
