//! Whether a response may be stored, and for whom.

use http::{HeaderMap, StatusCode, header};
use url::Url;

use crate::config::{Settings, Sharing};
use crate::http::{Audience, Credentials, Head, Kind, Unstorable, headers};
use crate::request::{Requester, Resource};

/// The audience of a response that the origin has just given to `request`, or why it is theirs alone.
pub fn admit(head: &Head, kind: Kind, request: &Requester) -> Result<Audience, Unstorable> {
    if request.actions.sharing == Some(Sharing::Bypass) {
        return Err(Unstorable::Rule);
    }
    head.storable(request.directives, request.ttl(), request.actions.stale_offline)?;
    let is_redirected = head.provenance.moved_to.is_some();
    if is_redirected && !kind.is_playlist() && headers::media_type(&head.headers) == "text/html" {
        return Err(Unstorable::RedirectedPage);
    }
    if request.path_kind.is_media()
        && !kind.is_media()
        && head.status == StatusCode::OK
        && !head.states_lifetime()
    {
        // A page under a video's name may be a provider's portal, and must not stand for the video by a guess.
        return Err(Unstorable::NoLifetime);
    }
    let credentials = request.credentials();
    let said = &head.directives;
    // Frameworks mark files `public` behind a login too, so that word alone does not open media up.
    let audience = match !request.is_signed && (said.public || said.s_maxage.is_some()) {
        true if head.varies_by_viewer() => Audience::Restricted,
        true => Audience::Presumed,
        false => Audience::Restricted,
    };
    if head.varies.contains(&headers::X_FORWARDED_FOR) {
        // The cache writes that header itself, so the request as it came cannot select by it.
        Some(Audience::Personal).filter(|_| kind.is_media()).ok_or(Unstorable::VariesOnAll)
    } else if credentials == Credentials::None {
        // Each viewer's consent brings them a cookie of their own.
        Ok(if head.provenance.sets_cookie && kind.is_media() { Audience::Presumed } else { Audience::Public })
    } else if kind.is_media() {
        Ok(audience)
    } else if !request.is_signed && !request.path_kind.is_media() && is_shared_page(head, request) {
        Ok(Audience::Public)
    } else if head.status != StatusCode::OK {
        // An error may be about one viewer's credentials, and say nothing of the resource.
        Err(Unstorable::Status)
    } else if request.actions.sharing == Some(Sharing::Public) || is_static_file(head, request) {
        Ok(audience)
    } else {
        Err(Unstorable::Credentials)
    }
}

/// Whether the origin has meant a page that was fetched with credentials for shared caches.
fn is_shared_page(head: &Head, request: &Requester) -> bool {
    let said = &head.directives;
    let is_redirected = head.provenance.moved_to.is_some();
    // RFC 9111 3.5 names the directives that let a response to `Authorization` be shared.
    let is_declared = said.public
        || said.s_maxage.is_some()
        || (said.must_revalidate && request.headers.contains_key(header::AUTHORIZATION) && !is_redirected);
    // Credentials that `Vary` names select the stored copy, so it can reach nobody without them.
    let unkeyed = request.headers.keys().filter(|name| !head.varies.contains(name));
    let trusts_lifetime = match unkeyed.map(|name| Credentials::in_header(name, request.settings)).max() {
        None | Some(Credentials::None) => true,
        // RFC 9111 keys a response only on what `Vary` names. That is trusted unless the response
        // is of a type that applications make for each user.
        Some(Credentials::Possible) => {
            let media_type = headers::media_type(&head.headers);
            !is_redirected && !["html", "json", "xml"].iter().any(|syntax| media_type.ends_with(syntax))
        }
        Some(Credentials::Certain) => false,
    };
    is_declared || (trusts_lifetime && head.states_lifetime())
}

/// Whether a small request can show that another viewer would get the same bytes.
fn is_static_file(head: &Head, request: &Requester) -> bool {
    let may_keep = head.states_lifetime() && !request.headers.contains_key(header::AUTHORIZATION);
    let is_only_signed = Credentials::of(request.headers, request.settings) == Credentials::None;
    (may_keep && head.strong_etag().is_some()) || is_only_signed
}

/// Whether a playlist may hold signed URLs, which were meant for one viewer and will expire. All of
/// its text counts, since keys, variables and other hosts' URLs are signed too.
pub fn holds_signatures(
    settings: &Settings,
    own: &Resource,
    playlist: &[u8],
    response: &HeaderMap,
    moved_to: Option<&Url>,
) -> bool {
    let (signs_queries, signs_paths) =
        (!settings.signed_params.is_empty(), settings.rule_table.signs_paths());
    if !signs_queries && !signs_paths {
        return false;
    }
    let text = format!("{}\n{}", String::from_utf8_lossy(playlist), moved_to.map_or("", Url::as_str));
    let base = moved_to.cloned().or_else(|| own.origin_url());
    let mut names = text.split(['?', '&', ';', '"', '>']).filter_map(|rest| rest.split_once('='));
    let mut links = text.split(['"', '<', '>', '\n']).filter(|link| link.contains('/'));
    let is_signed = |link: &str| {
        let resource = base.as_ref().and_then(|base| own.locate(settings, &base.join(link).ok()?));
        resource.is_some_and(|resource| resource.is_signed())
    };
    response.contains_key(header::CONTENT_ENCODING)
        || (signs_queries && names.any(|(name, _)| settings.signs(name)))
        || (signs_paths && !own.is_signed() && links.any(is_signed))
}

/// Whether a response turns its viewer away from a stored one of `stored_kind`: an error, a redirect,
/// or a page, such as a login form, in the place of media.
pub fn is_refusal(status: StatusCode, kind: Kind, stored_kind: Kind) -> bool {
    !status.is_success() || (stored_kind.is_media() && !kind.is_media())
}
