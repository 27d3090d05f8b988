//! Sizes, rates and hours as people type them.

use std::fmt;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::value::Value;

/// Bytes. `G` and `GB` are powers of ten, `GiB` of two.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ByteCount(pub u64);

impl Value for ByteCount {
    fn read(text: &str) -> Result<Self, String> {
        match text.parse::<ByteSize>() {
            // The parser saturates, so a number this large was not meant.
            Ok(size) if size.as_u64() < 1 << 60 => Ok(ByteCount(size.as_u64())),
            _ => Err("use a size such as 20G, 1.5GiB or 500 MB".to_owned()),
        }
    }
}

impl fmt::Display for ByteCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&ByteSize(self.0).display().si().to_string())
    }
}

/// Bytes a second, above zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteRate(pub u64);

impl Value for ByteRate {
    fn read(text: &str) -> Result<Self, String> {
        let amount = text.strip_suffix("/s").unwrap_or(text);
        let bits = ["bit", "bits", "bps"].iter().find_map(|unit| amount.strip_suffix(unit));
        let bytes =
            ByteCount::read(bits.unwrap_or(amount).trim()).map(|n| n.0 / if bits.is_some() { 8 } else { 1 });
        match bytes {
            Ok(bytes) if bytes > 0 => Ok(ByteRate(bytes)),
            _ => Err("use a rate above zero, such as 2Mbit or 250kB/s".to_owned()),
        }
    }
}

/// A part of each day, which may cross midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hours {
    from: u16,
    until: u16,
}

impl Hours {
    pub fn contain(self, minute_of_day: u16) -> bool {
        if self.from < self.until {
            (self.from..self.until).contains(&minute_of_day)
        } else {
            minute_of_day >= self.from || minute_of_day < self.until
        }
    }
}

impl Value for Hours {
    fn read(text: &str) -> Result<Self, String> {
        fn minute(text: &str) -> Option<u16> {
            let (hour, minute) = text.trim().split_once(':').unwrap_or((text.trim(), "0"));
            let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok()?);
            let total = u16::from(hour) * 60 + u16::from(minute);
            (minute < 60 && total <= 24 * 60).then_some(total)
        }
        text.split_once(['-', '–'])
            .and_then(|(from, until)| Some(Hours { from: minute(from)?, until: minute(until)? }))
            .filter(|hours| hours.from != hours.until)
            .ok_or_else(|| "use two different local times, such as 23:00-06:00".to_owned())
    }
}

impl fmt::Display for Hours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02}:{:02}-{:02}:{:02}", self.from / 60, self.from % 60, self.until / 60, self.until % 60)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_typed() {
        assert_eq!(ByteCount::read("20G"), Ok(ByteCount(20_000_000_000)));
        assert_eq!(ByteCount::read("1.5GiB"), Ok(ByteCount(3 << 29)));
        assert_eq!(ByteCount::read("500 MB"), Ok(ByteCount(500_000_000)));
        assert_eq!(ByteCount::read("4096"), Ok(ByteCount(4096)));
        for bad in ["", "-1G", "12 parsecs", "1,5G", "99999999999999T"] {
            assert!(ByteCount::read(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn rates_tell_bits_from_bytes() {
        assert_eq!(ByteRate::read("8Mbit"), Ok(ByteRate(1_000_000)));
        assert_eq!(ByteRate::read("800 kbit/s"), Ok(ByteRate(100_000)));
        assert_eq!(ByteRate::read("250kB/s"), Ok(ByteRate(250_000)));
        assert!(ByteRate::read("0").is_err());
    }

    #[test]
    fn hours_cross_midnight() {
        let night = Hours::read("23:00-6").unwrap();
        assert!(night.contain(23 * 60) && night.contain(0) && !night.contain(6 * 60));
        assert!(Hours::read("25:00-06:00").is_err());
    }
}
