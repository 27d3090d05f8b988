//! The uplink's budgets as people type them: a rate for each time of day, and a quota for each period.

use std::ops::Range;

use chrono::{Datelike, Days, Months, NaiveDate};

use super::units::{ByteCount, ByteRate, Hours};
use super::value::Value;

/// Rates, each for some hours or else for the rest of the day. `None` stands for `off`.
#[derive(Clone, Debug, Default)]
pub struct RateSchedule(Vec<(Option<Hours>, Option<ByteRate>)>);

impl RateSchedule {
    /// Where hours overlap, the first that are named count.
    pub fn at(&self, minute_of_day: u16) -> Option<ByteRate> {
        let timed = self.0.iter().find(|(hours, _)| hours.is_some_and(|hours| hours.contain(minute_of_day)));
        timed.or(self.0.iter().find(|(hours, _)| hours.is_none()))?.1
    }
}

impl Value for RateSchedule {
    fn read(text: &str) -> Result<Self, String> {
        const HINT: &str =
            "use a rate such as 2Mbit, or rates by local time such as `08:00-18:00=1Mbit, 4Mbit`";
        let entry = |text: &str| {
            let words = text.split([' ', '=', '@']).filter(|word| !word.is_empty());
            let (hours, rate): (Vec<_>, Vec<_>) =
                words.partition(|word| word.contains(['-', '–']) && !word.starts_with('-'));
            let hours = match hours[..] {
                [] => None,
                [hours] => Some(Hours::read(hours)?),
                _ => return Err(HINT.to_owned()),
            };
            match rate.join(" ").as_str() {
                "off" => Ok((hours, None)),
                rate => Ok((hours, Some(ByteRate::read(rate).map_err(|_| HINT)?))),
            }
        };
        let entries = text.split([',', ';']).filter(|entry| !entry.trim().is_empty());
        let entries = entries.map(entry).collect::<Result<Vec<_>, String>>()?;
        match entries.iter().filter(|(hours, _)| hours.is_none()).count() {
            0 | 1 => Ok(RateSchedule(entries)),
            _ => Err(format!("only one rate can be without hours: {HINT}")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quota {
    pub bytes: ByteCount,
    pub period: BillingPeriod,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BillingPeriod {
    Day,
    /// From Monday.
    Week,
    Month,
}

impl BillingPeriod {
    /// The one that `date` is in. Months begin on `billing_day`, which every month has.
    pub fn around(self, date: NaiveDate, billing_day: u32) -> Range<NaiveDate> {
        match self {
            BillingPeriod::Day => date..date + Days::new(1),
            BillingPeriod::Week => {
                let monday = date - Days::new(date.weekday().num_days_from_monday().into());
                monday..monday + Days::new(7)
            }
            BillingPeriod::Month => {
                let start = date.with_day(billing_day).unwrap_or(date)
                    - Months::new((date.day() < billing_day).into());
                start..start + Months::new(1)
            }
        }
    }
}

impl Value for Quota {
    fn read(text: &str) -> Result<Self, String> {
        const HINT: &str = "use a size for each day, week or month, such as 50G/month";
        let (bytes, period) = text.split_once('/').ok_or(HINT)?;
        let period = match period.trim().to_ascii_lowercase().as_str() {
            "day" => BillingPeriod::Day,
            "week" => BillingPeriod::Week,
            "month" => BillingPeriod::Month,
            _ => return Err(HINT.to_owned()),
        };
        Ok(Quota { bytes: ByteCount::read(bytes.trim()).map_err(|_| HINT)?, period })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_follows_the_time_of_day() {
        for text in ["08:00-18:00=1Mbit, 22-6=off, 4Mbit", "4 Mbit/s; 1Mbit 8:00-18:00; off@22:00-06:00"] {
            let schedule = RateSchedule::read(text).unwrap();
            let rates = [9, 19, 23].map(|hour| schedule.at(hour * 60).map(|rate| rate.0));
            assert_eq!(rates, [Some(125_000), Some(500_000), None], "{text}");
        }
        assert_eq!(RateSchedule::read("").unwrap().at(0), None);
        for bad in ["fast", "1,5Mbit", "08:00-18:00", "8-25=1Mbit", "0"] {
            assert!(RateSchedule::read(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_quota_renews_with_its_period() {
        let around = |quota, date: &str, day| {
            format!("{:?}", Quota::read(quota).unwrap().period.around(date.parse().unwrap(), day))
        };
        assert_eq!(around("50G/month", "2027-01-09", 15), "2026-12-15..2027-01-15");
        assert_eq!(around("50G/month", "2027-01-31", 1), "2027-01-01..2027-02-01");
        assert_eq!(around("5 GB / Week", "2027-01-03", 1), "2026-12-28..2027-01-04");
        assert_eq!(around("1G/day", "2027-02-28", 1), "2027-02-28..2027-03-01");
        assert!(Quota::read("50G").is_err() && Quota::read("50G/year").is_err());
    }
}
