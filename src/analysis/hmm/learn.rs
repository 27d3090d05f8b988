//! Baum-Welch, for a left-to-right model.

use super::{Gaussian, Hmm, Point, Scorer, log_sum};

/// Training ends once a round gains less than this in log likelihood, for each point.
const CONVERGED: f64 = 1e-3;
/// No chance that the shape allows falls below this, as a few examples rule nothing out.
const LEAST_CHANCE: f64 = 1e-4;
/// A Gaussian that accounts for fewer points than this is left as it is.
const FEWEST_POINTS: f64 = 1e-3;

#[derive(Clone, Copy, Debug)]
pub struct Topology {
    pub states: usize,
    pub mixtures: usize,
}

/// Weighted sums of points and of their squares.
#[derive(Clone)]
struct Moments {
    weight: f64,
    sums: Vec<f64>,
    squares: Vec<f64>,
}

/// How often each part of a model is expected to have been used.
struct Counts {
    start: Vec<f64>,
    moves: Vec<Vec<f64>>,
    parts: Vec<Vec<Moments>>,
}

impl Hmm {
    /// Learns from sequences, of which there is at least one and none is empty. A sequence may begin
    /// and end in any state, and may skip states, but never goes back. No variance falls below its
    /// feature's in `floors`.
    pub fn learn(sequences: &[&[Point]], shape: Topology, floors: &[f64], rounds: usize) -> Hmm {
        let points: usize = sequences.iter().map(|sequence| sequence.len()).sum();
        let (mut hmm, mut before) = (Hmm::guess(sequences, shape, floors), f64::NEG_INFINITY);
        for _ in 0..rounds {
            let (scorer, mut counts) = (Scorer::new(&hmm), Counts::new(shape, floors.len()));
            let likelihood: f64 = sequences.iter().map(|sequence| counts.expect(&scorer, sequence)).sum();
            if likelihood - std::mem::replace(&mut before, likelihood) < CONVERGED * points as f64 {
                break;
            }
            hmm.adopt(&counts, floors);
        }
        hmm
    }

    /// Each state gets an equal stretch of every sequence, and each of its Gaussians an equal run of
    /// those points along the feature in which they differ most.
    fn guess(sequences: &[&[Point]], shape: Topology, floors: &[f64]) -> Hmm {
        let fit = |points: &[&Point]| {
            let mut moments = Moments::new(floors.len());
            points.iter().for_each(|point| moments.add(point, 1.0));
            moments.gaussian(1.0 / shape.mixtures as f64, floors)
        };
        let mixture = |state: usize| {
            let mut points: Vec<&Point> =
                sequences.iter().flat_map(|sequence| share(sequence, state, shape.states)).collect();
            let (widest, _) = super::greatest(fit(&points).variance.into_iter().enumerate());
            points.sort_by(|a, b| a[widest].total_cmp(&b[widest]));
            (0..shape.mixtures).map(|part| fit(share(&points, part, shape.mixtures))).collect()
        };
        let stay = sequences.iter().map(|sequence| sequence.len()).sum::<usize>() as f64
            / (sequences.len() * shape.states) as f64;
        let onward =
            |from: usize| (0..shape.states).map(|to| if to == from { stay } else { 1.0 }).collect::<Vec<_>>();
        Hmm {
            start: chances(&vec![1.0; shape.states], 0),
            moves: (0..shape.states).map(|from| chances(&onward(from), from)).collect(),
            states: (0..shape.states).map(mixture).collect(),
        }
    }

    /// The maximisation step.
    fn adopt(&mut self, counts: &Counts, floors: &[f64]) {
        self.start = chances(&counts.start, 0);
        self.moves = counts.moves.iter().enumerate().map(|(from, row)| chances(row, from)).collect();
        for (mixture, parts) in self.states.iter_mut().zip(&counts.parts) {
            let weights = chances(&Vec::from_iter(parts.iter().map(|moments| moments.weight)), 0);
            for ((part, moments), weight) in mixture.iter_mut().zip(parts).zip(weights) {
                if moments.weight > FEWEST_POINTS {
                    *part = moments.gaussian(weight, floors);
                }
                part.weight = weight;
            }
        }
    }
}

/// One of `parts` equal runs, which overlap if there are too few items to go round.
fn share<T>(items: &[T], part: usize, parts: usize) -> &[T] {
    let start = items.len() * part / parts;
    &items[start..(items.len() * (part + 1) / parts).max(start + 1)]
}

/// Counts as chances. Those before `first` get none.
fn chances(counts: &[f64], first: usize) -> Vec<f64> {
    let total = counts[first..].iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let raised =
        |(at, count): (usize, &f64)| if at < first { 0.0 } else { (count / total).max(LEAST_CHANCE) };
    let total: f64 = counts.iter().enumerate().map(raised).sum();
    counts.iter().enumerate().map(|count| raised(count) / total).collect()
}

impl Moments {
    fn new(dimensions: usize) -> Moments {
        Moments { weight: 0.0, sums: vec![0.0; dimensions], squares: vec![0.0; dimensions] }
    }

    fn add(&mut self, point: &[f64], weight: f64) {
        self.weight += weight;
        for ((sum, square), x) in self.sums.iter_mut().zip(&mut self.squares).zip(point) {
            *sum += weight * x;
            *square += weight * x * x;
        }
    }

    fn gaussian(&self, weight: f64, floors: &[f64]) -> Gaussian {
        let mean: Vec<f64> = self.sums.iter().map(|sum| sum / self.weight).collect();
        let variance = |at: usize| (self.squares[at] / self.weight - mean[at] * mean[at]).max(floors[at]);
        Gaussian { weight, variance: (0..mean.len()).map(variance).collect(), mean }
    }
}

impl Counts {
    fn new(shape: Topology, dimensions: usize) -> Counts {
        Counts {
            start: vec![0.0; shape.states],
            moves: vec![vec![0.0; shape.states]; shape.states],
            parts: vec![vec![Moments::new(dimensions); shape.mixtures]; shape.states],
        }
    }

    /// The expectation step, by forward-backward. Returns the sequence's log likelihood.
    fn expect(&mut self, scorer: &Scorer, points: &[Point]) -> f64 {
        let emissions: Vec<Vec<f64>> = points.iter().map(|point| scorer.emissions(point)).collect();
        let mut forward: Vec<Vec<f64>> = Vec::with_capacity(points.len());
        for emissions in &emissions {
            forward.push(scorer.advance(forward.last().map(Vec::as_slice), emissions));
        }
        let likelihood = log_sum(forward.last().into_iter().flatten().copied());
        let mut backward = vec![0.0; self.start.len()];
        for (at, point) in points.iter().enumerate().rev() {
            let mut earlier = vec![f64::NEG_INFINITY; backward.len()];
            for (state, later) in backward.iter().enumerate() {
                let here = forward[at][state] + later - likelihood;
                for (moments, part) in self.parts[state].iter_mut().zip(scorer.parts(state, point)) {
                    moments.add(point, (here + part - emissions[at][state]).exp());
                }
                if at == 0 {
                    self.start[state] += here.exp();
                    continue;
                }
                for &(from, chance) in &scorer.arrivals[state] {
                    let onward = chance + emissions[at][state] + later;
                    self.moves[from][state] += (forward[at - 1][from] + onward - likelihood).exp();
                    earlier[from] = log_sum([earlier[from], onward]);
                }
            }
            backward = earlier;
        }
        likelihood
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPE: Topology = Topology { states: 3, mixtures: 2 };

    #[test]
    fn it_finds_the_phases_and_never_loses_likelihood() {
        let phases = |lengths: [usize; 3]| {
            let levels =
                lengths.into_iter().zip([0.0, 5.0, -4.0]).flat_map(|(length, level)| vec![level; length]);
            levels.enumerate().map(|(at, level)| vec![level + (at as f64 * 2.4).sin()]).collect::<Vec<_>>()
        };
        let (a, b) = (phases([40, 25, 30]), phases([30, 40, 25]));
        let likelihood = |rounds| {
            let hmm = Hmm::learn(&[&a, &b], SHAPE, &[0.01], rounds);
            hmm.log_likelihood(&a) + hmm.log_likelihood(&b)
        };
        assert!([0, 1, 2, 4, 8].map(likelihood).is_sorted() && likelihood(8) > likelihood(0) + 20.0);
        let hmm = Hmm::learn(&[&a, &b], SHAPE, &[0.01], 30);
        assert_eq!(hmm.decode(&phases([2, 3, 1])).states, [0, 0, 1, 1, 1, 2]);
        assert_eq!([hmm.moves[1][0], hmm.moves[2][0], hmm.moves[2][1]], [0.0; 3]);
    }

    #[test]
    fn a_single_point_gives_a_sound_model() {
        assert!(Hmm::learn(&[&[vec![1.0, 2.0]]], SHAPE, &[0.01; 2], 5).is_valid(2));
    }
}
