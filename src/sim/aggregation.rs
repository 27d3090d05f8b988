//! The scenario `aggregation`: viewers who ask one node for programmes, each alone or in groups.
//!
//! It runs the daemon's own window, clustering, planner and ledger. Viewers are as in the papers.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::cache::SimCache;
use super::random::Random;
use super::sweep::CapacitySpec;
use crate::config::ByteCount;
use crate::personalize::aggregate::{self, BatchWindow};
use crate::personalize::planner::{Cost, Pick, Plan, PlanGoal, SegmentOffer};
use crate::personalize::{Lexicon, PlanLimits, SHARE_OF_A_DELIVERY};
use crate::policy::{BinId, Holding, Layer, Policy, Rules};

pub const NAME: &str = "aggregation";
pub const ABOUT: &str = "1,500 viewers who ask for programmes, planned alone or in groups";
pub const CAPACITIES: [CapacitySpec; 2] = [CapacitySpec::Percent(1.0), CapacitySpec::Percent(5.0)];

const TERMS: [&str; 6] =
    ["anchor", "news", "sports news", "commercial", "weather forecast", "program header"];
const SEGMENTS: usize = 240;
const VIEWERS: u32 = 1500;
const SECONDS_APART: f64 = 0.1;
const SUBSCRIBERS: f64 = 0.4;
/// Stands in for the deadline: how often a search may look at the clock.
const LOOKS: f64 = 200.0;
/// Each with its window in milliseconds, and whether that is fixed.
const CASES: [(&str, u64, bool); 4] =
    [("alone", 0, false), ("250ms", 250, false), ("3s", 3000, false), ("3s-fixed", 3000, true)];

struct PlanViewer {
    arrives: Duration,
    weight: f32,
    request: PlanGoal,
    /// What a plan of their own is worth, whatever is resident.
    best_value: f64,
}

struct Population {
    offers: Vec<SegmentOffer>,
    viewers: Vec<PlanViewer>,
}

#[derive(Default, Serialize)]
struct AggregationRun {
    case: &'static str,
    policy: String,
    capacity_bytes: u64,
    plans: usize,
    solves: usize,
    origin_bytes: u64,
    delivered_bytes: u64,
    /// As a share of what all the viewers' own best plans are worth.
    relevance_lost: f64,
    mean_wait_seconds: f64,
}

#[derive(Serialize)]
pub struct AggregationReport {
    runs: Vec<AggregationRun>,
}

struct PlanningNode<'a> {
    population: &'a Population,
    cache: SimCache,
    /// When a viewer reaches a segment's version.
    due: BinaryHeap<Reverse<(Duration, usize, usize, usize)>>,
    value: f64,
    run: AggregationRun,
}

fn id(Pick { segment, level }: Pick) -> BinId {
    BinId::of(&format!("{segment}-{level}"))
}

fn solve(request: &PlanGoal, offers: &[SegmentOffer], is_resident: impl Fn(Pick) -> bool) -> Plan {
    let mut looks = 0.0;
    request.plan(offers, is_resident, |share| {
        looks += 1.0;
        looks > share * LOOKS
    })
}

fn worth(request: &PlanGoal, offers: &[SegmentOffer], plan: &Plan) -> f64 {
    plan.picks.iter().map(|&pick| request.value(offers, pick)).sum()
}

/// `length` is in percent of the usual viewers.
pub fn run(seed: u64, length: f64, capacities: &[CapacitySpec], policies: &[Policy]) -> AggregationReport {
    let population = Population::new(seed, (f64::from(VIEWERS) * length / 100.0).ceil() as u32);
    let mut runs = Vec::new();
    for capacity in capacities {
        let capacity = capacity.of(population.library_bytes());
        runs.extend(
            policies.iter().flat_map(|&policy| {
                population.runs(Rules { capacity, floor: Layer::Org, policy, thrift: 0.0 })
            }),
        );
    }
    AggregationReport { runs }
}

impl Population {
    fn new(seed: u64, viewers: u32) -> Population {
        let mut random = Random::new(seed);
        let offer = |place: usize| {
            let (beats, kbps) = (u64::from(60 + random.below(500)), random.between(400.0, 720.0));
            let version = |(shortening, thinning): (u64, f64)| {
                let millis = 160 * beats.div_ceil(shortening);
                Cost { millis, bytes: (millis as f64 * kbps * thinning / 8.0) as u64 }
            };
            SegmentOffer {
                term: place % TERMS.len(),
                versions: [(1, 1.0), (3, 0.4), (9, 0.25)].map(version).into(),
            }
        };
        let offers: Vec<SegmentOffer> = (0..SEGMENTS).map(offer).collect();
        // Without WordNet, so that the outcome is the same on any machine.
        let lexicon = Lexicon { wordnet: None, synonyms: Default::default() };
        let (terms, mut now) = (TERMS.map(|term| lexicon.meaning(term)), 0.0);
        let viewer = |_| {
            now += random.exponential(SECONDS_APART);
            let interest = TERMS[random.below(TERMS.len() as u32) as usize].to_owned();
            let usual = if random.chance(0.5) { 50.0 } else { 150.0 };
            let (seconds, kbps) =
                (random.normal(usual, 70.0).abs().max(10.0), random.normal(1440.0, 320.0).max(100.0));
            let limits = PlanLimits { seconds, kbps, bytes: f64::INFINITY, battery: f64::INFINITY };
            let request = PlanGoal::new(lexicon.preference(&[interest], &terms).ok()?, limits, &offers);
            Some(PlanViewer {
                arrives: Duration::from_secs_f64(now),
                weight: if random.chance(SUBSCRIBERS) { 10.0 } else { 1.0 },
                best_value: worth(&request, &offers, &solve(&request, &offers, |_| false)),
                request,
            })
        };
        Population { viewers: (0..viewers).filter_map(viewer).collect(), offers }
    }

    fn library_bytes(&self) -> u64 {
        self.offers.iter().flat_map(|offer| &offer.versions).map(|cost| cost.bytes).sum()
    }

    /// One run for each window.
    fn runs(&self, rules: Rules) -> [AggregationRun; CASES.len()] {
        CASES.map(|(case, millis, fixed)| {
            let run = AggregationRun {
                case,
                policy: rules.policy.to_string(),
                capacity_bytes: rules.capacity,
                ..AggregationRun::default()
            };
            let mut node = PlanningNode {
                population: self,
                cache: SimCache::new(rules, false),
                due: BinaryHeap::new(),
                value: 0.0,
                run,
            };
            let mut window = BatchWindow::default();
            let served = |(place, viewer): (usize, &PlanViewer)| {
                (window.arrive(viewer.arrives, place as u64, Duration::from_millis(millis), fixed), place)
            };
            let served: Vec<_> = self.viewers.iter().enumerate().map(served).collect();
            for batch in served.chunk_by(|a, b| a.0 == b.0) {
                node.deliver(batch[0].0);
                node.plan(batch[0].0, &Vec::from_iter(batch.iter().map(|&(_, place)| place)));
            }
            node.deliver(Duration::MAX);
            let best: f64 = self.viewers.iter().map(|viewer| viewer.best_value).sum();
            AggregationRun { relevance_lost: 1.0 - node.value / best, ..node.run }
        })
    }
}

impl PlanningNode<'_> {
    /// The first phase: announce and prefetch.
    fn plan(&mut self, now: Duration, batch: &[usize]) {
        let Population { offers, viewers } = self.population;
        for group in aggregate::group(&Vec::from_iter(batch.iter().map(|&place| &viewers[place].request))) {
            let plan = solve(&group.request, offers, |pick| self.cache.ledger.top(id(pick)).is_some());
            self.run.solves += 1;
            for place in group.members.iter().map(|&member| batch[member]) {
                let (viewer, mut due) = (&viewers[place], now);
                self.value += worth(&viewer.request, offers, &plan);
                self.run.plans += 1;
                self.run.mean_wait_seconds += (now - viewer.arrives).as_secs_f64() / viewers.len() as f64;
                for &pick in &plan.picks {
                    self.cache.ledger.announce(id(pick), Layer::Org, viewer.weight);
                    self.due.push(Reverse((due, place, pick.segment, pick.level)));
                    due += Duration::from_millis(offers[pick.segment].versions[pick.level].millis);
                }
            }
            // As in the daemon, a prefetch takes at most half of the cache.
            let mut bytes = 0;
            for &pick in &plan.picks {
                bytes += 2 * offers[pick.segment].versions[pick.level].bytes;
                if bytes < self.cache.ledger.capacity() {
                    self.fetch(pick);
                }
            }
        }
    }

    /// The second phase, for all that is due by `now`.
    fn deliver(&mut self, now: Duration) {
        while let Some(&Reverse((due, place, segment, level))) = self.due.peek()
            && due <= now
        {
            self.due.pop();
            let (pick, weight) = (Pick { segment, level }, self.population.viewers[place].weight);
            self.cache.ledger.request(id(pick), id(pick), Layer::Org, weight, SHARE_OF_A_DELIVERY);
            self.run.delivered_bytes += self.fetch(pick);
            self.cache.ledger.release(id(pick), Layer::Org, weight);
        }
    }

    /// Returns its bytes, resident or not.
    fn fetch(&mut self, pick: Pick) -> u64 {
        let bytes = self.population.offers[pick.segment].versions[pick.level].bytes;
        if self.cache.ledger.top(id(pick)).is_none() {
            self.run.origin_bytes += bytes;
            self.cache.store(id(pick), Layer::Org, Holding::whole(bytes));
        }
        bytes
    }
}

impl fmt::Display for AggregationReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "  capacity  policy      window    plans  solves  origin bytes  relevance lost  mean wait"
        )?;
        self.runs.iter().try_for_each(|run| {
            let [capacity, origin] = [run.capacity_bytes, run.origin_bytes].map(|bytes| ByteCount(bytes).to_string());
            let (AggregationRun { case, policy, plans, solves, .. }, lost) = (run, 100.0 * run.relevance_lost);
            write!(f, "\n{capacity:>10}  {policy:10}  {case:8} {plans:6} {solves:7} {origin:>13} {lost:14.2}% {:8.2} s", run.mean_wait_seconds)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_spares_solves_and_costs_little_relevance() {
        let AggregationReport { runs } = run(1, 10.0, &CAPACITIES[1..], &[Policy::Nccs]);
        let (alone, grouped) = (&runs[0], &runs[2]);
        assert_eq!((alone.solves, alone.mean_wait_seconds, grouped.plans), (150, 0.0, 150));
        assert!(grouped.solves < alone.solves && grouped.mean_wait_seconds < 3.0);
        assert!(alone.relevance_lost < 0.02 && (alone.relevance_lost..0.1).contains(&grouped.relevance_lost));
    }
}
