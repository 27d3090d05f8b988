//! A figure against capacity, with a line for each policy and case.

use super::results::{Measure, SweepReport};
use super::svg::{Anchor, GRID, LINE, MARGIN, Svg, TOP, ticks, width_of};
use crate::config::ByteCount;
use crate::sim::sweep::SweepRun;

const LEFT: f64 = 84.0;
const WIDTH: f64 = 560.0;
const LEAST_HEIGHT: f64 = 360.0;
/// Room for a capacity's label.
const LABEL: f64 = 60.0;
/// One for each policy. Further lines repeat them with dashes.
const COLOURS: [&str; 12] = [
    "#d62728", "#1f77b4", "#2ca02c", "#ff7f0e", "#9467bd", "#17becf", "#8c564b", "#e377c2", "#7f7f7f",
    "#bcbd22", "#393b79", "#006d5b",
];
const DASHES: [&str; 4] = ["none", "6 4", "2 3", "8 3 2 3"];

pub fn chart(report: &SweepReport, measure: &Measure) -> String {
    let value = |run: &SweepRun| (measure.of)(&run.figures).unwrap_or(0.0);
    let series = report.series();
    let height = LEAST_HEIGHT.max(series.len() as f64 * LINE);
    let ticks = ticks(report.runs.iter().map(value).fold(0.0, f64::max));
    let y = |value: f64| TOP + height * (1.0 - value / ticks[ticks.len() - 1]);
    let mut capacities: Vec<u64> = report.runs.iter().map(|run| run.setup.capacity_bytes).collect();
    capacities.sort_unstable();
    capacities.dedup();
    let log = |bytes: u64| (bytes as f64).ln_1p();
    let (least, most) = (log(capacities[0]), log(capacities[capacities.len() - 1]));
    let x = |bytes: u64| LEFT + WIDTH * (log(bytes) - least) / (most - least).max(f64::EPSILON);

    let mut svg = Svg::default();
    for &tick in &ticks {
        svg.line(&[(LEFT, y(tick)), (LEFT + WIDTH, y(tick))], GRID, 1.0, "none");
        svg.text((LEFT - 8.0, y(tick)), Anchor::End, &(measure.spell)(tick));
    }
    let mut labelled = 0.0;
    for &bytes in &capacities {
        svg.line(&[(x(bytes), TOP), (x(bytes), TOP + height)], GRID, 1.0, "none");
        if x(bytes) >= labelled + LABEL {
            labelled = x(bytes);
            svg.text((labelled, TOP + height + LINE), Anchor::Middle, &ByteCount(bytes).to_string());
        }
    }
    svg.text(
        (LEFT + WIDTH / 2.0, TOP + height + 2.2 * LINE),
        Anchor::Middle,
        "capacity of each node (logarithmic)",
    );

    // The legend runs in the order of the lines' right ends.
    let mut ends: Vec<usize> = (0..series.len()).collect();
    let end = |place: usize| series[place].1.last().map_or(0.0, |run| value(run));
    ends.sort_by(|&a, &b| end(b).total_cmp(&end(a)));
    let (legend, colours) = (LEFT + WIDTH + 24.0, colours_needed(report, series.len()));
    for (row, place) in ends.into_iter().enumerate().rev() {
        let (label, runs) = &series[place];
        let (colour, dashes) = (COLOURS[place % colours], DASHES[place / colours % DASHES.len()]);
        let points: Vec<_> = runs.iter().map(|run| (x(run.setup.capacity_bytes), y(value(run)))).collect();
        svg.line(&points, colour, 2.0, dashes);
        points.into_iter().for_each(|point| svg.dot(point, colour));
        let middle = TOP + (row as f64 + 0.5) * LINE;
        svg.line(&[(legend, middle), (legend + 28.0, middle)], colour, 2.0, dashes);
        svg.text((legend + 36.0, middle), Anchor::Start, label);
    }
    let width = legend + 36.0 + width_of(series.iter().map(|(label, _)| label)) + MARGIN;
    svg.finish(measure.title, (width, TOP + height + 2.5 * LINE + MARGIN))
}

/// Where several policies are compared, each keeps its colour in all cases.
fn colours_needed(report: &SweepReport, lines: usize) -> usize {
    let first = report.runs[0].setup.policy_label();
    let policies = report.runs.iter().skip(1).take_while(|run| run.setup.policy_label() != first).count() + 1;
    if policies > 1 && lines <= policies * DASHES.len() { policies.min(COLOURS.len()) } else { COLOURS.len() }
}
