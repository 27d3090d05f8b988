//! What a URL names: its route, its cache key, and what the origin is asked for.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::cdn;
use super::cmcd::CMCD_PARAM;
use crate::config::{CDN_PREFIX, Route, Settings};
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
    /// For a range of a file that is still growing, which is stored as a resource of its own.
    pub window: Option<Range<u64>>,
    /// The path and query, where they hold something that the key leaves out.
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

/// `path` with a `*` for each segment at one of `places`. The last names the file, and always stays.
pub fn mask_segments<'a>(path: &'a str, places: &[usize]) -> Cow<'a, str> {
    let Some((folder, name)) = path.rsplit_once('/').filter(|_| !places.is_empty()) else {
        return path.into();
    };
    let folders =
        folder.split('/').enumerate().map(|(place, text)| if places.contains(&place) { "*" } else { text });
    folders.chain([name]).collect::<Vec<_>>().join("/").into()
}

/// An origin that resolved `..` would serve what lies outside the folder it was configured for.
fn climbs(path: &str) -> bool {
    // Servlet containers drop what follows a semicolon, and then resolve the rest.
    let is_dots = |segment: &[u8]| matches!(segment, b"." | b".." | [b'.', b'.', b';', ..]);
    let dots = |path: &[u8]| path.split(|b| b"/\\".contains(b)).any(is_dots);
    dots(path.as_bytes()) || (path.contains('%') && dots(&percent_decode_str(path).collect::<Vec<u8>>()))
}

fn typed_url(text: &str) -> Option<Url> {
    if split_query(text).0.contains("://") {
        return text.parse().ok();
    }
    // In `/what?.mp4` and `/take #2.mp4`, the mark belongs to the name, since it comes before the only ending.
    let has_ending = |text: &str| {
        text.rsplit_once('.').is_some_and(|(_, end)| {
            (2..=4).contains(&end.len()) && end.bytes().all(|b| b.is_ascii_alphanumeric())
        })
    };
    let (name, rest) = text.split_at(text.find(['?', '#']).unwrap_or(text.len()));
    let is_name = !has_ending(name)
        && has_ending(rest)
        && !rest.contains('=')
        && ["#", "?.", "? "].iter().any(|mark| rest.starts_with(mark));
    let path = if is_name { text.replace('?', "%3F").replace('#', "%23") } else { text.to_owned() };
    // A percent sign that starts no escape is itself.
    let mut pieces = path.split('%');
    let mut escaped = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_escape =
            piece.as_bytes().first_chunk::<2>().is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
        escaped.extend([if is_escape || escaped.contains('?') { "%" } else { "%25" }, piece]);
    }
    format!("http://edge.invalid/{}", escaped.strip_prefix('/').unwrap_or(&escaped)).parse().ok()
}

impl Resource {
    /// What a request for `target` with the given host name (no port) leads to.
    pub fn at_edge(settings: &Settings, host: &str, target: &str) -> Result<Resource, ResourceError> {
        if !target.starts_with('/') || climbs(split_query(target).0) {
            return Err(ResourceError::OddPath);
        }
        Ok(match target.strip_prefix(CDN_PREFIX) {
            Some(rest) => Resource::on(
                settings,
                &cdn::route_of(settings, rest).ok_or(ResourceError::ForeignHost)?,
                target,
            ),
            None => Resource::on(
                settings,
                settings.routes.find(host, target).ok_or(ResourceError::NoRoute)?,
                target,
            ),
        })
    }

    /// The same for a target that a viewer has chosen, which needs a seal to reach a CDN.
    pub fn requested(settings: &Settings, host: &str, target: &str) -> Result<Resource, ResourceError> {
        match target.strip_prefix(CDN_PREFIX) {
            Some(sealed) => Resource::at_edge(
                settings,
                host,
                &cdn::unseal(settings, sealed).ok_or(ResourceError::ForeignHost)?,
            ),
            None => Resource::at_edge(settings, host, target),
        }
    }

    /// The resource at a URL that this one's text or redirect names, if the edge may fetch it.
    pub fn locate(&self, settings: &Settings, url: &Url) -> Option<Resource> {
        Resource::at_origin(settings, url, Some(&self.route)).ok().or_else(|| {
            // The origin may know the host name by which viewers reach the edge.
            match url.host_str().filter(|host| settings.routes.iter().any(|route| route.host == *host)) {
                Some(host) => {
                    Resource::requested(settings, host, &url[Position::BeforePath..Position::AfterQuery]).ok()
                }
                None => Resource::at_edge(settings, "", &cdn::locate(settings, url)?.1).ok(),
            }
        })
    }

    /// The same resource under another spelling of its path and query, if `spell` gives one.
    pub fn respelled(&self, settings: &Settings, spell: fn(&str) -> Cow<'_, str>) -> Option<Resource> {
        let target = Some(spell(self.target())).filter(|target| target != self.target())?;
        let mut other = Resource::at_edge(settings, &self.route.host, &target)
            .ok()
            .filter(|other| other.route.is(&self.route))?;
        // Some origins give these a meaning of their own, so the origin must consent, as it does to a signature.
        let marks = |resource: &Resource| resource.path().matches(['+', ';']).count();
        other.is_signed |= marks(self) != marks(&other);
        if other.is_signed || self.target().contains('?') {
            // A signature covers the path as it was spelled.
            other.full_target = Some(self.target().to_owned());
        }
        Some(other)
    }

    pub fn with_window(&self, span: Range<u64>) -> Resource {
        let key = format!("{}#bytes={}-{}", self.key, span.start, span.end - 1);
        Resource {
            id: BinId::of(&key),
            key,
            window: Some(span),
            full_target: Some(self.target().to_owned()),
            ..self.clone()
        }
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
        let signed_segments = settings.rule_table.signed_segments(route, path);
        let (key, full_target, is_signed) = if query.is_none() && signed_segments.is_empty() {
            ([&route.host, path].concat(), None, false)
        } else {
            let ignored = settings.rule_table.ignored_params(route, path);
            let is_ignored = |name: &str| ignored.iter().any(|pattern| pattern.matches(name));
            let is_sent = |name: &str| !is_own(name) && (settings.key_cmcd || name != CMCD_PARAM);
            let keyed =
                keep_params(target, |name| is_sent(name) && !settings.signs(name) && !is_ignored(name));
            let keyed = [&mask_segments(path, &signed_segments), &keyed[path.len()..]].concat();
            let sent = keep_params(target, is_sent);
            let mut names = query.into_iter().flat_map(params).map(|(name, _)| name);
            let is_signed =
                !signed_segments.is_empty() || names.any(|name| is_sent(name) && settings.signs(name));
            ([route.host.as_str(), &keyed].concat(), (sent != keyed).then_some(sent), is_signed)
        };
        let (id, kind) = (BinId::of(&key), Kind::of_path(path));
        Resource { route: route.clone(), id, kind, key, window: None, full_target, is_signed }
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
