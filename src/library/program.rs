//! Program models: which concept may follow which, and how often.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use super::labels::{self, Span};
use super::table::{self, LabelRow};
use crate::system::text;

const SHIPPED: [(&str, &str); 2] =
    [("news", include_str!("programs/news.csv")), ("soccer", include_str!("programs/soccer.csv"))];
/// Stands for the beginning of a video, as what a concept follows.
const START: &str = "start";

/// A weight for each move that is allowed.
#[derive(Default)]
pub struct ExternalProgram(BTreeMap<(String, String), f64>);

impl ExternalProgram {
    /// One that is shipped, or a CSV file of `from,to,weight`.
    pub fn named(name: &Path) -> Result<ExternalProgram> {
        let text = match SHIPPED.iter().find(|(shipped, _)| name.as_os_str().eq_ignore_ascii_case(shipped)) {
            Some((_, text)) => (*text).to_owned(),
            None => text::read(name).context("a program model is `news`, `soccer` or a file")?,
        };
        ExternalProgram::parse(&text).with_context(|| name.display().to_string())
    }

    fn parse(text: &str) -> Result<ExternalProgram> {
        let rows = table::rows(text, 3)?;
        let weight = |row: &LabelRow| row.cells.get(2)?.replace(',', ".").parse::<f64>().ok();
        let read = |row: &LabelRow| {
            let term = |at: usize| labels::term(row.cells.get(at)?).ok();
            Some((
                (term(0)?, term(1)?),
                weight(row).filter(|weight| (0.0..1e12).contains(weight) && row.cells.len() == 3)?,
            ))
        };
        let moves = rows.iter().skip_while(|row| weight(row).is_none());
        let moves = moves
            .map(|row| read(row).ok_or_else(|| anyhow!("line {}: write a move as from,to,weight", row.line)));
        let program = ExternalProgram(moves.collect::<Result<_>>()?);
        ensure!(!program.0.is_empty(), "it holds no moves: write each on a line as from,to,weight");
        Ok(program)
    }

    /// The moves in labelled videos, each counted once more than it is seen, so that none is ruled out.
    pub fn learn<'a>(videos: impl Iterator<Item = &'a [Span]>, terms: &[&str]) -> ExternalProgram {
        let mut program = ExternalProgram::default();
        let mut count =
            |from: &str, to: &str| *program.0.entry((from.to_owned(), to.to_owned())).or_default() += 1.0;
        terms.iter().chain(&[START]).for_each(|from| terms.iter().for_each(|to| count(from, to)));
        for spans in videos {
            let terms = || spans.iter().map(|span| span.term.as_str());
            std::iter::once(START).chain(terms()).zip(terms()).for_each(|(from, to)| count(from, to));
        }
        program
    }

    pub fn knows(&self, term: &str) -> bool {
        self.0.keys().any(|(from, to)| from == term || to == term)
    }

    /// The chance that each of `terms` follows `from`, or begins a video. A concept that it does not
    /// know, or that has no way out among `terms`, may follow and be followed by any.
    pub fn chances(&self, from: Option<&str>, terms: &[&str]) -> Vec<f64> {
        let weight = |to: &&str| match self.0.get(&(from.unwrap_or(START).to_owned(), (*to).to_owned())) {
            _ if from == Some(to) => 0.0,
            Some(&weight) => weight,
            None => f64::from(u8::from(!self.knows(to) || from.is_some_and(|from| !self.knows(from)))),
        };
        let mut weights: Vec<f64> = terms.iter().map(weight).collect();
        if weights.iter().all(|&weight| weight == 0.0) {
            weights.fill(1.0);
        }
        let total: f64 = weights.iter().sum();
        weights.into_iter().map(|weight| weight / total).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shipped_models_govern_their_concepts_and_let_others_in() {
        let news = ExternalProgram::named("news".as_ref()).unwrap();
        let terms =
            ["anchor", "news", "sports news", "commercial", "weather forecast", "program header", "quiz"];
        assert!(terms[..6].iter().all(|term| news.knows(term)));
        let after_an_advert = news.chances(Some("commercial"), &terms);
        assert!(after_an_advert[0] > 0.3 && after_an_advert[1] == 0.0 && after_an_advert[6] > 0.0);
        let soccer = ExternalProgram::named("Soccer".as_ref()).unwrap();
        assert_eq!(soccer.chances(Some("replay"), &["zoom out", "close up", "replay"]), [0.5, 0.5, 0.0]);
        assert!(
            ExternalProgram::parse("a,b,1\nb,a").is_err_and(|error| error.to_string().starts_with("line 2"))
        );
    }
}
