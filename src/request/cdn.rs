//! URLs at the edge for what playlists name on the hosts in `origin.redirect_hosts`.
//!
//! Such a host may serve anybody's files, so a viewer reaches only the folders that a playlist has led to. A link
//! is `/_vedge/cdn/SEAL/SCHEME/HOST/PATH`, and the seal covers as many of its leading folders as it says.

use std::sync::Arc;

use url::{Position, Url};

use super::token;
use crate::config::{CDN_PREFIX, Route, Settings};

/// The route and the path and query, without a seal, that lead to `url`.
pub fn locate(settings: &Settings, url: &Url) -> Option<(Arc<Route>, String)> {
    let route = settings.allows_host(url).then(|| Route::to_cdn(url))??;
    let target = [&route.prefix, &url[Position::BeforePath..Position::AfterQuery]].concat();
    Some((Arc::new(route), target))
}

/// The route for what follows the prefix in a target without a seal.
pub fn route_of(settings: &Settings, rest: &str) -> Option<Arc<Route>> {
    let mut parts = rest.split('/');
    let (route, _) = locate(settings, &format!("{}://{}", parts.next()?, parts.next()?).parse().ok()?)?;
    rest.strip_prefix(&route.prefix[CDN_PREFIX.len()..])?.starts_with('/').then_some(route)
}

fn purpose(rest: &str, depth: usize) -> String {
    let path = rest.split('?').next().unwrap_or_default();
    format!("vedge cdn {}", path.split_inclusive('/').take(depth).collect::<String>())
}

/// The link for `target`. Its seal ends before any field of a template, which the player fills in.
pub fn seal(settings: &Settings, target: &str) -> Option<String> {
    let rest = target.strip_prefix(CDN_PREFIX)?;
    let depth = rest.split(['?', '$']).next()?.matches('/').count();
    // Some players take what follows the last dot of a URL for the file's type.
    let seal =
        token::seal(&settings.token_key()?, &purpose(rest, depth), &depth.to_string()).replace('.', "~");
    Some(format!("{CDN_PREFIX}{seal}/{rest}"))
}

/// The target without its seal, given what follows the prefix in a link.
pub fn unseal(settings: &Settings, sealed: &str) -> Option<String> {
    let (seal, rest) = sealed.split_once('/')?;
    let seal = seal.replace("%7E", "~").replace('~', ".");
    let depth = seal.split_once('.')?.0.parse().ok()?;
    token::unseal(&settings.token_key()?, &purpose(rest, depth), &seal).map(|_| [CDN_PREFIX, rest].concat())
}
