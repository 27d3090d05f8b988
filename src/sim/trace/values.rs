//! Sizes as traces spell them.

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;

use crate::policy::U40;

/// The most bytes that the ledger can book for one layer.
pub const LARGEST: u64 = U40::MAX;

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
    fn sizes_are_exact_or_refused() {
        for text in ["1500", "1500.0", "1500,00", "1.5E+03", "1.5 kB"] {
            assert_eq!(size(text, 1).unwrap(), 1500, "{text}");
        }
        for text in ["1.500", "1,500", "1 500", "-1", "0.5", "", "inf", "99999999999999"] {
            assert!(size(text, 1).is_err(), "{text}");
        }
    }
}
