//! The sharing decision: may this stored or in-flight response go to this request?

use http::header;
use serde::Serialize;

use crate::config::Sharing;
use crate::http::{Audience, Credentials, Head, Kind, Reuse, vary};
use crate::request::Requester;

/// Why the question is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// The response was found in the store, or at a peer.
    Stored,
    /// The request waited while another viewer's fetched or revalidated the response.
    Collapsed,
    /// The origin was asked for this request, and could not be reached.
    OriginFailed,
    /// It answered with an error of its own, such as 500 or 429, which a viewer may be able to provoke.
    OriginErred,
}

/// What the origin has lately said to this viewer about these very bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Consent {
    None,
    /// It consented, but so long ago that this counts only while it cannot be reached.
    Lapsed,
    Current,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Yes(Ground),
    AfterConsent(Doubt),
    No(Objection),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Ground {
    #[error("anyone may have it")]
    Public,
    #[error("it is stale, but the origin lets it be served while it is revalidated")]
    WhileRevalidating,
    #[error("the origin has consented to this viewer")]
    Consented,
    #[error("nothing shows that it is restricted, and it may be served stale")]
    Offline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Doubt {
    /// One revalidation settles this for all who wait. Each other doubt is about one viewer.
    #[error("it is not fresh, so it is revalidated first")]
    Stale,
    #[error("the origin wants to see every request for it")]
    NoCache,
    #[error("a rule asks for the origin's consent")]
    Rule,
    #[error("it was fetched with credentials, holds signatures, or has been refused to someone")]
    Restricted,
    #[error("no request without credentials has lately succeeded for it")]
    Unconfirmed,
    #[error("only the origin can check the URL's signature")]
    Signature,
    #[error("the origin may give a viewer with credentials something else")]
    VariesByViewer,
    #[error("it was fetched with another `User-Agent` or `Referer`, by which the origin says that it varies")]
    OtherClient,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Objection {
    #[error("a rule bypasses the cache")]
    Bypass,
    #[error("it was reached by a redirect, and a rule passes redirects on")]
    Redirected,
    #[error("it was selected by other request headers")]
    OtherVariant,
    #[error("the origin has not consented to this viewer")]
    NoConsent,
    #[error("the origin forbids serving it without revalidation")]
    MustRevalidate,
}

pub fn decide(
    head: &Head,
    kind: Kind,
    request: &Requester,
    occasion: Occasion,
    consent: Consent,
) -> Decision {
    if request.actions.sharing == Some(Sharing::Bypass) {
        return Decision::No(Objection::Bypass);
    }
    if head.provenance.moved_to.is_some() && !request.actions.follow_redirects {
        return Decision::No(Objection::Redirected);
    }
    let is_credential = |name| Credentials::in_header(name, request.settings) > Credentials::None;
    let doubt = match head.is_selected_by(request.headers) {
        true => doubt(head, kind, request),
        // Format 1 keyed media on the credentials that `Vary` names. Consent now does that job.
        false if kind.is_media() && head.varies.iter().any(is_credential) => Some(Doubt::Restricted),
        false if may_suit_other_clients(head, kind) => Some(Doubt::OtherClient),
        false => return Decision::No(Objection::OtherVariant),
    };
    let (now, ttl) = (request.now, request.ttl());
    match occasion {
        Occasion::Stored => match (doubt, head.reuse(request.directives, now, ttl)) {
            (None, Reuse::Fresh) => Decision::Yes(Ground::Public),
            (None, Reuse::WhileRevalidating) => Decision::Yes(Ground::WhileRevalidating),
            (None, Reuse::AfterRevalidating) => Decision::AfterConsent(Doubt::Stale),
            (Some(_), Reuse::Fresh) if consent == Consent::Current => Decision::Yes(Ground::Consented),
            (Some(doubt), _) => Decision::AfterConsent(doubt),
        },
        Occasion::Collapsed => match doubt {
            _ if head.forbids_reuse(now, ttl) => Decision::AfterConsent(doubt.unwrap_or(Doubt::NoCache)),
            None => Decision::Yes(Ground::Public),
            Some(_) if consent == Consent::Current => Decision::Yes(Ground::Consented),
            Some(doubt) => Decision::AfterConsent(doubt),
        },
        Occasion::OriginFailed | Occasion::OriginErred => {
            let may_be_stale = request.actions.stale_offline || head.outlives_origin(now, ttl);
            match doubt {
                _ if !may_be_stale || !head.status.is_success() => Decision::No(Objection::MustRevalidate),
                Some(_) if consent > Consent::None => Decision::Yes(Ground::Consented),
                Some(Doubt::OtherClient)
                    if head
                        .provenance
                        .other_variants
                        .contains(&vary::variant(&head.varies, request.headers)) =>
                {
                    decide(&head.for_any_client(), kind, request, occasion, consent)
                }
                Some(Doubt::Rule | Doubt::Restricted | Doubt::OtherClient) => {
                    Decision::No(Objection::NoConsent)
                }
                Some(Doubt::Unconfirmed) if occasion == Occasion::OriginErred => {
                    Decision::No(Objection::NoConsent)
                }
                _ => Decision::Yes(Ground::Offline),
            }
        }
    }
}

/// These headers have too many values for a copy each, and seldom choose other bytes. The origin can show that with
/// the same strong `ETag` and the same first bytes.
fn may_suit_other_clients(head: &Head, kind: Kind) -> bool {
    let has_sample = head.provenance.identity.is_some_and(|identity| identity.sample.is_some());
    kind.is_media()
        && !kind.is_playlist()
        && head.varies_by_client()
        && head.strong_etag().is_some()
        && has_sample
}

/// Why the origin might not give this viewer the response, however fresh that is.
fn doubt(head: &Head, kind: Kind, request: &Requester) -> Option<Doubt> {
    match (request.actions.sharing, head.provenance.audience) {
        (Some(Sharing::Consent), _) => Some(Doubt::Rule),
        (_, Audience::Personal) => Some(Doubt::Restricted),
        (Some(Sharing::Public), _) if head.status.is_success() => None,
        (_, Audience::Restricted) => Some(Doubt::Restricted),
        (_, Audience::Presumed | Audience::Unrecorded) => Some(Doubt::Unconfirmed),
        (_, Audience::Public) if request.is_signed => Some(Doubt::Signature),
        (_, Audience::Public) => may_differ(head, kind, request).then_some(Doubt::VariesByViewer),
    }
}

/// Whether a public response may not be the one for this request's credentials. An origin sends
/// anonymous viewers to a trailer or a login page, and seldom says so in `Vary`.
fn may_differ(head: &Head, kind: Kind, request: &Requester) -> bool {
    if kind.is_media() {
        return head.varies_by_viewer() && request.credentials() > Credentials::None;
    }
    let is_for_all = head.states_lifetime() && head.provenance.moved_to.is_none();
    match request.credentials() {
        Credentials::None => false,
        _ if !is_for_all || request.path_kind.is_media() => true,
        Credentials::Possible => false,
        Credentials::Certain => {
            let said = &head.directives;
            let is_declared = said.public || said.must_revalidate || said.s_maxage.is_some();
            !head.status.is_success() || (request.headers.contains_key(header::AUTHORIZATION) && !is_declared)
        }
    }
}
