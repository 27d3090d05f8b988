//! Whether `04/03/2026` is in March or in April, which only the whole file can show.

use anyhow::{Result, anyhow, ensure};

use super::times::{Readings, TraceTime};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

const NAMES: [(&str, &str); 3] =
    [("day/month/year", "dmy"), ("month/day/year", "mdy"), ("year/month/day", "ymd")];

/// Rules out orders as one file's dates come, and holds those dates that depend on the rest.
pub struct DateOrderResolver {
    is_possible: [bool; 3],
    /// The line or the flag that last ruled out an order.
    narrowed_by: String,
    /// Each with the number of its play.
    pending: Vec<(usize, Readings)>,
    /// A date that the possible orders read differently.
    example: Option<(String, Readings)>,
    /// The first date that was taken as year first, though its year has two digits.
    short_iso: Option<String>,
    is_given: bool,
}

impl DateOrderResolver {
    pub fn new(given: Option<DateOrder>) -> DateOrderResolver {
        DateOrderResolver {
            is_possible: std::array::from_fn(|order| given.is_none_or(|given| given as usize == order)),
            narrowed_by: "--date-order".to_owned(),
            pending: Vec::new(),
            example: None,
            short_iso: None,
            is_given: given.is_some(),
        }
    }

    fn possible(&self, readings: Readings) -> impl Iterator<Item = f64> {
        readings
            .into_iter()
            .zip(self.is_possible)
            .filter_map(|(seconds, is_possible)| seconds.filter(|_| is_possible))
    }

    fn is_ambiguous(&self, readings: Readings) -> bool {
        let first = self.possible(readings).next();
        self.possible(readings).any(|seconds| Some(seconds) != first)
    }

    /// Notes the date of line `number`, and returns its seconds in the first order that is still possible.
    pub fn observe(&mut self, number: usize, text: &str, time: TraceTime) -> Result<f64> {
        let readings = match time {
            TraceTime::Certain(seconds) => return Ok(seconds),
            TraceTime::ByOrder(readings) => readings,
            TraceTime::ShortIso([.., Some(seconds)]) if self.is_possible[DateOrder::Ymd as usize] => {
                self.short_iso.get_or_insert_with(|| format!("line {number}: `{text}`"));
                [None, None, Some(seconds)]
            }
            TraceTime::ShortIso(readings) => readings,
        };
        let seconds = self.possible(readings).next().ok_or_else(|| {
            anyhow!("`{text}` has its day and month in another order than {} says", self.narrowed_by)
        })?;
        let is_possible = std::array::from_fn(|order| self.is_possible[order] && readings[order].is_some());
        if std::mem::replace(&mut self.is_possible, is_possible) != is_possible {
            self.narrowed_by = format!("line {number} (`{text}`)");
        }
        if self.is_ambiguous(readings)
            && !self.example.as_ref().is_some_and(|(_, old)| self.is_ambiguous(*old))
        {
            self.example = Some((format!("line {number}: `{text}`"), readings));
        }
        Ok(seconds)
    }

    /// Remembers a play whose time may have to be corrected.
    pub fn defer(&mut self, play: usize, time: TraceTime) {
        if let TraceTime::ByOrder(readings) | TraceTime::ShortIso(readings) = time
            && self.is_ambiguous(readings)
        {
            self.pending.push((play, readings));
        }
    }

    /// The deferred plays, each with its time in the order that is left.
    pub fn corrections(&self) -> impl Iterator<Item = (usize, f64)> {
        self.pending.iter().filter_map(|&(play, readings)| Some((play, self.possible(readings).next()?)))
    }

    /// Fails if the file has left the order open, and returns a warning if it was assumed.
    pub fn finish(self) -> Result<Option<String>> {
        let (names, flags): (Vec<_>, Vec<_>) = NAMES
            .into_iter()
            .zip(self.is_possible)
            .filter_map(|(name, is_possible)| is_possible.then_some(name))
            .unzip();
        if let Some((line, readings)) = &self.example {
            ensure!(
                !self.is_ambiguous(*readings),
                "{line} is ambiguous, as every date in the file could be {}: give --date-order {}",
                names.join(" or "),
                flags.join(" or ")
            );
        }
        let warning = |line| format!("{line} is read as year-month-day: give --date-order if it is not");
        Ok(self.short_iso.filter(|_| !self.is_given).map(warning))
    }
}
