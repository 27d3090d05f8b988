//! `vedge knapsack`: the planner's solver on a benchmark instance.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;

use super::output::Json;
use crate::personalize::mmkp::{Item, Problem};
use crate::system::text;

#[derive(clap::Args)]
pub struct KnapsackArgs {
    /// In Khan's format: the numbers of groups, items and limits; the limits; and for each group its
    /// number, and each item's value and costs
    file: PathBuf,
    /// Give the best so far after this long
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = humantime::parse_duration)]
    deadline: Duration,
    #[command(flatten)]
    json: Json,
}

pub fn run(args: KnapsackArgs) -> Result<()> {
    let problem = parse(&text::read(&args.file)?).with_context(|| args.file.display().to_string())?;
    let began = Instant::now();
    let best = problem
        .solve(None, &mut || began.elapsed() > args.deadline)
        .context("nothing that fits was found")?;
    let report = json!({ "value": best.value, "optimal": best.optimal, "seconds": began.elapsed().as_secs_f64(), "picks": best.picks });
    args.json
        .report(&report, format!("{:.2}{}", best.value, if best.optimal { ", proved optimal" } else { "" }))
}

/// What follows the last group is left unread: the published files have a solution there.
fn parse(text: &str) -> Result<Problem> {
    let mut words =
        text::entries(text).flat_map(|(line, text)| text.split_whitespace().map(move |word| (line, word)));
    let mut number = |whole: bool| {
        let (line, word) = words.next().context("it ends too soon")?;
        let fits = |number: &f64| (0.0..1e12).contains(number) && (!whole || number.fract() == 0.0);
        let kind = if whole { "whole number" } else { "number" };
        word.parse().ok().filter(fits).ok_or_else(|| anyhow!("line {line}: `{word}` is no {kind} from 0 up"))
    };
    let [groups, items, dimensions] =
        [number(true)?, number(true)?, number(true)?].map(|count| count as usize);
    ensure!(items > 0 && dimensions > 0, "it needs at least one item and one limit");
    let limits = (0..dimensions).map(|_| number(true)).collect::<Result<_>>()?;
    let group = |_| {
        number(true)?;
        let item = |_| {
            Ok(Item {
                value: number(false)?,
                costs: (0..dimensions).map(|_| number(true)).collect::<Result<_>>()?,
            })
        };
        (0..items).map(item).collect()
    };
    Ok(Problem { limits, groups: (0..groups).map(group).collect::<Result<_>>()? })
}
