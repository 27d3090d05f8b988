//! Hidden Markov models whose states emit from mixtures of Gaussians with diagonal covariance.

mod learn;

use serde::{Deserialize, Serialize};

pub use learn::Topology;

/// One frame's features.
pub type Point = Vec<f64>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gaussian {
    pub weight: f64,
    pub mean: Vec<f64>,
    pub variance: Vec<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hmm {
    /// The chance of beginning in each state.
    pub start: Vec<f64>,
    /// The chance of moving from each state to each.
    pub moves: Vec<Vec<f64>>,
    /// Each state's mixture.
    pub states: Vec<Vec<Gaussian>>,
}

/// The likeliest states.
pub struct Path {
    pub states: Vec<usize>,
    pub log_probability: f64,
}

/// A model's numbers as logarithms, ready for many frames.
struct Scorer<'a> {
    hmm: &'a Hmm,
    start: Vec<f64>,
    /// For each state, the states that can lead to it and the chance that they do.
    arrivals: Vec<Vec<(usize, f64)>>,
    /// Each Gaussian's weighted density at its mean.
    peaks: Vec<Vec<f64>>,
}

impl Hmm {
    /// Whether it is a model of points with `dimensions`, as one read from a file may not be.
    pub fn is_valid(&self, dimensions: usize) -> bool {
        let count = self.states.len();
        let sum_to_one = |chances: &[f64]| {
            chances.iter().all(|&chance| chance >= 0.0) && (chances.iter().sum::<f64>() - 1.0).abs() < 1e-6
        };
        let gaussian = |Gaussian { mean, variance, .. }: &Gaussian| {
            mean.len() == dimensions
                && variance.len() == dimensions
                && variance.iter().all(|&variance| variance > 0.0)
        };
        let mixture = |mixture: &Vec<Gaussian>| {
            mixture.iter().all(gaussian)
                && sum_to_one(&Vec::from_iter(mixture.iter().map(|part| part.weight)))
        };
        self.moves.len() == count
            && self.moves.iter().chain([&self.start]).all(|row| row.len() == count && sum_to_one(row))
            && self.states.iter().all(mixture)
    }

    /// The forward algorithm.
    pub fn log_likelihood(&self, points: &[Point]) -> f64 {
        let scorer = Scorer::new(self);
        let last = points.iter().fold(None, |before: Option<Vec<f64>>, point| {
            Some(scorer.advance(before.as_deref(), &scorer.emissions(point)))
        });
        last.map_or(0.0, log_sum)
    }

    /// The Viterbi algorithm.
    pub fn decode(&self, points: &[Point]) -> Path {
        let (scorer, count) = (Scorer::new(self), self.states.len());
        let (mut scores, mut came_from) = (scorer.start.clone(), Vec::<u32>::new());
        for (at, point) in points.iter().enumerate() {
            if at > 0 {
                let arrive = |from: &Vec<(usize, f64)>| {
                    greatest(from.iter().map(|&(from, chance)| (from, scores[from] + chance)))
                };
                let best: Vec<_> = scorer.arrivals.iter().map(arrive).collect();
                came_from.extend(best.iter().map(|&(from, _)| from as u32));
                scores = best.into_iter().map(|(_, score)| score).collect();
            }
            scores.iter_mut().zip(scorer.emissions(point)).for_each(|(score, emission)| *score += emission);
        }
        let (last, log_probability) = greatest(scores.into_iter().enumerate());
        let mut states = Vec::from_iter(points.first().map(|_| last));
        for row in came_from.chunks_exact(count).rev() {
            states.push(row[states[states.len() - 1]] as usize);
        }
        states.reverse();
        Path { states, log_probability }
    }
}

impl<'a> Scorer<'a> {
    fn new(hmm: &'a Hmm) -> Self {
        let states = 0..hmm.states.len();
        let arrivals = |to: usize| {
            states
                .clone()
                .filter(|&from| hmm.moves[from][to] > 0.0)
                .map(|from| (from, hmm.moves[from][to].ln()))
                .collect()
        };
        let peak = |part: &Gaussian| {
            part.weight.ln()
                - part.variance.iter().map(|variance| (std::f64::consts::TAU * variance).ln()).sum::<f64>()
                    / 2.0
        };
        Scorer {
            hmm,
            start: hmm.start.iter().map(|chance| chance.ln()).collect(),
            arrivals: states.clone().map(arrivals).collect(),
            peaks: hmm.states.iter().map(|mixture| mixture.iter().map(peak).collect()).collect(),
        }
    }

    /// The weighted density of each of a state's Gaussians.
    fn parts(&self, state: usize, point: &[f64]) -> impl Iterator<Item = f64> {
        self.hmm.states[state].iter().zip(&self.peaks[state]).map(move |(part, peak)| {
            let terms = point.iter().zip(&part.mean).zip(&part.variance);
            peak - terms.map(|((x, mean), variance)| (x - mean) * (x - mean) / variance).sum::<f64>() / 2.0
        })
    }

    fn emissions(&self, point: &[f64]) -> Vec<f64> {
        (0..self.peaks.len()).map(|state| log_sum(self.parts(state, point))).collect()
    }

    /// The forward variables of a frame, from those of the one before.
    fn advance(&self, before: Option<&[f64]>, emissions: &[f64]) -> Vec<f64> {
        let reach = |to: usize| match before {
            Some(before) => log_sum(self.arrivals[to].iter().map(|&(from, chance)| before[from] + chance)),
            None => self.start[to],
        };
        emissions.iter().enumerate().map(|(to, emission)| reach(to) + emission).collect()
    }
}

/// The logarithm of the sum of the exponentials.
fn log_sum(logs: impl IntoIterator<Item = f64>) -> f64 {
    let add = |(most, sum): (f64, f64), log: f64| match log > most {
        true => (log, sum * (most - log).exp() + 1.0),
        false => (most, sum + (log - most).exp()),
    };
    let (most, sum) = logs.into_iter().filter(|log| log.is_finite()).fold((f64::NEG_INFINITY, 0.0), add);
    most + sum.ln()
}

fn greatest(scored: impl Iterator<Item = (usize, f64)>) -> (usize, f64) {
    scored.fold((0, f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forward_and_viterbi_agree_with_trying_every_path() {
        let part = |weight, mean, variance| Gaussian { weight, mean: vec![mean], variance: vec![variance] };
        let hmm = Hmm {
            start: vec![0.7, 0.3],
            moves: vec![vec![0.8, 0.2], vec![0.0, 1.0]],
            states: vec![vec![part(0.4, 0.0, 1.0), part(0.6, 1.0, 0.5)], vec![part(1.0, 3.0, 2.0)]],
        };
        let xs = [0.1, 2.0, 0.8, 2.5, 3.1];
        let density = |state: usize, x: f64| {
            let bell = |part: &Gaussian| {
                (-(x - part.mean[0]).powi(2) / 2.0 / part.variance[0]).exp()
                    / (std::f64::consts::TAU * part.variance[0]).sqrt()
            };
            hmm.states[state].iter().map(|part| part.weight * bell(part)).sum::<f64>()
        };
        let path = |number: usize| (0..xs.len()).map(|at| number >> at & 1).collect::<Vec<_>>();
        let chance = |states: Vec<usize>| {
            let moves: f64 = states.windows(2).map(|pair| hmm.moves[pair[0]][pair[1]]).product();
            hmm.start[states[0]]
                * moves
                * states.iter().zip(xs).map(|(&state, x)| density(state, x)).product::<f64>()
        };
        let chances: Vec<f64> = (0..1 << xs.len()).map(path).map(chance).collect();
        let (points, (best, most)) = (xs.map(|x| vec![x]), greatest(chances.iter().copied().enumerate()));
        assert!(hmm.is_valid(1) && !hmm.is_valid(2));
        assert!((hmm.log_likelihood(&points) - chances.iter().sum::<f64>().ln()).abs() < 1e-12);
        assert_eq!(hmm.decode(&points).states, path(best));
        assert!((hmm.decode(&points).log_probability - most.ln()).abs() < 1e-12);
    }
}
