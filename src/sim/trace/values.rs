//! Times and sizes as traces spell them.

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

use crate::policy::U40;

/// The most bytes that the ledger can book for one layer.
pub const LARGEST: u64 = U40::MAX;

/// Seconds, from a number, an ISO 8601 date and time, or a time of day.
pub fn time(text: &str) -> Result<f64> {
    let number = text.parse::<f64>().or_else(|_| text.replacen(',', ".", 1).parse());
    if let Some(mut number) = number.ok().filter(|number| number.is_finite()) {
        // Milliseconds, microseconds or nanoseconds since 1970.
        while number > 1e11 {
            number /= 1000.0;
        }
        return Ok(number);
    }
    let local = text.replacen('T', " ", 1);
    let date = DateTime::parse_from_rfc3339(text)
        .or_else(|_| DateTime::parse_from_str(&local, "%Y-%m-%d %H:%M:%S%.f %#z"))
        .map(|date| date.naive_utc())
        .or_else(|_| NaiveDateTime::parse_from_str(&local, "%Y-%m-%d %H:%M:%S%.f"))
        .or_else(|_| NaiveDateTime::parse_from_str(&local, "%Y-%m-%d %H:%M"))
        .or_else(|_| NaiveDate::parse_from_str(text, "%Y-%m-%d").map(NaiveDateTime::from));
    match (date, NaiveTime::parse_from_str(text, "%H:%M:%S%.f")) {
        (Ok(date), _) => Ok(date.and_utc().timestamp_millis() as f64 / 1000.0),
        (_, Ok(time)) => Ok(time.num_seconds_from_midnight().into()),
        _ => bail!("`{text}` is no time: use seconds, or a date such as 2024-05-31 18:30:00"),
    }
}

/// Bytes, from a number of `unit` bytes or a size with a unit of its own.
pub fn size(text: &str, unit: u64) -> Result<u64> {
    let bytes = match text.parse::<u64>() {
        Ok(number) => number.saturating_mul(unit),
        Err(_) => spelled_size(text, unit)?,
    };
    ensure!(bytes <= LARGEST, "the size `{text}` is over {}", ByteSize(LARGEST));
    Ok(bytes)
}

fn spelled_size(text: &str, unit: u64) -> Result<u64> {
    let is_group = |digits: &str| digits.len() == 3 && digits.bytes().all(|byte| byte.is_ascii_digit());
    if text.rsplit_once(['.', ',', '\'', ' ', '\u{a0}', '\u{202f}']).is_some_and(|(_, last)| is_group(last)) {
        bail!("the size `{text}` could be thousands or a fraction: save sizes without separators");
    }
    match (text.replacen(',', ".", 1).parse::<f64>(), text.parse::<ByteSize>()) {
        (Ok(number), _) if number >= 0.0 && (unit > 1 || number.fract() == 0.0) => {
            Ok((number * unit as f64).round() as u64)
        }
        (Err(_), Ok(size)) => Ok(size.as_u64()),
        _ => bail!("`{text}` is no size: use a whole number of bytes"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_moment_in_many_spellings() {
        for text in [
            "1717180200",
            "1717180200,0",
            "1717180200000",
            "2024-05-31T18:30:00Z",
            "2024-05-31 20:30:00+02",
            "2024-05-31 18:30",
        ] {
            assert_eq!(time(text).unwrap(), 1_717_180_200.0, "{text}");
        }
        assert!(time("05/06/2024").is_err() && time("nan").is_err());
    }

    #[test]
    fn sizes_are_exact_or_refused() {
        for text in ["1500", "1500.0", "1500,00", "1.5E+03", "1.5 kB"] {
            assert_eq!(size(text, 1).unwrap(), 1500, "{text}");
        }
        for text in ["1.500", "1,500", "1 500", "-1", "0.5", "", "inf", "99999999999999"] {
            assert!(size(text, 1).is_err(), "{text}");
        }
    }
}
