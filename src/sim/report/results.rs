//! A sweep's results, and the measures that are reported of them.

use serde::Serialize;

use crate::config::ByteCount;
use crate::policy::Layer;
use crate::sim::figures::Figures;
use crate::sim::sweep::{SweepRun, SweepSetup};

/// A capacity is advised if it brings this share of the largest one's savings.
const ENOUGH: f64 = 0.9;

/// A figure that has a chart of its own.
pub struct Measure {
    pub file: &'static str,
    pub title: &'static str,
    pub of: fn(&Figures) -> Option<f64>,
    pub spell: fn(f64) -> String,
}

pub const MEASURES: [Measure; 5] = [
    Measure {
        file: "hit-ratio",
        title: "Hit ratio, at any layer",
        of: |all| Some(all.hit_ratio),
        spell: percent,
    },
    Measure {
        file: "byte-hit-ratio",
        title: "Byte hit ratio",
        of: |all| Some(all.byte_hit_ratio),
        spell: percent,
    },
    Measure {
        file: "subscriber-hit-ratio",
        title: "Subscribers' hit ratio",
        of: |all| all.subscriber_hit_ratio,
        spell: percent,
    },
    Measure {
        file: "origin-bytes",
        title: "Bytes from the origin",
        of: |all| Some(all.origin_bytes as f64),
        spell: |bytes| ByteCount(bytes as u64).to_string(),
    },
    Measure {
        file: "latency",
        title: "Mean time to the first byte",
        of: |all| Some(all.mean_latency_seconds),
        spell: |seconds| format!("{:.0} ms", seconds * 1000.0),
    },
];

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

impl SweepSetup {
    pub fn policy_label(&self) -> String {
        if self.thrift == 0 {
            self.policy.to_string()
        } else {
            format!("{} thrift {}", self.policy, self.thrift)
        }
    }

    pub fn capacity_label(&self) -> String {
        let share = format!("{:.2}", self.capacity_share * 100.0);
        format!("{} ({}%)", ByteCount(self.capacity_bytes), share.trim_end_matches('0').trim_end_matches('.'))
    }
}

#[derive(Serialize)]
pub struct SweepReport<'a> {
    /// Repeated at the top, where a report of one run is easiest to read.
    #[serde(flatten)]
    first: Option<&'a SweepRun>,
    seed: u64,
    pub runs: &'a [SweepRun],
}

impl<'a> SweepReport<'a> {
    pub fn new(runs: &'a [SweepRun], seed: u64) -> SweepReport<'a> {
        SweepReport { first: runs.first(), seed, runs }
    }

    pub fn varies<T: PartialEq>(&self, aspect: impl Fn(&SweepSetup) -> T) -> bool {
        self.runs.windows(2).any(|pair| aspect(&pair[0].setup) != aspect(&pair[1].setup))
    }

    /// What tells a run from the others of its capacity.
    pub fn label(&self, setup: &SweepSetup) -> String {
        let case = self.varies(|setup| setup.case.clone()).then(|| setup.case.clone());
        let layers = (self.varies(|setup| setup.layers) && !setup.layers).then(|| "no layers".to_owned());
        [case, Some(setup.policy_label()), layers].into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    /// The runs that differ only in capacity, the smallest first.
    pub fn series(&self) -> Vec<(String, Vec<&'a SweepRun>)> {
        let mut series: Vec<(String, Vec<&SweepRun>)> = Vec::new();
        for run in self.runs {
            let label = self.label(&run.setup);
            match series.iter_mut().find(|(other, _)| *other == label) {
                Some((_, runs)) => runs.push(run),
                None => series.push((label, vec![run])),
            }
        }
        series.iter_mut().for_each(|(_, runs)| runs.sort_by_key(|run| run.setup.capacity_bytes));
        series
    }

    /// For the first series, the capacity beyond which little more is saved.
    pub fn advice(&self) -> Option<String> {
        let (label, runs) = self.series().into_iter().next().filter(|(_, runs)| runs.len() > 1)?;
        let most = runs.iter().map(|run| run.figures.uplink_saved()).fold(0.0, f64::max);
        let SweepRun { setup, figures, .. } =
            runs.iter().find(|run| run.figures.uplink_saved() > ENOUGH * most)?;
        let beyond = match runs.last()?.setup.capacity_bytes == setup.capacity_bytes {
            true => "That is the largest in this sweep, and a larger one may save more.".to_owned(),
            false => format!("No capacity in this sweep saves more than {}.", percent(most)),
        };
        Some(format!(
            "Buy {} a node ({label}): it saves {} of the uplink, with {} of plays at `org`.\n{beyond}",
            ByteCount(setup.capacity_bytes),
            percent(figures.uplink_saved()),
            percent(figures.layer_shares[&Layer::Org]),
        ))
    }
}
