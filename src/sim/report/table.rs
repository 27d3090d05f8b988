//! The table: one row for each run, with all its figures side by side.

use super::results::SweepReport;
use crate::config::ByteCount;
use crate::policy::Layer;
use crate::sim::sweep::SweepRun;

/// Its heading has two lines.
struct Cell {
    heading: [&'static str; 2],
    text: String,
    is_number: bool,
}

fn cells(report: &SweepReport, SweepRun { setup, figures, facts }: &SweepRun) -> Vec<Cell> {
    let word = |name, text| Cell { heading: ["", name], text, is_number: false };
    let number = |above, name, text| Cell { heading: [above, name], text, is_number: true };
    let share = |above, name, ratio: f64| number(above, name, format!("{:.1}", ratio * 100.0));
    let mut cells = vec![word("capacity", setup.capacity_label())];
    cells.extend(report.varies(|setup| setup.case.clone()).then(|| word("case", setup.case.clone())));
    cells.extend([
        word("policy", setup.policy_label()),
        word("layers", if setup.layers { "on" } else { "off" }.to_owned()),
        share("hits", "%", figures.hit_ratio),
        share("", "local", figures.local_hit_ratio),
        share("", "remote", figures.remote_hit_ratio),
        share("byte", "hits %", figures.byte_hit_ratio),
        share("", "local", figures.local_byte_hit_ratio),
        share("", "remote", figures.remote_byte_hit_ratio),
        figures
            .subscriber_hit_ratio
            .map_or(number("subscr.", "hits %", "-".to_owned()), |ratio| share("subscr.", "hits %", ratio)),
        number("origin", "bytes", ByteCount(figures.origin_bytes).to_string()),
        number("latency", "ms", format!("{:.0}", figures.mean_latency_seconds * 1000.0)),
    ]);
    cells.extend(Layer::BEST_FIRST.map(|layer| share("% at", layer.name(), figures.layer_shares[&layer])));
    cells.push(number("", "stored", ByteCount(figures.stored_bytes).to_string()));
    if report.runs.iter().any(|run| run.figures.digests.is_some()) {
        let digests = figures.digests.unwrap_or_default();
        cells.extend([
            share("false", "hits %", digests.false_hits_per_request),
            number(
                "digests",
                "sent/s",
                ByteCount(digests.digest_bytes_per_second.round() as u64).to_string(),
            ),
            number("digests", "memory", ByteCount(digests.digest_memory_bytes).to_string()),
        ]);
    }
    cells.extend(
        facts.iter().map(|(name, value)| number("", name, ((value * 1000.0).round() / 1000.0).to_string())),
    );
    cells
}

pub fn render(report: &SweepReport) -> String {
    let rows: Vec<Vec<Cell>> = report.runs.iter().map(|run| cells(report, run)).collect();
    let Some(first) = rows.first() else { return String::new() };
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.flat_map(|cell| [cell.heading[0], cell.heading[1], &cell.text]).map(str::len).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..first.len()).map(width).collect();
    let line = |row: &[Cell], text: &dyn Fn(&Cell) -> &str| {
        let padded = row.iter().zip(&widths).map(|(cell, &width)| match cell.is_number {
            true => format!("{:>width$}", text(cell)),
            false => format!("{:width$}", text(cell)),
        });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    let headings = [0, 1].map(|level| line(first, &|cell| cell.heading[level]));
    headings
        .into_iter()
        .chain(rows.iter().map(|row| line(row, &|cell| &cell.text)))
        .collect::<Vec<_>>()
        .join("\n")
}
