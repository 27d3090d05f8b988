//! Caching headers across redirects that the cache follows.
//!
//! The last response is kept under the first URL, so it may be shared only as widely and as long as
//! every hop may. Its headers are rewritten to say so, which also binds the viewer's own cache.

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use super::directives::{self, Directives};
use super::headers::{self, CDN_CACHE_CONTROL};
use crate::system::clock::Time;

/// Narrows the headers of the `last` response to what the redirect `hop` allows.
pub fn inherit(last: (StatusCode, &mut HeaderMap), hop: (StatusCode, &HeaderMap), default_ttl: Duration) {
    let ((status, fields), (hop_status, hop)) = (last, hop);
    let own_vary: Vec<String> = headers::list(fields, header::VARY).map(str::to_ascii_lowercase).collect();
    for name in headers::list(hop, header::VARY).filter(|name| !own_vary.contains(&name.to_ascii_lowercase()))
    {
        fields.append(header::VARY, headers::value(name.to_owned()));
    }
    let is_permanent = matches!(hop_status, StatusCode::MOVED_PERMANENTLY | StatusCode::PERMANENT_REDIRECT);
    let age = |fields: &HeaderMap| {
        headers::text(fields, header::AGE).and_then(directives::seconds).unwrap_or_default()
    };
    let narrow = |read: fn(&HeaderMap) -> Directives| {
        let (own, said) = (read(fields), read(hop));
        let lifetimes = (own.s_maxage.or(own.max_age), said.s_maxage.or(said.max_age));
        // The last response's age will be counted against the result, so the hop's is evened out.
        let hop_lifetime = lifetimes.1.map(|time| time.saturating_sub(age(hop)) + age(fields));
        let may_have_default = status.is_success() || status == StatusCode::NOT_MODIFIED;
        let lifetime = match (lifetimes.0, hop_lifetime) {
            (Some(own), Some(hop)) => Some(own.min(hop)),
            (own, None) if is_permanent => own,
            (Some(stated), None) => Some(stated).filter(|stated| *stated <= default_ttl),
            (None, stated) => stated.filter(|stated| may_have_default && *stated <= default_ttl),
        };
        Some(stricter(own, said, lifetime)).filter(|narrowed| *narrowed != own)
    };
    let is_targeted = fields.contains_key(CDN_CACHE_CONTROL) || hop.contains_key(CDN_CACHE_CONTROL);
    let for_cdns = |fields: &HeaderMap| Directives::targeted(fields).unwrap_or(with_expires(fields));
    let targeted = is_targeted.then(|| narrow(for_cdns).unwrap_or(for_cdns(fields)));
    if let Some(general) = narrow(with_expires) {
        headers::remove(fields, ["expires", "cache-control"]);
        let text = Some(general.to_string()).filter(|text| !text.is_empty());
        fields.extend(text.map(|text| (header::CACHE_CONTROL, headers::value(text))));
    }
    if let Some(said) = targeted {
        fields.insert(CDN_CACHE_CONTROL, headers::value(said.to_string()));
    }
}

/// `Cache-Control`, with any `Expires` as its `max-age`.
fn with_expires(fields: &HeaderMap) -> Directives {
    let said = Directives::of(fields);
    let expires = || directives::expires(fields, Time::now());
    Directives { max_age: said.max_age.or_else(expires), ..said }
}

/// What either forbids is forbidden, and only what both allow is allowed.
fn stricter(own: Directives, hop: Directives, lifetime: Option<Duration>) -> Directives {
    let addresses_shared_caches = |said: Directives| said.public || said.s_maxage.is_some();
    let is_shared = addresses_shared_caches(own) && addresses_shared_caches(hop);
    let s_maxage = lifetime.filter(|_| is_shared && own.s_maxage.or(hop.s_maxage).is_some());
    let loses_s_maxage = s_maxage.is_none() && own.s_maxage.or(hop.s_maxage).is_some();
    Directives {
        max_age: lifetime.map(|time| own.max_age.into_iter().chain(hop.max_age).fold(time, Duration::min)),
        s_maxage,
        stale_while_revalidate: own.stale_while_revalidate.min(hop.stale_while_revalidate),
        stale_if_error: own.stale_if_error.into_iter().chain(hop.stale_if_error).min(),
        must_revalidate: own.must_revalidate || hop.must_revalidate,
        proxy_revalidate: own.proxy_revalidate || hop.proxy_revalidate || loses_s_maxage,
        must_understand: own.must_understand && !hop.no_store,
        no_cache: own.no_cache || hop.no_cache,
        no_store: own.no_store || hop.no_store,
        no_transform: own.no_transform || hop.no_transform,
        private: own.private || hop.private,
        public: own.public && is_shared && !hop.private,
        ..own
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fields(lines: &str) -> HeaderMap {
        let pairs = lines.split("; ").filter_map(|line| line.split_once(": "));
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn the_last_response_is_no_more_cacheable_than_any_hop() {
        let year = "cache-control: public, max-age=31536000";
        for (status, hop, last, expected) in [
            (302, "", "", ""),
            (302, "cache-control: private", year, "cache-control: private"),
            (302, "cache-control: no-store; vary: Cookie", "", "cache-control: no-store; vary: Cookie"),
            (
                302,
                "cache-control: no-cache",
                "cache-control: max-age=9",
                "cache-control: no-cache, max-age=9",
            ),
            (302, "cache-control: public, max-age=60; age: 50", year, "cache-control: public, max-age=10"),
            (302, "cache-control: max-age=60", "", "cache-control: max-age=60"),
            (302, year, "", ""),
            (302, "expires: 0", year, "cache-control: max-age=0"),
            (302, "", year, ""),
            (301, "", year, "cache-control: max-age=31536000"),
            (302, "cdn-cache-control: no-store", "", "cdn-cache-control: no-store"),
            (
                302,
                "cache-control: private",
                "cdn-cache-control: max-age=60",
                "cache-control: private; cdn-cache-control: private, max-age=60",
            ),
        ] {
            let (mut narrowed, status) = (fields(last), StatusCode::from_u16(status).unwrap());
            inherit((StatusCode::OK, &mut narrowed), (status, &fields(hop)), Duration::from_secs(3600));
            assert_eq!(narrowed, fields(expected), "{hop} before {last}");
        }
    }
}
