//! An origin's answer without its body, as the cache keeps it.

use std::time::Duration;

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use url::Url;

use super::credentials::Credentials;
use super::directives::{self, Directives, seconds};
use super::identity::Identity;
use super::version::strong_etag;
use super::{headers, vary};
use crate::config::Settings;
use crate::system::clock::Time;

/// The greatest that RFC 9111 1.2.2 knows.
const ANY_AGE: Duration = Duration::from_secs(1 << 31);

/// Who is known to be allowed a stored response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Audience {
    /// The origin gave it to a request without credentials, or meant it for shared caches.
    Public,
    /// It was public when last tried, or is labelled so, but has since been seen only with credentials. Or
    /// it is public, but comes with a cookie.
    Presumed,
    /// Only viewers to whom the origin consents may have it.
    Restricted,
    /// It holds one viewer's signatures or varies by their address, so nothing makes it public.
    Personal,
    /// Format 1 does not say how it was fetched.
    #[default]
    Unrecorded,
}

impl Audience {
    /// The audience of stored bytes, once the origin has given them again with the audience `latest`.
    pub fn after(self, latest: Audience) -> Audience {
        match (self, latest) {
            (Audience::Personal, _) => self,
            (Audience::Unrecorded, _) | (_, Audience::Public | Audience::Personal) => latest,
            (Audience::Public | Audience::Presumed, _) => Audience::Presumed,
            (Audience::Restricted, _) => self,
        }
    }

    pub fn needs_consent(self) -> bool {
        matches!(self, Audience::Restricted | Audience::Personal)
    }
}

/// How an answer was obtained.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    pub requested: Time,
    pub received: Time,
    /// The request's `Origin`: the only site for which the CORS headers were meant.
    pub site: Option<String>,
    #[serde(default)]
    pub audience: Audience,
    /// Format 1 has none.
    #[serde(default)]
    pub identity: Option<Identity>,
    /// Where redirects led, without the query.
    pub moved_to: Option<String>,
    /// That query, for a playlist, whose variables and link may need it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_query: Option<String>,
    /// The base URL of the mirror that answered.
    pub mirror: Option<String>,
    /// When these bytes first came under these validators. Format 1 has none.
    #[serde(default)]
    pub first_received: Option<Time>,
    /// The variants besides its own to which the origin has given these bytes. That counts only offline.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_variants: Vec<String>,
    /// Whether it came with a cookie, which each viewer needs their own of.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sets_cookie: bool,
}

impl Provenance {
    /// Of a public answer that came straight from the origin at `time`.
    #[cfg(test)]
    pub fn at(time: Time) -> Provenance {
        Provenance {
            requested: time,
            received: time,
            site: None,
            audience: Audience::Public,
            identity: None,
            moved_to: None,
            moved_query: None,
            mirror: None,
            first_received: None,
            other_variants: Vec::new(),
            sets_cookie: false,
        }
    }

    /// Moves its times from a clock that read `theirs` to one that read `ours`. `None` if they lie
    /// in that clock's future, so that the age is unknown.
    pub fn rebase(&mut self, theirs: Time, ours: Time) -> Option<()> {
        let moved = |time| Some(ours.minus(theirs.since(time)?));
        (self.requested, self.received) = (moved(self.requested)?, moved(self.received)?);
        self.first_received = self.first_received.and_then(moved);
        Some(())
    }

    /// Where redirects led.
    pub fn moved_url(&self) -> Option<Url> {
        let mut url: Url = self.moved_to.as_ref()?.parse().ok()?;
        url.set_query(self.moved_query.as_deref());
        Some(url)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "SavedHead", try_from = "SavedHead")]
pub struct Head {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub provenance: Provenance,
    /// The request headers that select this answer, and a digest of their values.
    pub varies: Vec<HeaderName>,
    pub variant: String,
    /// How many headers `Vary` names, those left to consent included.
    vary_count: usize,
    pub directives: Directives,
    pub(super) lifetime: Option<Duration>,
    /// From `Last-Modified` to `Date`, both by the origin's clock.
    pub(super) unmodified_for: Option<Duration>,
    pub(super) initial_age: Duration,
}

impl Head {
    /// A 206 stands for the 200 of which it is a part. It suits every request until [`Head::key_on`].
    pub fn new(status: StatusCode, mut headers: HeaderMap, provenance: Provenance) -> Head {
        if status == StatusCode::PARTIAL_CONTENT {
            headers::remove(&mut headers, ["content-range", "content-md5", "content-digest"]);
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        headers::remove(&mut headers, headers::SET_COOKIES.into_iter().chain(["content-length"]));
        headers.entry(header::DATE).or_insert_with(now_as_date);
        let status = if status == StatusCode::PARTIAL_CONTENT { StatusCode::OK } else { status };
        Head::derive(status, headers::detached(&headers), provenance)
    }

    /// Ties it to `request` by the headers that `Vary` names. Media is not tied to credentials, or a
    /// film would be stored once for each login: the origin's consent tells who gets which bytes.
    pub fn key_on(mut self, request: &HeaderMap, is_media: bool, settings: &Settings) -> Head {
        self.varies = vary::names(&self.headers);
        self.varies.retain(|name| !is_media || Credentials::in_header(name, settings) == Credentials::None);
        if !settings.key_cmcd {
            self.varies.retain(|name| !headers::is_cmcd(name));
        }
        self.variant = vary::variant(&self.varies, request);
        self
    }

    /// Whether it was selected by a request like this one.
    pub fn is_selected_by(&self, request: &HeaderMap) -> bool {
        self.varies.is_empty() || self.variant == vary::variant(&self.varies, request)
    }

    /// Whether the origin may choose other bytes by credentials that do not select the stored copy.
    pub fn varies_by_viewer(&self) -> bool {
        self.provenance.moved_to.is_some() || self.varies.len() < self.vary_count
    }

    pub fn varies_by_client(&self) -> bool {
        self.varies.iter().any(|name| [header::USER_AGENT, header::REFERER].contains(name))
    }

    /// The same head, as if every request selected it.
    pub fn for_any_client(&self) -> Head {
        Head {
            varies: Vec::new(),
            vary_count: self.vary_count.saturating_sub(self.varies.len()),
            ..self.clone()
        }
    }

    fn derive(status: StatusCode, headers: HeaderMap, provenance: Provenance) -> Head {
        let general = Directives::of(&headers);
        let targeted = Directives::targeted(&headers);
        let mut directives = targeted.unwrap_or(general);
        directives.no_transform |= general.no_transform;
        let expires = directives::expires(&headers, provenance.received).filter(|_| targeted.is_none());
        Head {
            status,
            varies: Vec::new(),
            variant: String::new(),
            vary_count: vary::names(&headers).iter().filter(|name| !headers::is_cmcd(name)).count(),
            directives,
            lifetime: directives.s_maxage.or(directives.max_age).or(expires),
            unmodified_for: headers::date(&headers, header::LAST_MODIFIED).map(|modified| {
                let sent = headers::date(&headers, header::DATE).unwrap_or(provenance.received);
                sent.since(modified).unwrap_or_default()
            }),
            initial_age: initial_age(&headers, &provenance),
            headers,
            provenance,
        }
    }

    /// This head, brought up to date by a 304 (RFC 9111 3.2).
    pub fn refreshed(&self, mut newer: HeaderMap, provenance: Provenance) -> Head {
        // These describe the stored bytes, which a 304 does not change.
        headers::remove(
            &mut newer,
            ["content-encoding", "content-md5", "content-digest", "content-range", "etag"],
        );
        let same_site = provenance.site == self.provenance.site;
        let shared_cors = self.allows_any_site();
        let mut merged = headers::select(&self.headers, |name| {
            name != header::AGE
                && name != header::DATE
                && (same_site || shared_cors || !headers::is_cors(name))
        });
        // A 304 need not repeat CORS headers, so without them it says nothing about its site.
        let site = provenance.site.clone().filter(|_| same_site || newer.keys().any(headers::is_cors));
        headers::overlay(&mut merged, newer);
        let Provenance { identity, first_received, .. } = self.provenance;
        // A 304 need not repeat a cookie either.
        let sets_cookie = provenance.sets_cookie || self.provenance.sets_cookie;
        Head::new(
            self.status,
            merged,
            Provenance { site, identity, first_received, sets_cookie, ..provenance },
        )
    }

    /// The same head, but too old to be served before it is revalidated.
    pub fn expired(&self) -> Head {
        let mut head = self.clone();
        head.headers.insert(header::AGE, ANY_AGE.as_secs().into());
        Head { initial_age: ANY_AGE, ..head }
    }

    /// Whether its CORS headers are those that the origin gives this site.
    pub fn has_cors_for(&self, site: Option<&str>) -> bool {
        let allowed = || headers::text(&self.headers, header::ACCESS_CONTROL_ALLOW_ORIGIN);
        self.provenance.site.as_deref() == site
            || (site.is_some() && allowed() == site)
            || self.allows_any_site()
    }

    fn allows_any_site(&self) -> bool {
        self.headers.get(header::ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|allowed| allowed == "*")
            && !vary::on_site(&self.headers)
    }

    pub fn strong_etag(&self) -> Option<&HeaderValue> {
        strong_etag(&self.headers)
    }

    /// The headers that ask the origin whether this is still current.
    pub fn conditions(&self) -> HeaderMap {
        [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)]
            .into_iter()
            .filter_map(|(validator, condition)| Some((condition, self.headers.get(validator)?.clone())))
            .collect()
    }
}

fn now_as_date() -> HeaderValue {
    headers::value(httpdate::fmt_http_date(std::time::SystemTime::now()))
}

/// The age on arrival: `Age` plus the time under way (RFC 9111 4.2.3). `Date` plays no part,
/// because a box's clock may be far from the origin's.
fn initial_age(headers: &HeaderMap, provenance: &Provenance) -> Duration {
    let mut lines = headers.get_all(header::AGE).iter().map(|line| line.to_str().ok().and_then(seconds));
    let stated = match (lines.next(), lines.next()) {
        (None, _) => Duration::ZERO,
        (Some(Some(age)), None) => age,
        // An age that cannot be read may be any age.
        _ => ANY_AGE,
    };
    stated + provenance.received.since(provenance.requested).unwrap_or_default()
}

/// A head in blobs and the index. Header bytes are kept as Latin-1, which loses none.
#[derive(Serialize, Deserialize)]
struct SavedHead {
    status: u16,
    headers: Vec<(String, String)>,
    variant: String,
    /// Format 1 has none, and keys on all that `Vary` names.
    varies: Option<Vec<String>>,
    /// Format 1's word for a response that needs consent. A peer of that release still heeds it.
    signed: bool,
    #[serde(flatten)]
    provenance: Provenance,
}

impl From<Head> for SavedHead {
    fn from(head: Head) -> SavedHead {
        let latin1 = |value: &HeaderValue| value.as_bytes().iter().copied().map(char::from).collect();
        SavedHead {
            status: head.status.as_u16(),
            headers: head.headers.iter().map(|(name, value)| (name.to_string(), latin1(value))).collect(),
            variant: head.variant,
            varies: Some(head.varies.iter().map(HeaderName::to_string).collect()),
            signed: !matches!(head.provenance.audience, Audience::Public | Audience::Unrecorded),
            provenance: head.provenance,
        }
    }
}

impl TryFrom<SavedHead> for Head {
    type Error = http::Error;

    fn try_from(saved: SavedHead) -> Result<Head, http::Error> {
        let mut headers = HeaderMap::new();
        for (name, value) in saved.headers {
            let bytes: Vec<u8> = value.chars().map(|c| c as u8).collect();
            headers.try_append(HeaderName::try_from(name)?, HeaderValue::try_from(bytes)?)?;
        }
        let varies = match saved.varies {
            Some(names) => names.into_iter().map(HeaderName::try_from).collect::<Result<_, _>>()?,
            None => vary::names(&headers),
        };
        let mut provenance = saved.provenance;
        if saved.signed && provenance.audience == Audience::Unrecorded {
            provenance.audience = Audience::Restricted;
        }
        Ok(Head {
            varies,
            variant: saved.variant,
            ..Head::derive(saved.status.try_into()?, headers, provenance)
        })
    }
}
