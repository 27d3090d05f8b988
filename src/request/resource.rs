//! What a URL names: its route, its cache key, and what the origin is asked for.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::config::{Route, Settings};
use crate::http::Kind;
use crate::policy::BinId;

#[derive(Clone, Debug)]
pub struct Resource {
    pub route: Arc<Route>,
    /// The route's host, then the path and query without signature and ignored parameters.
    pub key: String,
    pub id: BinId,
    /// As far as the path tells.
    pub kind: Kind,
    /// The path and query, where they hold parameters that the key leaves out.
    full_target: Option<String>,
    is_signed: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum ResourceError {
    #[error("the path must start with a slash, and hold no `.` or `..` segment")]
    OddPath,
    #[error("no origin is set for this host and path")]
    NoRoute,
    #[error("vedge is no open proxy, and that URL is not at one of its origins")]
    ForeignHost,
}

/// Parameters that start so are the edge's own.
pub fn is_own(param: &str) -> bool {
    param.starts_with("vedge")
}

/// Each `name=value` of a query, with its name.
pub fn params(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query.split('&').map(|pair| (pair.split_once('=').map_or(pair, |(name, _)| name), pair))
}

pub fn split_query(target: &str) -> (&str, Option<&str>) {
    target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)))
}

/// `target` with only the parameters whose names pass `keep`.
pub fn keep_params(target: &str, keep: impl Fn(&str) -> bool) -> String {
    let (path, query) = split_query(target);
    let kept: Vec<&str> =
        query.into_iter().flat_map(params).filter(|(name, _)| keep(name)).map(|(_, pair)| pair).collect();
    if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) }
}

/// An origin that resolved `..` would serve what lies outside the folder it was configured for.
fn climbs(path: &str) -> bool {
    // Servlet containers drop what follows a semicolon, and then resolve the rest.
    let is_dots = |segment: &[u8]| matches!(segment, b"." | b".." | [b'.', b'.', b';', ..]);
    let dots = |path: &[u8]| path.split(|b| b"/\\".contains(b)).any(is_dots);
    dots(path.as_bytes()) || (path.contains('%') && dots(&percent_decode_str(path).collect::<Vec<u8>>()))
}

fn typed_url(text: &str) -> Option<Url> {
    match split_query(text).0.contains("://") {
        true => text.parse().ok(),
        false => format!("http://edge.invalid/{}", text.strip_prefix('/').unwrap_or(text)).parse().ok(),
    }
}

impl Resource {
    /// What a request for `target` with the given host name (no port) leads to.
    pub fn at_edge(settings: &Settings, host: &str, target: &str) -> Result<Resource, ResourceError> {
        if !target.starts_with('/') || climbs(split_query(target).0) {
            return Err(ResourceError::OddPath);
        }
        let route = settings.routes.find(host, target).ok_or(ResourceError::NoRoute)?;
        Ok(Resource::on(settings, route, target))
    }

    /// The resource that an origin has at `url`. Where several routes lead there, `near` wins.
    pub fn at_origin(
        settings: &Settings,
        url: &Url,
        near: Option<&Arc<Route>>,
    ) -> Result<Resource, ResourceError> {
        let (route, target) = settings.routes.locate(url, near).ok_or(ResourceError::ForeignHost)?;
        Resource::at_edge(settings, &route.host, &target)
    }

    /// A URL as an operator gives it: a path, a key as `ls` shows it, or a URL at an origin or
    /// at the edge.
    pub fn typed(settings: &Settings, text: &str) -> Result<Resource, ResourceError> {
        let first = text.split('/').next().unwrap_or_default();
        let names_host = !first.is_empty() && settings.routes.iter().any(|route| route.host == first);
        let url = typed_url(&if names_host { format!("http://{text}") } else { text.to_owned() })
            .ok_or(ResourceError::OddPath)?;
        Resource::at_origin(settings, &url, None).or_else(|_| {
            Resource::at_edge(
                settings,
                url.host_str().unwrap_or_default(),
                &url[Position::BeforePath..Position::AfterQuery],
            )
        })
    }

    /// The key of what was stored by a route that is no longer set.
    pub fn unrouted_key(text: &str) -> String {
        let url = typed_url(text).filter(|_| text.starts_with('/') || text.contains("://"));
        url.map_or(text.to_owned(), |url| {
            keep_params(&url[Position::BeforePath..Position::AfterQuery], |name| !is_own(name))
        })
    }

    fn on(settings: &Settings, route: &Arc<Route>, target: &str) -> Resource {
        let (path, query) = split_query(target);
        let (key, full_target, is_signed) = match query {
            None => ([&route.host, path].concat(), None, false),
            Some(query) => {
                let ignored = settings.rule_table.ignored_params(route, path);
                let is_ignored = |name: &str| ignored.iter().any(|pattern| pattern.matches(name));
                let keyed =
                    keep_params(target, |name| !is_own(name) && !settings.signs(name) && !is_ignored(name));
                let sent = keep_params(target, |name| !is_own(name));
                let is_signed = params(query).any(|(name, _)| !is_own(name) && settings.signs(name));
                ([route.host.as_str(), &keyed].concat(), (sent != keyed).then_some(sent), is_signed)
            }
        };
        let (id, kind) = (BinId::of(&key), Kind::of_path(path));
        Resource { route: route.clone(), id, kind, key, full_target, is_signed }
    }

    /// The resource that is stored under `key`, if a route still leads to it.
    pub fn of_key(settings: &Settings, key: &str) -> Option<Resource> {
        let (host, target) = key.split_at(key.find('/')?);
        Resource::at_edge(settings, host, target).ok().filter(|resource| resource.route.host == host)
    }

    /// The path and query that go to the origin.
    pub fn target(&self) -> &str {
        self.full_target.as_deref().unwrap_or(&self.key[self.route.host.len()..])
    }

    pub fn path(&self) -> &str {
        split_query(self.target()).0
    }

    pub fn is_signed(&self) -> bool {
        self.is_signed
    }

    /// Its URL at the first mirror.
    pub fn origin_url(&self) -> Option<Url> {
        self.route.url_at(self.route.mirrors.first()?, self.target()).parse().ok()
    }
}

/// Whether `url` is neither an origin's nor the edge's. The default origin would be asked for its
/// path all the same, and give another video.
pub fn is_elsewhere(settings: &Settings, url: &str, edge_ports: &[u16]) -> bool {
    url::Url::parse(url).is_ok_and(|url| {
        let routed = settings.routes.iter().any(|route| Some(route.host.as_str()) == url.host_str());
        let at_edge = url.port_or_known_default().is_some_and(|port| edge_ports.contains(&port));
        !routed && !at_edge && Resource::at_origin(settings, &url, None).is_err()
    })
}
