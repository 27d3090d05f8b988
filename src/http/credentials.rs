//! Which request headers may tell an origin who is asking, and which must never reach it.

use http::{HeaderMap, HeaderName};

use crate::config::Settings;

/// How sure it is that a request names its viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Credentials {
    None,
    /// It has a header that is not known to be harmless.
    Possible,
    /// It has cookies, `Authorization`, a signature, or a header of an application's own (`X-`) or named like
    /// a secret.
    Certain,
}

impl Credentials {
    pub fn of(request: &HeaderMap, settings: &Settings) -> Credentials {
        request.keys().map(|name| Credentials::in_header(name, settings)).max().unwrap_or(Credentials::None)
    }

    pub fn in_header(name: &HeaderName, settings: &Settings) -> Credentials {
        const TELLING: [&str; 11] =
            ["cookie", "auth", "token", "key", "session", "secret", "user", "pass", "sig", "jwt", "cred"];
        let mut declared = settings.harmless_headers.iter().chain(&settings.cell_header);
        if is_harmless(name.as_str()) || is_withheld(name) || declared.any(|known| name == known.as_str()) {
            Credentials::None
        } else if name.as_str().starts_with("x-") || TELLING.iter().any(|word| name.as_str().contains(word)) {
            Credentials::Certain
        } else {
            Credentials::Possible
        }
    }
}

/// Whether browsers, players or proxies send the header of their own accord, whoever is logged in.
fn is_harmless(name: &str) -> bool {
    const FAMILIES: [&str; 6] = ["accept-", "cmcd-", "if-", "sec-ch-", "sec-fetch-", "x-b3-"];
    matches!(
        name,
        "accept" | "cache-control" | "cdn-loop" | "content-length" | "content-type" | "host" | "origin"
        | "pragma" | "prefer" | "priority" | "range" | "referer" | "user-agent" | "via"
        // Browsers send these.
        | "alt-used" | "sec-browsing-topics" | "device-memory" | "dnt" | "downlink" | "dpr" | "early-data" | "ect" | "purpose" | "rtt"
        | "save-data" | "sec-gpc" | "sec-purpose" | "upgrade-insecure-requests" | "viewport-width"
        | "width" | "x-requested-with"
        // Players and televisions send these.
        | "allow-cross-domain-redirect" | "cast-device-capabilities" | "getcontentfeatures.dlna.org" | "icy-metadata"
        | "transfermode.dlna.org" | "x-playback-session-id"
        // These trace a request, and are new each time.
        | "x-amzn-trace-id" | "x-varnish" | "baggage" | "sentry-trace" | "traceparent" | "tracestate" | "x-correlation-id" | "x-request-id"
    ) || FAMILIES.iter().any(|family| name.starts_with(family))
}

/// Whether a viewer's header is kept from the origin. With most of these, a viewer could have the
/// origin answer for another URL, method or address, and the cache would keep that for everyone.
pub fn is_withheld(name: &HeaderName) -> bool {
    const FAMILIES: [&str; 6] =
        ["x-forwarded-", "x-original-", "x-rewrite-", "x-http-method", "x-method-", "x-envoy-"];
    let is_listed = |name: &str| {
        matches!(
            name,
            "expect"
                | "vedge-token"
                | "forwarded"
                | "front-end-https"
                | "proxy"
                | "x-forwarded"
                | "x-host"
                | "x-http-host-override"
                | "x-middleware-subrequest"
                | "x-scheme"
                | "x-script-name"
                | "x-url-scheme"
                | "cf-connecting-ip"
                | "x-originating-ip"
                | "x-real-ip"
                | "x-remote-addr"
                | "x-remote-ip"
        ) || name.ends_with("client-ip")
            || FAMILIES.iter().any(|family| name.starts_with(family))
    };
    // CGI and WSGI servers read `_` and `.` as `-`, so such a spelling would pass for the real header.
    let name = name.as_str();
    let read_as =
        Some(name).filter(|name| name.contains(['_', '.'])).map(|name| name.replace(['_', '.'], "-"));
    is_listed(name) || read_as.is_some_and(|name| is_listed(&name) || is_harmless(&name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Pairs;

    #[test]
    fn any_header_that_is_not_known_to_be_harmless_may_be_a_credential() {
        let declared = Pairs::from([("http.harmless_headers".to_owned(), "X-Player-Version".to_owned())]);
        let settings = Settings::new(&declared).unwrap();
        for (names, expected) in [
            ("Accept-Language Referer Sec-Fetch-Dest Icy-MetaData CMCD-Request", Credentials::None),
            ("X-Playback-Session-Id Vedge-Token X-Forwarded-For X-Player-Version", Credentials::None),
            ("Pupil Tenant", Credentials::Possible),
            ("Cookie Authorization X-Pupil Private-Token api_key", Credentials::Certain),
        ] {
            for name in names.split(' ') {
                assert_eq!(Credentials::in_header(&name.parse().unwrap(), &settings), expected, "{name}");
            }
        }
    }

    #[test]
    fn headers_that_could_mislead_an_origin_are_withheld_in_any_spelling() {
        let withheld = "X_Forwarded_Host x.forwarded.server X-Original-Uri X-HTTP-Method X-Method-Override \
                        True-Client-IP Accept_Language";
        assert!(withheld.split_whitespace().all(|name| is_withheld(&name.parse().unwrap())));
        let sent = ["Accept-Language", "api_key", "transferMode.dlna.org"];
        assert!(!sent.iter().any(|name| is_withheld(&name.parse().unwrap())));
    }
}
