//! The outcome of a sweep, for people and for programs.

mod bars;
mod lines;
mod results;
mod svg;
mod table;

use std::fmt;

pub use results::SweepReport;

use results::MEASURES;

impl SweepReport<'_> {
    /// Each with its file's name.
    pub fn charts(&self) -> Vec<(String, String)> {
        let measures = MEASURES
            .iter()
            .filter(|measure| self.runs.iter().all(|run| (measure.of)(&run.figures).is_some()));
        let charts = measures.map(|measure| match self.varies(|setup| setup.capacity_bytes) {
            true => (measure.file, lines::chart(self, measure)),
            false => (measure.file, bars::of_measure(self, measure)),
        });
        charts
            .chain([("plays", bars::of_plays(self))])
            .map(|(name, chart)| (format!("{name}.svg"), chart))
            .collect()
    }
}

impl fmt::Display for SweepReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&table::render(self))?;
        self.advice().map_or(Ok(()), |advice| write!(f, "\n\n{advice}"))
    }
}
