//! Times as traces spell them: numbers, ISO 8601, and the dates of logs, mail and spreadsheets.

use anyhow::{Context, Result};
use chrono::{DateTime, FixedOffset, Month, NaiveDate, NaiveDateTime, NaiveTime, Timelike, Weekday};

/// With their hours east of Greenwich. The American ones are those of RFC 5322.
const ZONES: [(&str, i32); 16] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("bst", 1),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
];

/// Seconds with the day, the month or the year first, or `None` where that order gives no date.
pub type Readings = [Option<f64>; 3];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TraceTime {
    Certain(f64),
    ByOrder(Readings),
    /// Such as `24-05-31`, which has its year first unless something says otherwise.
    ShortIso(Readings),
}

impl TraceTime {
    pub fn parse(text: &str) -> Result<TraceTime> {
        let time = number(text).map(TraceTime::Certain);
        time.or_else(|| spelled(text)).or_else(|| iso(text).map(TraceTime::Certain)).with_context(|| {
            format!("`{text}` is no time: use seconds, or a date such as 2024-05-31 18:30:00")
        })
    }
}

fn number(text: &str) -> Option<f64> {
    let number = text.parse::<f64>().or_else(|_| text.replacen(',', ".", 1).parse());
    let mut number = number.ok().filter(|number| number.is_finite())?;
    // Milliseconds, microseconds or nanoseconds since 1970.
    while number > 1e11 {
        number /= 1000.0;
    }
    Some(number)
}

/// The forms of ISO 8601 that [`spelled`] does not know: the compact one, and a time of day alone.
fn iso(text: &str) -> Option<f64> {
    let date = DateTime::parse_from_str(text, "%Y%m%dT%H%M%S%.f%#z")
        .map(|date| date.naive_utc())
        .or_else(|_| NaiveDateTime::parse_from_str(text, "%Y%m%dT%H%M%S%.f"));
    date.map(seconds).or_else(|_| NaiveTime::parse_from_str(text, "%H:%M:%S%.f").map(of_day)).ok()
}

fn seconds(date: NaiveDateTime) -> f64 {
    date.and_utc().timestamp_millis() as f64 / 1000.0
}

fn of_day(time: NaiveTime) -> f64 {
    time.num_seconds_from_midnight().into()
}

/// A date, then perhaps a time of day, AM or PM, a zone and, as `date` prints it, the year.
fn spelled(text: &str) -> Option<TraceTime> {
    let text =
        text.trim_matches(['[', ']', '\'']).to_ascii_lowercase().replace("a.m.", "am").replace("p.m.", "pm");
    let (date, clock, rest) = split_at_clock(&text);
    let mut time = match clock {
        "" => NaiveTime::MIN,
        _ => clock.replacen(',', ".", 1).parse().ok()?,
    };
    let (mut offset, mut year, mut is_twelve_hour) = (0, None, false);
    for word in rest.split(|c: char| c.is_whitespace() || c == ',').filter(|word| !word.is_empty()) {
        let (name, shift) = word.split_at(word.find(['+', '-']).unwrap_or(word.len()));
        if !shift.is_empty() {
            offset = format!("{shift}00")
                .get(..5 + usize::from(shift.contains(':')))?
                .parse::<FixedOffset>()
                .ok()?
                .local_minus_utc();
        }
        match name {
            "am" | "pm" if time.hour() <= 12 => {
                time = time.with_hour(time.hour() % 12 + if name == "pm" { 12 } else { 0 })?;
                is_twelve_hour = true;
            }
            "" => {}
            _ if name.len() == 4 && year.is_none() && name.parse::<u16>().is_ok() => year = Some(name),
            _ => {
                let (_, hours) = ZONES.iter().find(|(zone, _)| *zone == name)?;
                offset = if offset == 0 { hours * 3600 } else { offset };
            }
        }
    }
    if date.is_empty() {
        return is_twelve_hour.then(|| TraceTime::Certain(of_day(time)));
    }
    on_day(date, year, |day| seconds(day.and_time(time)) - f64::from(offset))
}

/// What comes before the time of day, that time, and what follows it.
fn split_at_clock(text: &str) -> (&str, &str, &str) {
    let Some(colon) = text.find(':') else { return (text, "", "") };
    let hour = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    // In an access log, a colon parts the year from the hour.
    let (date, rest) =
        if colon - hour == 4 { (&text[..colon], &text[colon + 1..]) } else { text.split_at(hour) };
    let after = rest.trim_start_matches(|c: char| c.is_ascii_digit() || ":.,".contains(c));
    (date, rest[..rest.len() - after.len()].trim_end_matches(','), after)
}

/// Reads `date`, and lets `at` add the time of day.
fn on_day(date: &str, late_year: Option<&str>, at: impl Fn(NaiveDate) -> f64) -> Option<TraceTime> {
    let (mut month, mut numbers) = (None, Vec::new());
    let words = date.split(|c: char| c.is_whitespace() || "/-.,_".contains(c)).chain(late_year);
    for word in words.filter(|word| !["", "at"].contains(word)) {
        let digits = word.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        if !digits.is_empty() && ["", "t", "st", "nd", "rd", "th"].contains(&&word[digits.len()..]) {
            numbers.push(digits);
        } else if word.parse::<Weekday>().is_err()
            && month
                .replace(word.replace("sept", "sep").parse().or_else(|_| word.parse::<Month>()).ok()?)
                .is_some()
        {
            return None;
        }
    }
    let read = |year: &str, month: Option<u32>, day: &str| {
        let year = match (year.len(), year.parse::<i32>().ok()?) {
            (4, year) => year,
            // This is the century that POSIX gives to a year of two digits.
            (2, year) => year + if year < 69 { 2000 } else { 1900 },
            _ => return None,
        };
        NaiveDate::from_ymd_opt(year, month?, day.parse().ok()?).map(&at)
    };
    let certain = match (month.map(|month| month.number_from_month()), numbers.as_slice()) {
        (Some(month), [year, day]) if year.len() == 4 => read(year, Some(month), day),
        (Some(month), [day, year]) => read(year, Some(month), day),
        (None, [all]) if all.len() == 8 => read(all.get(..4)?, all.get(4..6)?.parse().ok(), all.get(6..)?),
        (None, [year, month, day]) if year.len() == 4 => read(year, month.parse().ok(), day),
        (None, [a, b, c]) => {
            let readings =
                [read(c, b.parse().ok(), a), read(c, a.parse().ok(), b), read(a, b.parse().ok(), c)];
            let kind =
                if c.len() <= 2 && date.contains('-') { TraceTime::ShortIso } else { TraceTime::ByOrder };
            return readings.iter().any(Option::is_some).then(|| kind(readings));
        }
        _ => None,
    };
    certain.map(TraceTime::Certain)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOMENT: f64 = 1_717_180_200.0;

    #[test]
    fn one_moment_in_many_spellings() {
        for text in [
            "1717180200",
            "1717180200,0",
            "1717180200000",
            "2024-05-31T18:30:00Z",
            "2024-05-31T20:00:00.000+01:30",
            "2024-05-31 20:30:00+02",
            "2024-05-31 18:30",
            "2024-05-31 18:30:00,000",
            "2024-05-31 20:30:00 +0200 CEST",
            "2024/5/31 18:30:00 UTC",
            "20240531T183000Z",
            "31/May/2024:20:30:00 +0200",
            "31-May-24 18:30",
            "Fri, 31 May 2024 18:30:00 GMT",
            "Fri May 31 14:30:00 EDT 2024",
            "May 31st, 2024 at 6:30\u{202f}p.m.",
        ] {
            assert_eq!(TraceTime::parse(text).unwrap(), TraceTime::Certain(MOMENT), "{text}");
        }
        for text in
            ["nan", "31/31/2024", "May 2024", "2024-05-31 25:00", "2024-05-31 18:30 XYZ", "18:30", "é:é"]
        {
            assert!(TraceTime::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_date_in_numbers_has_a_reading_for_each_order_that_fits() {
        let read = |text| TraceTime::parse(text).unwrap();
        assert_eq!(read("31.05.2024 18:30"), TraceTime::ByOrder([Some(MOMENT), None, None]));
        assert_eq!(read("5/31/24 6:30:00 PM"), TraceTime::ByOrder([None, Some(MOMENT), None]));
        assert_eq!(
            read("02/01/1970 12:00 AM"),
            TraceTime::ByOrder([Some(86_400.0), Some(31.0 * 86_400.0), None])
        );
    }
}
