//! Telling whether two responses to one URL carry the same bytes, without fetching both.
//!
//! Validators alone cannot tell. nginx makes its `ETag` of a file's time and length, which two
//! users' files may share, and many applications send no validator at all. So the first bytes are
//! compared too.

use http::HeaderMap;
use serde::{Deserialize, Serialize};
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use super::kind::Kind;
use super::playlist;
use super::version::{Version, strong_etag};

/// Pages, and media without validators, are compared whole up to this size.
pub const SMALL_BODY: u64 = 64 * 1024;
/// Any body is, up to this size. Keys and licences are that small.
pub const TINY_BODY: u64 = 4096;

/// A hash of a body's first bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample(u64);

impl Sample {
    pub fn of(first_bytes: &[u8]) -> Sample {
        Sample(xxh3_64(first_bytes))
    }

    /// How many of a response's first bytes make its sample. For a large body that is at most a
    /// thousandth, so that asking for a whole class costs a few percent of one copy.
    pub fn len_for(kind: Kind, headers: &HeaderMap, len: Option<u64>) -> u64 {
        const LEAST: u64 = 256;
        const MOST: u64 = 16 * 1024;
        let has_validators = Version::of(headers, 0).is_some();
        let whole_up_to = if kind.is_media() && has_validators { TINY_BODY } else { SMALL_BODY };
        let wanted = match len {
            _ if kind.is_playlist() => playlist::MAX_BYTES as u64,
            Some(len) if len <= whole_up_to => len,
            Some(len) if strong_etag(headers).is_none() => (len / 1024).clamp(LEAST, MOST),
            _ => LEAST,
        };
        wanted.min(len.unwrap_or(u64::MAX))
    }
}

/// What is known of a response's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    validators: Option<Version>,
    /// A body with too little to know it by gets a random number, so that it matches only itself.
    nonce: Option<Version>,
    pub len: Option<u64>,
    pub sample: Option<Sample>,
    /// A hash of the path to which redirects led. Validators say nothing across two paths.
    redirect: Option<u64>,
}

impl Identity {
    pub fn new(
        headers: &HeaderMap,
        len: Option<u64>,
        sample: Option<Sample>,
        moved_to: Option<&Url>,
    ) -> Self {
        let validators = Version::of(headers, 0);
        Identity {
            validators,
            nonce: (validators.is_none() && (len.is_none() || sample.is_none())).then(Version::unique),
            len,
            sample,
            redirect: moved_to.map(|url| xxh3_64(url.path().as_bytes())),
        }
    }

    /// Redirects that lead two viewers to two paths lead them to two files, however alike those look.
    pub fn matches(&self, other: &Identity) -> bool {
        self.redirect == other.redirect && self.looks_like(other)
    }

    /// Whether the bytes agree as far as they are known, wherever they came from.
    pub fn looks_like(&self, other: &Identity) -> bool {
        let same_bytes = match self.sample.zip(other.sample) {
            Some((ours, theirs)) => ours == theirs,
            None => self.validators.or(self.nonce).is_some() && self.redirect == other.redirect,
        };
        same_bytes
            && (self.validators, self.nonce) == (other.validators, other.nonce)
            && self.len.zip(other.len).is_none_or(|(ours, theirs)| ours == theirs)
    }

    /// Whether a later response could match it.
    pub fn can_recur(&self) -> bool {
        self.nonce.is_none()
    }

    /// A name under which these bytes can be stored beside other bytes of the same URL.
    pub fn name(&self) -> String {
        let validators = self.validators.map_or(0, |version| version.0);
        let (sample, redirect) = (self.sample.map_or(0, |sample| sample.0), self.redirect.unwrap_or(0));
        format!("{validators} {} {sample} {redirect}", self.len.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Empty words stand for what is unknown.
    fn identity((etag, len, start, path): (&str, u64, &str, &str)) -> Identity {
        let etag = (!etag.is_empty()).then(|| (http::header::ETAG, etag.parse().unwrap()));
        let sample = (!start.is_empty()).then(|| Sample::of(start.as_bytes()));
        let moved_to = (!path.is_empty()).then(|| Url::parse("http://cdn").unwrap().join(path).unwrap());
        Identity::new(&HeaderMap::from_iter(etag), (len > 0).then_some(len), sample, moved_to.as_ref())
    }

    #[test]
    fn bytes_are_the_same_only_if_all_that_is_known_agrees_and_enough_is_known() {
        for (stored, offered, matches) in [
            (("1", 9, "ab", ""), ("1", 9, "ab", ""), true),
            (("1", 9, "ab", ""), ("1", 9, "xy", ""), false),
            (("1", 9, "ab", ""), ("2", 9, "ab", ""), false),
            (("1", 9, "ab", ""), ("1", 8, "ab", ""), false),
            (("1", 9, "", ""), ("1", 9, "ab", ""), true),
            (("1", 9, "", "/alice"), ("1", 9, "ab", "/bob"), false),
            (("1", 9, "ab", "/alice"), ("1", 9, "ab", "/bob"), false),
            (("1", 9, "ab", "/a?sig=1"), ("1", 9, "ab", "/a?sig=2"), true),
            (("", 9, "ab", ""), ("", 9, "ab", ""), true),
            (("", 9, "", ""), ("", 9, "ab", ""), false),
            (("", 0, "ab", ""), ("", 0, "ab", ""), false),
        ] {
            let ours = identity(stored);
            assert_eq!(ours.matches(&identity(offered)), matches, "{stored:?} {offered:?}");
            assert!(ours.matches(&ours));
        }
    }
}
