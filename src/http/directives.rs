//! `Cache-Control` (RFC 9111 5.2, RFC 5861) and `CDN-Cache-Control` (RFC 9213).

use std::fmt;
use std::time::Duration;

use http::HeaderMap;
use http::header::{CACHE_CONTROL, DATE, EXPIRES};

use super::headers::{CDN_CACHE_CONTROL, date, list};
use crate::system::clock::Time;

/// RFC 9111 1.2.2 caps every count of seconds here.
const MAX_SECONDS: u64 = 1 << 31;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Directives {
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub no_cache: bool,
    pub no_store: bool,
    pub no_transform: bool,
    pub only_if_cached: bool,
    pub private: bool,
    pub public: bool,
}

/// `None` unless `text` is all digits.
pub fn seconds(text: &str) -> Option<Duration> {
    let digits = !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    digits.then(|| Duration::from_secs(text.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS)))
}

/// The lifetime that `Expires` gives a response, if it has that header. A bad date lies in the past.
pub fn expires(headers: &HeaderMap, received: Time) -> Option<Duration> {
    let sent = date(headers, DATE).unwrap_or(received);
    headers.get(EXPIRES).map(|_| date(headers, EXPIRES).and_then(|at| at.since(sent)).unwrap_or_default())
}

/// Writes the directives that a response can have.
impl fmt::Display for Directives {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flags = [
            ("public", self.public),
            ("private", self.private),
            ("no-store", self.no_store),
            ("no-cache", self.no_cache),
            ("no-transform", self.no_transform),
            ("must-revalidate", self.must_revalidate),
            ("proxy-revalidate", self.proxy_revalidate),
            ("must-understand", self.must_understand),
        ];
        let times = [
            ("max-age", self.max_age),
            ("s-maxage", self.s_maxage),
            ("stale-while-revalidate", self.stale_while_revalidate),
            ("stale-if-error", self.stale_if_error),
        ];
        let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.to_owned());
        let times = times.into_iter().filter_map(|(name, time)| Some(format!("{name}={}", time?.as_secs())));
        f.write_str(&flags.chain(times).collect::<Vec<_>>().join(", "))
    }
}

impl Directives {
    pub fn of(headers: &HeaderMap) -> Directives {
        let mut directives = Directives::default();
        for member in list(headers, CACHE_CONTROL) {
            match member.split_once('=') {
                // A bad number counts as zero, which errs on the side of asking the origin.
                Some((name, value)) => {
                    directives.set(name, Some(seconds(value.trim_matches('"')).unwrap_or_default()))
                }
                None => directives.set(member, None),
            }
        }
        directives
    }

    /// What the origin told CDNs alone. It replaces `Cache-Control` and `Expires`, unless it is
    /// empty or malformed.
    pub fn targeted(headers: &HeaderMap) -> Option<Directives> {
        headers.get(CDN_CACHE_CONTROL)?;
        let joined = list(headers, CDN_CACHE_CONTROL).collect::<Vec<_>>().join(", ");
        let dictionary: sfv::Dictionary = sfv::Parser::new(&joined).parse().ok()?;
        let mut directives = Directives::default();
        for (name, entry) in &dictionary {
            let sfv::ListEntry::Item(item) = entry else { continue };
            match &item.bare_item {
                sfv::BareItem::Boolean(false) => {}
                sfv::BareItem::Integer(number) => directives.set(name.as_str(), seconds(&number.to_string())),
                _ => directives.set(name.as_str(), None),
            }
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    /// Of two values for one directive, the first counts. `private` and `no-cache` with a list
    /// of fields count as if they had none.
    fn set(&mut self, name: &str, time: Option<Duration>) {
        let first = |slot: &mut Option<Duration>| *slot = slot.or(Some(time.unwrap_or_default()));
        match name.to_ascii_lowercase().as_str() {
            "max-age" => first(&mut self.max_age),
            "s-maxage" => first(&mut self.s_maxage),
            "min-fresh" => first(&mut self.min_fresh),
            "stale-while-revalidate" => first(&mut self.stale_while_revalidate),
            "stale-if-error" => first(&mut self.stale_if_error),
            "max-stale" => self.max_stale = time.or(Some(Duration::from_secs(MAX_SECONDS))),
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "no-cache" => self.no_cache = true,
            "no-store" => self.no_store = true,
            "no-transform" => self.no_transform = true,
            "only-if-cached" => self.only_if_cached = true,
            "private" => self.private = true,
            "public" => self.public = true,
            _ => {}
        }
    }
}
