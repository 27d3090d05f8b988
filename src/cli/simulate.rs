//! `vedge simulate`: sweep policies and capacities over a trace or a scenario.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{ArgGroup, ValueEnum, value_parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::{Json, WrongUsage};
use crate::config::{ByteCount, ByteRate, Value};
use crate::policy::steering::Steer;
use crate::policy::{Layer, Policy};
use crate::sim::report::SweepReport;
use crate::sim::scenarios::{self, Draw};
use crate::sim::trace::{self, DateOrder, Trace};
use crate::sim::{CapacitySpec, Experiment, LayerSizes, Sweep, aggregation, ladders};

#[derive(clap::Args)]
#[command(group(ArgGroup::new("input").required(true)))]
pub struct SimulateArgs {
    /// Tables of time, id and size, or access logs of nginx, Apache or vedge; gzip too; - for standard input
    #[arg(long, group = "input", value_name = "FILE", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// How to read a trace's dates such as 04/03/2026 [default: as the file's other dates show]
    #[arg(long, value_name = "ORDER", ignore_case = true, conflicts_with = "scenario")]
    date_order: Option<DateOrder>,
    /// A generated workload
    #[arg(long, group = "input", value_name = "NAME", value_parser = scenario())]
    scenario: Option<String>,
    /// Of each node: sizes, or shares of all the titles' bytes, as in 20G,25%
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = capacity)]
    capacity: Vec<CapacitySpec>,
    /// Replacement policies, as in nccs,lru, or all
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = policies)]
    policy: Vec<&'static [Policy]>,
    /// Values of policy.thrift for nccs, from 0 for the most hits to 100 for the fewest uplink bytes
    #[arg(long, value_name = "PERCENT", value_delimiter = ',', default_value = "0",
          value_parser = value_parser!(u8).range(..=100))]
    thrift: Vec<u8>,
    /// Whether nodes make layers: on, off, or on,off [default: off for a trace]
    #[arg(long, value_name = "ON|OFF", value_delimiter = ',', value_parser = bool::read)]
    layers: Vec<bool>,
    /// The lowest layer that a free viewer is given
    #[arg(long, value_name = "LAYER", default_value = "base")]
    floor: Layer,
    /// The size of mid, as a share of the original's
    #[arg(long, value_name = "PERCENT", default_value = "39", value_parser = percent)]
    mid_size: f64,
    /// The size of base, as a share of the original's
    #[arg(long, value_name = "PERCENT", default_value = "11", value_parser = percent)]
    base_size: f64,
    /// The size of a video's prefixes, which are made with its layers
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    prefix_size: f64,
    /// The size of its key frames, likewise
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent)]
    key_frames_size: f64,
    /// The share of a trace's plays that are subscribers', drawn at random
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percent, conflicts_with = "scenario")]
    subscribers: f64,
    /// Run only these of the scenario's cases
    #[arg(long, value_name = "NAME", value_delimiter = ',', conflicts_with = "trace")]
    case: Vec<String>,
    /// Shorten the scenario to this share of its plays or sessions
    #[arg(long, value_name = "PERCENT", default_value = "100", value_parser = length, conflicts_with = "trace")]
    length: f64,
    /// For the ladders scenario: how many watch at once [default: 20,80]
    #[arg(long, value_name = "COUNT", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=2000))]
    viewers: Vec<u32>,
    /// For the ladders scenario: the uplink's rate [default: 8Mbit]
    #[arg(long, value_name = "RATE", value_parser = ByteRate::read)]
    uplink: Option<ByteRate>,
    /// For the ladders scenario: values of layers.steer [default: resident and busy for nccs, else off]
    #[arg(long, value_name = "MODE", value_delimiter = ',')]
    steer: Vec<Steer>,
    /// The scenario's viewers announce no plans
    #[arg(long, conflicts_with = "trace")]
    no_plans: bool,
    /// Decides all that is drawn at random
    #[arg(long, value_name = "NUMBER", default_value_t = 1)]
    seed: u64,
    /// A folder for the table, the JSON and the SVG charts; created if missing
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write the plays of the first case's first session, as CSV
    #[arg(long, value_name = "FILE", conflicts_with = "trace")]
    write_plays: Option<PathBuf>,
    #[command(flatten)]
    json: Json,
}

fn scenario() -> PossibleValuesParser {
    let names = scenarios::ALL.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about));
    let apart = [(aggregation::NAME, aggregation::ABOUT), (ladders::NAME, ladders::ABOUT)];
    PossibleValuesParser::new(names.chain(apart.map(|(name, about)| PossibleValue::new(name).help(about))))
}

fn policies(text: &str) -> Result<&'static [Policy], String> {
    let all = Policy::value_variants();
    if text.eq_ignore_ascii_case("all") {
        return Ok(all);
    }
    let named = Policy::read(text.trim())?;
    Ok(all.iter().find(|&&policy| policy == named).map_or(&[], std::slice::from_ref))
}

fn percent(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').trim_end().parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or_else(|| "use a share from 0 to 100%".to_owned())
}

fn length(text: &str) -> Result<f64, String> {
    Some(percent(text)?).filter(|&share| share > 0.0).ok_or_else(|| "use a share above 0".to_owned())
}

fn capacity(text: &str) -> Result<CapacitySpec, String> {
    let text = text.trim();
    let read = match text.strip_suffix('%') {
        // With their layers, all titles take more than 100%.
        Some(share) => share
            .trim()
            .parse()
            .ok()
            .filter(|&share| share > 0.0 && share <= 1000.0)
            .map(CapacitySpec::Percent),
        None => ByteCount::read(text).ok().filter(|size| size.0 > 0).map(|size| CapacitySpec::Bytes(size.0)),
    };
    read.ok_or_else(|| "use a size above zero such as 20G or 1.5GiB, or a share such as 25%".to_owned())
}

/// For the scenarios that are no sweep of plays.
fn refuse_sweep_flags(args: &SimulateArgs) -> Result<()> {
    if !args.case.is_empty() || args.out.is_some() || args.write_plays.is_some() {
        return Err(WrongUsage("this scenario takes no --case, --out or --write-plays".to_owned()).into());
    }
    Ok(())
}

fn run_ladders(args: &SimulateArgs) -> Result<()> {
    refuse_sweep_flags(args)?;
    if !args.layers.is_empty() || args.thrift != [0] {
        return Err(
            WrongUsage("this scenario takes no --layers or --thrift; try --steer off".to_owned()).into()
        );
    }
    let modes = |policy| {
        let usual =
            if policy == Policy::Nccs { vec![Steer::Resident, Steer::Busy] } else { vec![Steer::Off] };
        given_or(&args.steer, usual).into_iter().map(move |steer| (policy, steer))
    };
    let policies = given_or(&args.policy.concat(), vec![Policy::Nccs, Policy::Lru]);
    let sweep = ladders::LadderSweep {
        capacities: given_or(&args.capacity, vec![CapacitySpec::Percent(10.0)]),
        viewers: given_or(&args.viewers, vec![20, 80]),
        nodes: policies.into_iter().flat_map(modes).collect(),
        uplink: args.uplink.map_or(8e6, |rate| 8.0 * rate.0 as f64),
        floor: args.floor,
        seed: args.seed,
        length: args.length,
    };
    let report: ladders::LadderReport = sweep.run();
    args.json.report(&report, &report)
}

fn run_aggregation(args: &SimulateArgs) -> Result<()> {
    refuse_sweep_flags(args)?;
    let capacities = given_or(&args.capacity, aggregation::CAPACITIES.into());
    let policies = given_or(&args.policy.concat(), vec![Policy::Nccs]);
    let report = aggregation::run(args.seed, args.length, &capacities, &policies);
    args.json.report(&report, &report)
}

pub fn run(args: SimulateArgs) -> Result<()> {
    if args.scenario.as_deref() == Some(ladders::NAME) {
        return run_ladders(&args);
    }
    if !args.viewers.is_empty() || args.uplink.is_some() || !args.steer.is_empty() {
        return Err(
            WrongUsage("--viewers, --uplink and --steer are for --scenario ladders".to_owned()).into()
        );
    }
    if args.scenario.as_deref() == Some(aggregation::NAME) {
        return run_aggregation(&args);
    }
    let sweep = sweep(&args)?;
    if let Some(folder) = &args.out {
        fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }
    if let (Some(path), Some(case)) = (&args.write_plays, sweep.cases.first()) {
        write(path, &trace::write(&case.workload))?;
    }
    let bar = progress("simulating", sweep.events())?;
    let runs = sweep.run(|events| bar.inc(events));
    drop(bar);
    let report = SweepReport::new(&runs, args.seed);
    if let Some(folder) = &args.out {
        write(&folder.join("results.txt"), &format!("{report}\n"))?;
        write(&folder.join("results.json"), &(serde_json::to_string_pretty(&report)? + "\n"))?;
        report.charts().iter().try_for_each(|(name, chart)| write(&folder.join(name), chart))?;
    }
    args.json.report(&report, &report)
}

/// The study's own sweep, but for what the flags say.
fn sweep(args: &SimulateArgs) -> Result<Sweep> {
    let scenario = scenarios::ALL.iter().find(|scenario| args.scenario.as_deref() == Some(scenario.name));
    let Experiment { mut cases, capacities, policies, layers } = match scenario {
        Some(scenario) => {
            (scenario.build)(Draw { seed: args.seed, length: args.length, plans: !args.no_plans })
        }
        None => read(&args.trace, args.date_order)?.into_study(args.subscribers / 100.0, args.seed)?,
    };
    let known: Vec<&str> = cases.iter().map(|case| case.name.as_str()).collect();
    if let Some(unknown) = args.case.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(
            WrongUsage(format!("the scenario has no case `{unknown}`: use {}", known.join(", "))).into()
        );
    }
    cases.retain(|case| args.case.is_empty() || args.case.contains(&case.name));
    Ok(Sweep {
        cases,
        capacities: given_or(&args.capacity, capacities.into_iter().map(CapacitySpec::Percent).collect()),
        policies: given_or(&args.policy.concat(), policies),
        layers: given_or(&args.layers, layers),
        thrifts: args.thrift.clone(),
        layer_sizes: LayerSizes {
            mid: args.mid_size,
            base: args.base_size,
            prefix: args.prefix_size,
            key_frames: args.key_frames_size,
        },
        floor: args.floor,
    })
}

fn given_or<T: Clone>(given: &[T], usual: Vec<T>) -> Vec<T> {
    if given.is_empty() { usual } else { given.to_vec() }
}

fn read(paths: &[PathBuf], order: Option<DateOrder>) -> Result<Trace> {
    let bar = progress(
        "reading",
        paths.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum(),
    )?;
    let mut trace = Trace::default();
    for path in paths {
        let mut add = || {
            let source: Box<dyn Read> =
                if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
            trace.read(bar.wrap_read(source), order)
        };
        if let Some(warning) = add().with_context(|| format!("cannot read {}", path.display()))? {
            bar.suspend(|| eprintln!("warning: {}: {warning}", path.display()));
        }
    }
    drop(bar);
    if trace.passed_over > 0 {
        eprintln!("vedge: passed over {} lines that are no GET answered with content", trace.passed_over);
    }
    Ok(trace)
}

/// It shows only on a terminal, and goes when dropped.
fn progress(job: &'static str, steps: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {percent:>3}% {eta} left")?;
    Ok(ProgressBar::new(steps).with_style(style).with_prefix(job).with_finish(ProgressFinish::AndClear))
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
