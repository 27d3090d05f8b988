//! Tables of who may have what. Headers are written as `name: value`, parted by ` | `.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use crate::cache::admission::{admit, holds_signatures};
use crate::cache::sharing::Decision::{AfterConsent, No, Yes};
use crate::cache::sharing::Occasion::{Collapsed, OriginErred, OriginFailed, Stored};
use crate::cache::sharing::{Consent, Doubt, Ground, Objection, decide};
use crate::config::{Actions, Pairs, Settings, Sharing};
use crate::http::Audience::{Personal, Presumed, Public, Restricted, Unrecorded};
use crate::http::{Audience, Directives, Head, Kind, Provenance, Unstorable};
use crate::request::{Requester, Resource};
use crate::system::clock::Time;

const COOKIE: &str = "cookie: s=alice";
const BEARER: &str = "authorization: Bearer alice";
const UNKNOWN: &str = "pupil: alice";
/// These two stand for a signature in the URL, and for a response at the end of a redirect.
const SIGNED: &str = "signed: yes";
const REDIRECTED: &str = "redirected: yes";
const MINUTE: &str = "cache-control: max-age=60";
const STALE: &str = "cache-control: max-age=0 | etag: 1";
const NO_CACHE: &str = "cache-control: no-cache | etag: 1";
const FOR_ALL: &str = "cache-control: public, max-age=60";

/// The headers without `flag`, and whether they had it.
fn fields(lines: &str, flag: &str) -> (HeaderMap, bool) {
    let pairs = lines.split(" | ").filter(|line| *line != flag).filter_map(|line| line.split_once(": "));
    (
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect(),
        lines.contains(flag),
    )
}

/// Runs `judge` on a response that has just been fetched by `request`.
fn with<T>(
    (kind, audience, response): (Kind, Audience, &str),
    request: &str,
    actions: Actions,
    judge: impl FnOnce(&Head, &Requester) -> T,
) -> T {
    let (settings, now) = (Settings::new(&Pairs::new()).unwrap(), Time::now());
    let ((mut response, is_redirected), (headers, is_signed)) =
        (fields(response, REDIRECTED), fields(request, SIGNED));
    let status = response.remove("status").map_or(StatusCode::OK, |code| code.as_bytes().try_into().unwrap());
    let moved_to = is_redirected.then(|| "http://origin/elsewhere".to_owned());
    let provenance = Provenance { audience, moved_to, ..Provenance::at(now) };
    let head = Head::new(status, response, provenance).key_on(&headers, kind.is_media(), &settings);
    let directives = &Directives::of(&headers);
    let path_kind = Kind::Other;
    judge(
        &head,
        &Requester {
            headers: &headers,
            directives,
            is_signed,
            path_kind,
            is_live: false,
            actions,
            settings: &settings,
            now,
        },
    )
}

#[test]
fn a_response_is_stored_for_those_who_are_known_to_be_allowed_it() {
    let json = "content-type: application/json | cache-control: max-age=60";
    for (kind, request, response, expected) in [
        (Kind::Video, "", "", Ok(Public)),
        (Kind::Video, "referer: http://a | accept-language: de", "", Ok(Public)),
        (Kind::Video, COOKIE, "", Ok(Restricted)),
        (Kind::Video, COOKIE, MINUTE, Ok(Restricted)),
        (Kind::Video, BEARER, "vary: authorization", Ok(Restricted)),
        (Kind::Opaque, UNKNOWN, MINUTE, Ok(Restricted)),
        (Kind::Hls, SIGNED, FOR_ALL, Ok(Restricted)),
        (Kind::Video, COOKIE, FOR_ALL, Ok(Presumed)),
        (Kind::Video, COOKIE, "cache-control: public | vary: cookie", Ok(Restricted)),
        (Kind::Video, "", "vary: x-forwarded-for", Ok(Personal)),
        (Kind::Video, COOKIE, "cache-control: private", Err(Unstorable::Private)),
        (Kind::Other, COOKIE, "", Err(Unstorable::Credentials)),
        (Kind::Other, UNKNOWN, "", Err(Unstorable::Credentials)),
        (Kind::Other, COOKIE, MINUTE, Err(Unstorable::Credentials)),
        (Kind::Other, "x-api-key: 1", MINUTE, Err(Unstorable::Credentials)),
        (Kind::Other, UNKNOWN, json, Err(Unstorable::Credentials)),
        (Kind::Other, UNKNOWN, MINUTE, Ok(Public)),
        (Kind::Other, COOKIE, "cache-control: max-age=60 | etag: 1", Ok(Restricted)),
        (Kind::Other, COOKIE, "cache-control: max-age=60 | vary: cookie", Ok(Public)),
        (Kind::Other, BEARER, FOR_ALL, Ok(Public)),
        (Kind::Other, COOKIE, "status: 403 | cache-control: max-age=60", Err(Unstorable::Status)),
        (Kind::Other, "", "content-type: text/html | redirected: yes", Err(Unstorable::RedirectedPage)),
    ] {
        let admitted = with((kind, Unrecorded, response), request, Actions::default(), |head, request| {
            admit(head, kind, request)
        });
        assert_eq!(admitted, expected, "{kind:?} for `{request}` with `{response}`");
    }
}

#[test]
fn a_response_goes_only_where_the_origin_would_send_it() {
    let (none, lapsed, current) = (Consent::None, Consent::Lapsed, Consent::Current);
    let must_revalidate = "cache-control: max-age=0, must-revalidate | etag: 1";
    let revalidating = "cache-control: max-age=0, stale-while-revalidate=60";
    let film = |audience, response| (Kind::Video, audience, response);
    let page = |response| (Kind::Other, Public, response);
    for (stored, request, occasion, consent, expected) in [
        (film(Public, ""), "", Stored, none, Yes(Ground::Public)),
        (film(Public, ""), COOKIE, Stored, none, Yes(Ground::Public)),
        (film(Public, ""), SIGNED, Stored, none, AfterConsent(Doubt::Signature)),
        (film(Public, "vary: cookie"), "", Stored, none, Yes(Ground::Public)),
        (film(Public, "vary: cookie"), COOKIE, Stored, none, AfterConsent(Doubt::VariesByViewer)),
        (film(Public, REDIRECTED), BEARER, Stored, none, AfterConsent(Doubt::VariesByViewer)),
        (film(Public, STALE), "", Stored, none, AfterConsent(Doubt::Stale)),
        (film(Public, revalidating), "", Stored, none, Yes(Ground::WhileRevalidating)),
        (film(Restricted, revalidating), "", Stored, none, AfterConsent(Doubt::Restricted)),
        (film(Restricted, STALE), "cache-control: max-stale", Stored, none, AfterConsent(Doubt::Restricted)),
        (film(Restricted, ""), "", Stored, none, AfterConsent(Doubt::Restricted)),
        (film(Restricted, ""), COOKIE, Stored, lapsed, AfterConsent(Doubt::Restricted)),
        (film(Restricted, ""), COOKIE, Stored, current, Yes(Ground::Consented)),
        (film(Restricted, NO_CACHE), COOKIE, Stored, current, AfterConsent(Doubt::Restricted)),
        (film(Presumed, FOR_ALL), "", Stored, none, AfterConsent(Doubt::Unconfirmed)),
        (film(Unrecorded, ""), "", Stored, none, AfterConsent(Doubt::Unconfirmed)),
        (page(""), COOKIE, Stored, none, AfterConsent(Doubt::VariesByViewer)),
        (page(MINUTE), COOKIE, Stored, none, Yes(Ground::Public)),
        (page(MINUTE), BEARER, Stored, none, AfterConsent(Doubt::VariesByViewer)),
        (
            page("status: 403 | cache-control: max-age=60"),
            COOKIE,
            Stored,
            none,
            AfterConsent(Doubt::VariesByViewer),
        ),
        (film(Public, STALE), "", Collapsed, none, Yes(Ground::Public)),
        (film(Public, NO_CACHE), "", Collapsed, none, AfterConsent(Doubt::NoCache)),
        (film(Public, must_revalidate), "", Collapsed, none, AfterConsent(Doubt::NoCache)),
        (film(Restricted, ""), "", Collapsed, none, AfterConsent(Doubt::Restricted)),
        (film(Restricted, ""), COOKIE, Collapsed, current, Yes(Ground::Consented)),
        (film(Restricted, NO_CACHE), COOKIE, Collapsed, current, AfterConsent(Doubt::Restricted)),
        (film(Public, STALE), COOKIE, OriginFailed, none, Yes(Ground::Offline)),
        (film(Public, NO_CACHE), "", OriginFailed, none, No(Objection::MustRevalidate)),
        (film(Unrecorded, STALE), "", OriginFailed, none, Yes(Ground::Offline)),
        (film(Presumed, FOR_ALL), "", OriginFailed, none, Yes(Ground::Offline)),
        (film(Restricted, ""), COOKIE, OriginFailed, none, No(Objection::NoConsent)),
        (film(Restricted, STALE), COOKIE, OriginFailed, lapsed, Yes(Ground::Consented)),
        (film(Presumed, FOR_ALL), "", OriginErred, none, No(Objection::NoConsent)),
        (film(Public, STALE), "", OriginErred, none, Yes(Ground::Offline)),
        (film(Personal, ""), "", OriginFailed, none, No(Objection::NoConsent)),
    ] {
        let decision = with(stored, request, Actions::default(), |head, request| {
            decide(head, stored.0, request, occasion, consent)
        });
        assert_eq!(decision, expected, "{stored:?} for `{request}`, {occasion:?}, {consent:?}");
    }
}

#[test]
fn rules_bend_the_decision_only_as_far_as_they_say() {
    let sharing = |sharing| Actions { sharing: Some(sharing), ..Actions::default() };
    let ttl = Actions { ttl: Some(Duration::from_secs(60)), ..Actions::default() };
    let offline = Actions { stale_offline: true, ..Actions::default() };
    let unfollowed = Actions { follow_redirects: false, ..Actions::default() };
    for (actions, audience, response, occasion, expected) in [
        (sharing(Sharing::Bypass), Public, "", OriginFailed, No(Objection::Bypass)),
        (sharing(Sharing::Consent), Public, "", Stored, AfterConsent(Doubt::Rule)),
        (sharing(Sharing::Consent), Public, "", OriginFailed, No(Objection::NoConsent)),
        (sharing(Sharing::Public), Restricted, "", Stored, Yes(Ground::Public)),
        (sharing(Sharing::Public), Personal, "", Stored, AfterConsent(Doubt::Restricted)),
        (ttl, Public, NO_CACHE, Stored, Yes(Ground::Public)),
        (ttl, Restricted, NO_CACHE, Stored, AfterConsent(Doubt::Restricted)),
        (offline, Public, NO_CACHE, Stored, AfterConsent(Doubt::Stale)),
        (offline, Public, NO_CACHE, OriginFailed, Yes(Ground::Offline)),
        (offline, Restricted, NO_CACHE, OriginFailed, No(Objection::NoConsent)),
        (unfollowed, Public, REDIRECTED, Stored, No(Objection::Redirected)),
    ] {
        let decision = with((Kind::Video, audience, response), "", actions, |head, request| {
            decide(head, Kind::Video, request, occasion, Consent::None)
        });
        assert_eq!(decision, expected, "{actions:?} on {audience:?} with `{response}`, {occasion:?}");
    }
}

#[test]
fn signatures_are_found_anywhere_in_a_playlist() {
    let settings = Settings::new(&Pairs::from(
        [
            ("signed.params", "sig,X-Amz-*"),
            ("origin", "http://origin"),
            ("rule.a.path", "/t/"),
            ("rule.a.signed_segments", "2"),
        ]
        .map(|(key, value)| (key.into(), value.into())),
    ))
    .unwrap();
    let own = Resource::typed(&settings, "/a.m3u8").unwrap();
    for (text, is_signed) in [
        ("a.ts?n=1&sig=2", true),
        ("#EXT-X-KEY:METHOD=AES-128,URI=\"https://keys.example/1?sig=2\"", true),
        ("#EXT-X-DEFINE:NAME=\"query\",VALUE=\"sig=2\"", true),
        ("<SegmentTemplate media=\"$Number$.m4s?n=1&amp;X-Amz-Signature=2\"/>", true),
        ("t/secret/a.ts", true),
        ("other/a.ts?design=1", false),
    ] {
        assert_eq!(
            holds_signatures(&settings, &own, text.as_bytes(), &HeaderMap::new(), None),
            is_signed,
            "{text}"
        );
    }
}
