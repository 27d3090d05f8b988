//! What `vedge train` learns: an HMM for each concept, and the program model that joins them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::labels::Span;
use super::program::ExternalProgram;
use crate::analysis::features::{Features, NAMES};
use crate::analysis::hmm::{Hmm, Point, Topology};
use crate::media::FRAME_RATE;
use crate::system::text;

/// It changes with the features, since a model is of no use with others.
const FORMAT: u32 = 1;
/// In units of the training set's own variance.
const LEAST_VARIANCE: f64 = 0.05;
/// The frames of a shot are nearly alike, and far from the independent evidence that an HMM takes them for.
/// So the chance of leaving a concept is raised to this power, as a speech recogniser weights its grammar.
const PROGRAM_WEIGHT: i32 = 16;
/// A run of fewer frames goes to its neighbour.
const SHORTEST_SPAN: usize = FRAME_RATE;

#[derive(Serialize, Deserialize)]
pub struct Model {
    vedge_model: u32,
    /// Of each feature over the training set. The HMMs see features in these units.
    means: Vec<f64>,
    deviations: Vec<f64>,
    concepts: Vec<Concept>,
}

#[derive(Serialize, Deserialize)]
struct Concept {
    term: String,
    /// The chance that a video begins with it, and that it ends at any one frame.
    first: f64,
    exit: f64,
    /// The chance that each concept follows it.
    next: Vec<f64>,
    hmm: Hmm,
}

/// A video and its labels.
pub struct Example {
    pub features: Vec<Features>,
    pub spans: Vec<Span>,
}

/// What one Viterbi pass makes of a video.
pub struct Classification {
    pub spans: Vec<Span>,
    /// Each frame's state, counted through all the concepts.
    pub states: Vec<usize>,
    pub log_probability: f64,
}

impl Model {
    /// Without a `program`, it is learnt from the order of the labels. There is at least one span.
    pub fn train(
        examples: &[Example],
        program: Option<&ExternalProgram>,
        shape: Topology,
        rounds: usize,
    ) -> Model {
        let labelled = || {
            examples
                .iter()
                .flat_map(|video| video.spans.iter().map(|span| (span, &video.features[span.frames.clone()])))
        };
        let frames: Vec<&Features> = labelled().flat_map(|(_, frames)| frames).collect();
        let units = (0..NAMES.len()).map(|at| moments(frames.iter().map(|frame| f64::from(frame[at]))));
        let (means, deviations) = units.map(|(mean, variance)| (mean, variance.sqrt().max(1e-2))).unzip();
        let mut model = Model { vedge_model: FORMAT, means, deviations, concepts: Vec::new() };

        let mut sequences: BTreeMap<&str, Vec<Vec<Point>>> = BTreeMap::new();
        labelled()
            .for_each(|(span, frames)| sequences.entry(&span.term).or_default().push(model.points(frames)));
        let terms: Vec<&str> = sequences.keys().copied().collect();
        let seen = ExternalProgram::learn(examples.iter().map(|video| &video.spans[..]), &terms);
        let program = program.unwrap_or(&seen);
        for ((term, sequences), first) in sequences.iter().zip(program.chances(None, &terms)) {
            let sequences: Vec<&[Point]> = sequences.iter().map(Vec::as_slice).collect();
            let frames: usize = sequences.iter().map(|sequence| sequence.len()).sum();
            model.concepts.push(Concept {
                term: (*term).to_owned(),
                first,
                exit: (sequences.len() as f64 / (frames + 1) as f64).powi(PROGRAM_WEIGHT),
                next: program.chances(Some(term), &terms),
                hmm: Hmm::learn(&sequences, shape, &floors(&sequences), rounds),
            });
        }
        model
    }

    pub fn read(path: &Path) -> Result<Model> {
        let text = text::read(path)?;
        let parse = || {
            let model: Model = serde_json::from_str(&text).context("it is no model from `vedge train`")?;
            ensure!(model.vedge_model == FORMAT, "it is for another version of vedge: train it again");
            let fits = |concept: &Concept| {
                concept.next.len() == model.concepts.len() && concept.hmm.is_valid(NAMES.len())
            };
            let sound = [&model.means, &model.deviations].iter().all(|list| list.len() == NAMES.len())
                && model.deviations.iter().all(|&deviation| deviation > 0.0)
                && model.concepts.iter().all(fits)
                && model.joined().is_valid(NAMES.len());
            ensure!(sound, "it is damaged: train it again");
            Ok(model)
        };
        parse().with_context(|| path.display().to_string())
    }

    /// Whether the file is a model, of any version.
    pub fn is_at(path: &Path) -> bool {
        let mut start = [0; 32];
        File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && String::from_utf8_lossy(&start).contains("vedge_model")
    }

    pub fn terms(&self) -> impl Iterator<Item = &str> {
        self.concepts.iter().map(|concept| concept.term.as_str())
    }

    pub fn points(&self, frames: &[Features]) -> Vec<Point> {
        let units = || self.means.iter().zip(&self.deviations);
        let point = |frame: &Features| {
            frame
                .iter()
                .zip(units())
                .map(|(&x, (mean, deviation))| (f64::from(x) - mean) / deviation)
                .collect()
        };
        frames.iter().map(point).collect()
    }

    /// All the concepts as one HMM. From any state, a concept may end and the next begin.
    pub fn joined(&self) -> Hmm {
        let entering = |chances: &mut dyn Iterator<Item = f64>| -> Vec<f64> {
            let each = self.concepts.iter().zip(chances);
            each.flat_map(|(concept, chance)| concept.hmm.start.iter().map(move |start| chance * start))
                .collect()
        };
        let start = entering(&mut self.concepts.iter().map(|concept| concept.first));
        let mut joined = Hmm { start, moves: Vec::new(), states: Vec::new() };
        for concept in &self.concepts {
            for within in &concept.hmm.moves {
                let mut row = entering(&mut concept.next.iter().map(|chance| chance * concept.exit));
                let own = row[joined.states.len()..].iter_mut().zip(within);
                own.for_each(|(chance, within)| *chance += (1.0 - concept.exit) * within);
                joined.moves.push(row);
            }
            joined.states.extend(concept.hmm.states.iter().cloned());
        }
        joined
    }

    pub fn label(&self, frames: &[Features]) -> Classification {
        let path = self.joined().decode(&self.points(frames));
        let terms: Vec<&String> = self
            .concepts
            .iter()
            .flat_map(|concept| concept.hmm.states.iter().map(|_| &concept.term))
            .collect();
        let mut spans: Vec<Span> = Vec::new();
        for run in path.states.chunk_by(|&a, &b| terms[a] == terms[b]) {
            let term = terms[run[0]];
            match spans.last_mut() {
                Some(last) if last.term == *term || run.len() < SHORTEST_SPAN => last.frames.end += run.len(),
                Some(last) if last.frames.len() < SHORTEST_SPAN => {
                    *last =
                        Span { frames: last.frames.start..last.frames.end + run.len(), term: term.clone() }
                }
                last => {
                    let start = last.map_or(0, |last| last.frames.end);
                    spans.push(Span { frames: start..start + run.len(), term: term.clone() });
                }
            }
        }
        Classification { spans, states: path.states, log_probability: path.log_probability }
    }
}

/// A Gaussian would shrink onto one shot, and know no other. So each is at least as broad as its concept.
fn floors(sequences: &[&[Point]]) -> Vec<f64> {
    let points: Vec<&Point> = sequences.iter().copied().flatten().collect();
    let variance = |at: usize| moments(points.iter().map(|point| point[at])).1;
    (0..NAMES.len()).map(|at| variance(at).max(LEAST_VARIANCE)).collect()
}

/// The mean and the variance.
fn moments(values: impl ExactSizeIterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.clone().sum::<f64>() / count;
    (mean, values.map(|value| (value - mean).powi(2)).sum::<f64>() / count)
}
