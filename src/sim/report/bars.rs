//! Charts with a bar for each run.

use super::results::{Measure, SweepReport, percent};
use super::svg::{Anchor, LINE, MARGIN, Svg, TOP, width_of};
use crate::policy::Layer;
use crate::sim::figures::Figures;

const WIDTH: f64 = 480.0;
/// For the figure at a bar's end.
const NOTE: f64 = 80.0;
const PLAYS: [(&str, &str); 4] = [
    ("hit at org", "#08519c"),
    ("hit at mid", "#6baed6"),
    ("hit at base", "#fdae6b"),
    ("miss, at org", "#d9d9d9"),
];

/// Its parts, each as a share of the full width and a colour, and the figure at its end.
type Bar = (Vec<(f64, &'static str)>, String);

pub fn of_measure(report: &SweepReport, measure: &Measure) -> String {
    let value = |figures: &Figures| (measure.of)(figures).unwrap_or(0.0);
    let most = report.runs.iter().map(|run| value(&run.figures)).fold(f64::MIN_POSITIVE, f64::max);
    chart(report, measure.title, &[], |figures| {
        (vec![(value(figures) / most, PLAYS[0].1)], (measure.spell)(value(figures)))
    })
}

/// What each hit ratio was bought with.
pub fn of_plays(report: &SweepReport) -> String {
    chart(report, "Plays by layer, and the hit ratio", &PLAYS, |figures| {
        let [org, mid, base] = Layer::BEST_FIRST.map(|layer| figures.layer_shares[&layer]);
        let misses = 1.0 - figures.hit_ratio;
        let shares = [(org - misses).max(0.0), mid, base, misses];
        (shares.into_iter().zip(PLAYS.map(|(_, colour)| colour)).collect(), percent(figures.hit_ratio))
    })
}

fn chart(
    report: &SweepReport,
    title: &str,
    legend: &[(&str, &str)],
    bar: impl Fn(&Figures) -> Bar,
) -> String {
    let labels: Vec<String> = report.runs.iter().map(|run| report.label(&run.setup)).collect();
    let left = 2.0 * MARGIN + width_of(&labels);
    let (mut svg, mut y, mut capacity) = (Svg::default(), TOP, None);
    for (place, (name, colour)) in legend.iter().enumerate() {
        let x = left + WIDTH * place as f64 / legend.len() as f64;
        svg.bar((x, y), 13.0, colour);
        svg.text((x + LINE, y), Anchor::Start, name);
    }
    for (run, label) in report.runs.iter().zip(&labels) {
        if capacity.replace(run.setup.capacity_bytes) != Some(run.setup.capacity_bytes) {
            y += 1.5 * LINE;
            svg.text((left, y), Anchor::Start, &format!("{} a node", run.setup.capacity_label()));
        }
        y += LINE;
        svg.text((left - 8.0, y), Anchor::End, label);
        let ((parts, note), mut x) = (bar(&run.figures), left);
        for (share, colour) in parts {
            svg.bar((x, y), share * WIDTH, colour);
            x += share * WIDTH;
        }
        svg.text((x + 6.0, y), Anchor::Start, &note);
    }
    svg.finish(title, (left + WIDTH + NOTE, y + LINE + MARGIN))
}
