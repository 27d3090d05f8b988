//! Adding a video to a library: survey it, label it, cut it, and publish it. Each step that an
//! earlier try has finished is skipped.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::catalogue::{CatalogueSegment, CatalogueSource};
use super::labels::{Labels, Span};
use super::model::Model;
use super::shelve::Library;
use crate::media::{
    CutJob, Extent, FRAME_RATE, Failure, LibraryStep, SHORTEST_CUT, SegmentVersion, Survey, Workspace,
    build_library,
};

const PROGRESS_ROUND: Duration = Duration::from_millis(200);

pub enum Labelling<'a> {
    Model(&'a Model),
    Labels(Labels),
    Term(&'a str),
}

/// Is told the step under way, and how much of it is done, from 0 to 1.
pub type Progress<'a> = &'a dyn Fn(&'static str, f64);

#[derive(serde::Serialize)]
pub struct Ingested {
    pub segments: Vec<CatalogueSegment>,
    /// How many of them an earlier run had cut.
    pub reused: usize,
    /// How many that the video had before are gone.
    pub replaced: usize,
}

impl Labelling<'_> {
    fn fingerprint(&self) -> Result<String> {
        let text = match self {
            Labelling::Model(model) => serde_json::to_string(model)?,
            Labelling::Labels(labels) => labels.canonical(),
            Labelling::Term(term) => (*term).to_owned(),
        };
        Ok(short(blake3::hash(text.as_bytes())))
    }

    fn spans(&self, survey: &Survey) -> Result<Vec<Span>> {
        let frames = survey.features.len();
        ensure!(frames >= SHORTEST_CUT, "it is shorter than {} s", SHORTEST_CUT as f64 / FRAME_RATE as f64);
        match self {
            Labelling::Model(model) => Ok(model.label(&survey.features).spans),
            Labelling::Labels(labels) => labels.spans(frames, SHORTEST_CUT),
            Labelling::Term(term) => Ok(vec![Span { frames: 0..frames, term: (*term).to_owned() }]),
        }
    }
}

fn short(hash: blake3::Hash) -> String {
    hash.to_hex()[..16].to_owned()
}

fn whole(video: &Path) -> Result<Extent> {
    let metadata = fs::metadata(video).context("cannot read it")?;
    ensure!(metadata.is_file(), "it is not a file");
    Ok(Extent { path: video.to_owned(), offset: 0, len: metadata.len() })
}

/// Waits for the worker, and tells how far it is.
async fn watch<T>(
    workspace: &Workspace,
    step: &'static str,
    progress: Progress<'_>,
    work: impl Future<Output = T>,
) -> T {
    let mut work = std::pin::pin!(work);
    progress(step, 0.0);
    loop {
        match tokio::time::timeout(PROGRESS_ROUND, &mut work).await {
            Ok(outcome) => return outcome,
            Err(_) => workspace.progress().into_iter().for_each(|share| progress(step, share)),
        }
    }
}

async fn surveyed(workspace: &Workspace, with_audio: bool, progress: Progress<'_>) -> Result<Survey> {
    if let Some(survey) = Survey::read(workspace) {
        return Ok(survey);
    }
    watch(
        workspace,
        "measuring",
        progress,
        build_library(LibraryStep::Survey { workspace: workspace.clone(), with_audio }),
    )
    .await?;
    Survey::read(workspace).context("the media worker left no survey")
}

/// Measures a video's frames, and keeps nothing.
pub async fn survey(video: &Path, progress: Progress<'_>) -> Result<Survey> {
    let dir = tempfile::tempdir().context("cannot make a temporary folder")?;
    surveyed(&Workspace { source: whole(video)?, dir: dir.path().to_owned() }, false, progress).await
}

impl Library {
    /// Blocks between its waits, so it is for commands and not for the daemon.
    pub async fn ingest(
        &mut self,
        video: &Path,
        labelling: &Labelling<'_>,
        progress: Progress<'_>,
    ) -> Result<Ingested> {
        let extent = whole(video)?;
        let hash =
            File::open(video).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
        let source = CatalogueSource {
            name: video.file_name().unwrap_or_default().display().to_string(),
            video: short(hash.context("cannot read it")?),
            labelling: labelling.fingerprint()?,
        };
        let workspace = Workspace { source: extent, dir: self.workshop(&source)? };
        let outcome = self.work(&source, &workspace, labelling, progress).await;
        let may_resume = |error: &anyhow::Error| !matches!(error.downcast_ref(), Some(Failure::Unusable(_)));
        if !outcome.as_ref().is_err_and(may_resume) {
            self.clear(&workspace.dir);
        }
        outcome
    }

    async fn work(
        &mut self,
        source: &CatalogueSource,
        workspace: &Workspace,
        labelling: &Labelling<'_>,
        progress: Progress<'_>,
    ) -> Result<Ingested> {
        let before: Vec<CatalogueSegment> = self.segments_of(source).cloned().collect();
        let are_whole =
            |versions: &Vec<SegmentVersion>| versions.iter().all(|version| self.has(version, &workspace.dir));
        if !before.is_empty() && before.iter().all(|old| old.source == *source && are_whole(&old.versions)) {
            return Ok(Ingested { reused: before.len(), replaced: 0, segments: before });
        }
        let spans = labelling.spans(&surveyed(workspace, true, progress).await?)?;
        let versions = |span: &Span| {
            let published = before.iter().find(|old| (old.start..old.end) == span.seconds());
            let recorded = || serde_json::from_slice(&fs::read(workspace.record(&span.frames)).ok()?).ok();
            published.map(|old| old.versions.clone()).filter(are_whole).or_else(recorded).filter(are_whole)
        };
        let cuts: Vec<_> =
            spans.iter().filter(|span| versions(span).is_none()).map(|span| span.frames.clone()).collect();
        let reused = spans.len() - cuts.len();
        if !cuts.is_empty() {
            let job = CutJob { workspace: workspace.clone(), look: self.catalogue.look, cuts };
            watch(workspace, "cutting", progress, build_library(LibraryStep::Cut(job))).await?;
        }
        let segment = |span: &Span| {
            let (versions, seconds) =
                (versions(span).context("the media worker left a segment out")?, span.seconds());
            Ok(CatalogueSegment {
                term: span.term.clone(),
                source: source.clone(),
                start: seconds.start,
                end: seconds.end,
                versions,
            })
        };
        let segments = spans.iter().map(segment).collect::<Result<Vec<_>>>()?;
        self.publish(source, &segments, &workspace.dir)?;
        Ok(Ingested { segments, reused, replaced: before.len() })
    }
}
