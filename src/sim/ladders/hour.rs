//! The viewers of the busy hour, and the figures that come of it.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::node::{Segment, SimNode, Viewing};
use super::player::Player;
use super::{LADDER, SEGMENT_SECONDS, SEGMENTS, TITLES};
use crate::config::ByteCount;
use crate::policy::steering::{HOLD_SECONDS, Steer};
use crate::policy::{Layer, Policy, Rules};
use crate::sim::random::{Random, Zipf};
use crate::sim::sweep::CapacitySpec;

pub const NAME: &str = "ladders";
pub const ABOUT: &str = "a busy hour of adaptive players on 100 ladders, behind an uplink of limited rate";

const ZIPF_EXPONENT: f64 = 0.9;
/// The share of viewers who leave before the end, at any point alike.
const LEAVERS: f64 = 0.25;
/// The cache warms for the first hours, and the last is measured.
const HOURS: (f64, f64) = (3.0, 1.0);
/// In seconds. A hit takes one step.
const STEP: f64 = 0.05;

pub struct LadderSweep {
    pub capacities: Vec<CapacitySpec>,
    pub viewers: Vec<u32>,
    pub nodes: Vec<(Policy, Steer)>,
    /// In bit/s.
    pub uplink: f64,
    pub floor: Layer,
    pub seed: u64,
    /// In percent.
    pub length: f64,
}

#[derive(Serialize)]
struct LadderRun {
    capacity_bytes: u64,
    viewers: u32,
    policy: Policy,
    steer: Steer,
    /// Of the time after a start.
    stalled_share: f64,
    /// The most that one playback stalled.
    worst_stalled_seconds: f64,
    /// The geometric mean over segments.
    kbit_per_second: f64,
    mean_start_seconds: f64,
    origin_bytes: u64,
    playable_offline: usize,
}

#[derive(Serialize)]
pub struct LadderReport {
    runs: Vec<LadderRun>,
}

#[derive(Default)]
struct Tally {
    played: f64,
    stalled: f64,
    worst_stalled: f64,
    /// Each is a sum and its count.
    log_rates: (f64, f64),
    starts: (f64, f64),
}

struct Playback {
    viewing: Viewing,
    player: Player,
    /// The number of segments after which the viewer leaves.
    segments: usize,
    /// The segment that it waits for, and for how long it has.
    awaited: Option<(Segment, f64)>,
    stalled: f64,
}

impl Playback {
    fn is_over(&self) -> bool {
        self.player.next_segment == self.segments && self.player.buffer <= 0.0
    }

    fn step(&mut self, node: &mut SimNode, now: Duration, tally: &mut Tally) {
        let player = &mut self.player;
        if player.buffer > 0.0 {
            (player.buffer, tally.played) = (player.buffer - STEP, tally.played + STEP);
        } else if player.next_segment > 0 {
            (self.stalled, tally.stalled) = (self.stalled + STEP, tally.stalled + STEP);
            tally.worst_stalled = tally.worst_stalled.max(self.stalled);
        } else {
            tally.starts.0 += STEP;
        }
        if let Some((segment, seconds)) = &mut self.awaited {
            *seconds += STEP;
            match node.transfers.iter().find(|(other, _)| other == segment) {
                Some((_, left)) if !player.abandons(segment.bits() - left, *left, *seconds) => return,
                Some(_) => {}
                None => {
                    player.note_transfer(segment.bits(), *seconds);
                    (player.next_segment, player.buffer) =
                        (player.next_segment + 1, player.buffer + SEGMENT_SECONDS);
                    tally.log_rates =
                        (tally.log_rates.0 + LADDER[segment.rendition].ln(), tally.log_rates.1 + 1.0);
                }
            }
            self.awaited = None;
        }
        if player.is_hungry() && player.next_segment < self.segments {
            let segment =
                Segment { title: self.viewing.title, rendition: player.choose(), index: player.next_segment };
            node.request(&mut self.viewing, segment, now);
            self.awaited = Some((segment, 0.0));
        }
    }
}

impl LadderSweep {
    pub fn run(&self) -> LadderReport {
        let catalogue = LADDER.iter().sum::<f64>() / 8.0 * SEGMENT_SECONDS * (SEGMENTS * TITLES) as f64;
        let mut runs = Vec::new();
        for capacity in self.capacities.iter().map(|capacity| capacity.of(catalogue as u64)) {
            for &viewers in &self.viewers {
                runs.extend(self.nodes.iter().map(|&(policy, steer)| {
                    self.run_one(Rules { capacity, floor: self.floor, policy, thrift: 0.0 }, steer, viewers)
                }));
            }
        }
        LadderReport { runs }
    }

    fn run_one(&self, rules: Rules, steer: Steer, viewers: u32) -> LadderRun {
        let (mut random, zipf) = (Random::new(self.seed), Zipf::new(TITLES as u32, ZIPF_EXPONENT));
        let (mut node, mut tally) = (SimNode::new(rules, steer, self.uplink), Tally::default());
        let (mut playbacks, mut lapsing) = (Vec::<Playback>::new(), Vec::<Viewing>::new());
        let steps = |hours: f64| (hours * 36.0 * self.length / STEP) as u32;
        for step in 0..steps(HOURS.0 + HOURS.1) {
            let now = Duration::from_secs_f64(f64::from(step) * STEP);
            if step == steps(HOURS.0) {
                (tally, node.origin_bits) = Default::default();
            }
            // The viewers come over the length of one title, and each is followed at once by another.
            let present =
                (now.as_secs_f64() / (SEGMENT_SECONDS * SEGMENTS as f64)).min(1.0) * f64::from(viewers);
            if (playbacks.len() as f64) < present {
                let all = playbacks.iter().map(|playback| &playback.viewing).chain(&lapsing);
                let reserved = all.map(|viewing| viewing.reservation.rate(now)).sum();
                let (viewing, listed) = node.begin(zipf.draw(&mut random) as usize, now, reserved);
                let segments = if random.chance(LEAVERS) {
                    1 + random.below(SEGMENTS as u32) as usize
                } else {
                    SEGMENTS
                };
                playbacks.push(Playback {
                    viewing,
                    player: Player::new(listed),
                    segments,
                    awaited: None,
                    stalled: 0.0,
                });
                tally.starts.1 += 1.0;
            }
            node.carry(STEP);
            playbacks.iter_mut().for_each(|playback| playback.step(&mut node, now, &mut tally));
            node.transfers.retain(|(segment, _)| {
                playbacks
                    .iter()
                    .any(|playback| playback.awaited.is_some_and(|(awaited, _)| awaited == *segment))
            });
            lapsing.extend(
                playbacks.extract_if(.., |playback| playback.is_over()).map(|playback| playback.viewing),
            );
            for viewing in lapsing.extract_if(.., |viewing| viewing.reservation.is_over(now, HOLD_SECONDS)) {
                node.end(&viewing);
            }
        }
        let mean = |(sum, count): (f64, f64)| sum / count.max(1.0);
        LadderRun {
            capacity_bytes: rules.capacity,
            viewers,
            policy: rules.policy,
            steer,
            stalled_share: mean((tally.stalled, tally.stalled + tally.played)),
            worst_stalled_seconds: tally.worst_stalled,
            kbit_per_second: mean(tally.log_rates).exp() / 1e3,
            mean_start_seconds: mean(tally.starts),
            origin_bytes: (node.origin_bits / 8.0) as u64,
            playable_offline: node.playable_offline(),
        }
    }
}

impl fmt::Display for LadderReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("  capacity  viewers  policy      steer     stalled    worst  kbit/s    start  origin bytes  offline")?;
        self.runs.iter().try_for_each(|run| {
            let [capacity, origin] =
                [run.capacity_bytes, run.origin_bytes].map(|bytes| ByteCount(bytes).to_string());
            let (steer, stalled) = (format!("{:?}", run.steer).to_lowercase(), 100.0 * run.stalled_share);
            write!(f, "\n{capacity:>10} {:8}  {:10}  {steer:8} {stalled:7.2}%", run.viewers, run.policy)?;
            write!(
                f,
                " {:6.1} s {:7.0} {:6.2} s",
                run.worst_stalled_seconds, run.kbit_per_second, run.mean_start_seconds
            )?;
            write!(f, " {origin:>13} {:8}", run.playable_offline)
        })
    }
}
