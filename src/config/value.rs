//! How the text of a setting becomes a typed value.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use ipnet::IpNet;

use crate::policy::Layer;

pub trait Value: Sized {
    /// The error is a sentence that shows a valid value, the nearest where there is one.
    fn read(text: &str) -> Result<Self, String>;
}

/// The candidate that `text` most probably meant.
pub fn nearest<'a>(text: &str, candidates: impl IntoIterator<Item = &'a str>) -> &'a str {
    let text = text.to_lowercase();
    let likeness = |candidate: &str| {
        // `floor` means `layers.floor`, though few of their letters line up.
        let names_a_part = candidate.split(['.', '_']).any(|part| part == text);
        strsim::normalized_damerau_levenshtein(&text, candidate)
            + strsim::jaro_winkler(&text, candidate)
            + f64::from(u8::from(names_a_part))
    };
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// The name and the field in a key such as `tier.staff.weight`, if it starts with `family`.
pub fn split_key<'a>(family: &str, key: &'a str) -> Option<(&'a str, &'a str)> {
    let (name, field) = key.strip_prefix(family)?.split_once('.')?;
    let plain = name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"-_".contains(&b));
    (plain && !name.is_empty()).then_some((name, field))
}

fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    if let Some((_, value)) = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        return Ok(*value);
    }
    let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
    Err(format!("did you mean `{}`? Valid: {}", nearest(text, names.iter().copied()), names.join(", ")))
}

pub fn variant<T: ValueEnum + Copy>(text: &str) -> Result<T, String> {
    let named: Vec<_> =
        T::value_variants().iter().filter_map(|v| Some((v.to_possible_value()?, *v))).collect();
    one_of(text, &named.iter().map(|(name, value)| (name.get_name(), *value)).collect::<Vec<_>>())
}

impl Value for bool {
    fn read(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "yes" | "on" | "1" => Ok(true),
            "no" | "off" | "0" => Ok(false),
            _ => one_of(text, &[("true", true), ("false", false)]),
        }
    }
}

impl Value for Layer {
    fn read(text: &str) -> Result<Self, String> {
        one_of(text, &Layer::BEST_FIRST.map(|layer| (layer.name(), layer)))
    }
}

impl Value for tracing::Level {
    fn read(text: &str) -> Result<Self, String> {
        let levels =
            [("error", Self::ERROR), ("warn", Self::WARN), ("info", Self::INFO), ("debug", Self::DEBUG)];
        one_of(text, &levels)
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug)]
pub struct Within<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> Value for Within<MIN, MAX> {
    fn read(text: &str) -> Result<Self, String> {
        let valid = format!("use a whole number from {MIN} to {MAX}");
        let number: i64 = text.parse().map_err(|_| valid.clone())?;
        let closest = number.clamp(MIN.into(), MAX.into());
        if closest == number {
            Ok(Self(closest as u32))
        } else {
            Err(format!("{valid}; the nearest is {closest}"))
        }
    }
}

impl Value for Duration {
    /// A bare number is seconds.
    fn read(text: &str) -> Result<Self, String> {
        /// Keeps sums of times and instants far from overflow.
        const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);
        let time = match text.parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(text).ok(),
        };
        time.filter(|time| *time <= LONGEST)
            .ok_or_else(|| "use a time such as 90s, 10m, 12h or 7d, up to 100 years".to_owned())
    }
}

/// A time limit, which zero would turn into a certain failure.
#[derive(Clone, Copy, Debug)]
pub struct Timeout(pub Duration);

impl Value for Timeout {
    fn read(text: &str) -> Result<Self, String> {
        let time = Duration::read(text)?;
        if time.is_zero() { Err("use a time above zero, such as 30s".to_owned()) } else { Ok(Self(time)) }
    }
}

impl Value for SocketAddr {
    /// `:8080` and `8080` mean every IPv4 interface.
    fn read(text: &str) -> Result<Self, String> {
        let full = match text.strip_prefix("localhost:") {
            Some(port) => format!("127.0.0.1:{port}"),
            None if text.trim_start_matches(':').parse::<u16>().is_ok() => {
                format!("0.0.0.0:{}", text.trim_start_matches(':'))
            }
            None => text.to_owned(),
        };
        full.parse().map_err(|_| "use an address and port, such as 0.0.0.0:8080 or [::1]:8080".to_owned())
    }
}

/// A host name or an address, with a port.
#[derive(Clone, Debug)]
pub struct HostPort(pub String);

impl Value for HostPort {
    fn read(text: &str) -> Result<Self, String> {
        let is_host = |host: &str| url::Host::parse(host).is_ok();
        match text.rsplit_once(':') {
            Some((host, port)) if is_host(host) && port.parse::<u16>().is_ok() => {
                Ok(HostPort(text.to_owned()))
            }
            _ => Err("use a host and a port, such as 10.0.0.2:7946 or box2.example:7946".to_owned()),
        }
    }
}

impl Value for IpNet {
    fn read(text: &str) -> Result<Self, String> {
        text.parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| format!("`{text}` is no address range: use one such as 10.1.0.0/16"))
    }
}

impl Value for String {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Value for PathBuf {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.into())
    }
}

/// A key from which others are derived.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, self.0.as_bytes())
    }
}

impl Value for Secret {
    fn read(text: &str) -> Result<Self, String> {
        if text.len() < 16 { Err("use at least 16 characters".to_owned()) } else { Ok(Self(text.to_owned())) }
    }
}

/// Empty means unset.
impl<T: Value> Value for Option<T> {
    fn read(text: &str) -> Result<Self, String> {
        if text.is_empty() { Ok(None) } else { T::read(text).map(Some) }
    }
}

/// Items parted by commas or spaces.
impl<T: Value> Value for Vec<T> {
    fn read(text: &str) -> Result<Self, String> {
        text.split([',', ' ']).filter(|item| !item.is_empty()).map(T::read).collect()
    }
}
