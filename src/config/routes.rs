//! Which origins stand behind which host names and path prefixes.

use std::cmp::Reverse;
use std::sync::Arc;

use url::{Position, Url};

use super::value::Value;

/// Below this lie the hosts in `origin.redirect_hosts`, each as `SCHEME/HOST`.
pub const CDN_PREFIX: &str = "/_vedge/cdn/";

/// An origin's base URL, without a closing slash.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    url: Url,
}

impl Origin {
    pub fn base(&self) -> &str {
        self.url.as_str().trim_end_matches('/')
    }

    pub fn hosts(&self, url: &Url) -> bool {
        self.url.origin() == url.origin()
    }

    /// The path and query of `url` below this origin's base, if it lies there.
    fn below<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let rest = &url[Position::BeforePath..Position::AfterQuery];
        strip_folder(rest, self.url.path().trim_end_matches('/')).filter(|_| self.hosts(url))
    }
}

impl Value for Origin {
    fn read(text: &str) -> Result<Self, String> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let Some(url) = url else {
            let host = text.rsplit("://").next().unwrap_or(text);
            return Err(format!("an origin is an http or https URL: did you mean `http://{host}`?"));
        };
        if !url.username().is_empty() || url.password().is_some() {
            return Err("an origin's URL takes no user name or password".to_owned());
        }
        if url.query().is_some() || url.fragment().is_some() {
            return Err(format!(
                "an origin's URL takes no query: did you mean `{}`?",
                &url[..Position::AfterPath]
            ));
        }
        Ok(Origin { url })
    }
}

/// What follows `folder` in `path`. `/news` is no folder of `/newsreel`.
fn strip_folder<'a>(path: &'a str, folder: &str) -> Option<&'a str> {
    path.strip_prefix(folder).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

#[derive(Clone, Debug)]
pub struct Route {
    /// Lower case. Empty for any host.
    pub host: String,
    /// Empty, or a path with no closing slash.
    pub prefix: String,
    pub mirrors: Vec<Origin>,
}

impl Route {
    /// `pattern` is `HOST`, `/PREFIX` or `HOST/PREFIX`; empty for the default route.
    pub(super) fn new(pattern: &str, mirrors: Vec<Origin>) -> Result<Route, String> {
        let (host, prefix) = pattern.split_at(pattern.find('/').unwrap_or(pattern.len()));
        let plain_host = host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
        if !plain_host || !prefix.bytes().all(|b| b.is_ascii_graphic() && !b"?#".contains(&b)) {
            return Err(
                "name a route as route.HOST, route./PREFIX or route.HOST/PREFIX, with no port".to_owned()
            );
        }
        Ok(Route {
            host: host.to_ascii_lowercase(),
            prefix: prefix.trim_end_matches('/').to_owned(),
            mirrors,
        })
    }

    /// The route that no setting names, to the host of `url` alone.
    pub fn to_cdn(url: &Url) -> Option<Route> {
        let site = url.origin().ascii_serialization();
        let prefix = format!("{CDN_PREFIX}{}", site.replacen("://", "/", 1));
        Some(Route { host: String::new(), prefix, mirrors: vec![Origin::read(&site).ok()?] })
    }

    pub fn is_to_cdn(&self) -> bool {
        self.prefix.starts_with(CDN_PREFIX)
    }

    /// Its host and prefix. That of the default route is `/`.
    pub fn name(&self) -> String {
        format!("{}{}/", self.host, self.prefix)
    }

    /// Whether both are for the same requests, though perhaps under different settings.
    pub fn is(&self, other: &Route) -> bool {
        (&self.host, &self.prefix) == (&other.host, &other.prefix)
    }

    /// Whether `host` is the name by which viewers take this route, or that of one of its origins.
    pub(super) fn involves(&self, host: &str) -> bool {
        self.host == host || self.mirrors.iter().any(|mirror| mirror.url.host_str() == Some(host))
    }

    /// The URL at `mirror` of a path and query on this route.
    pub fn url_at(&self, mirror: &Origin, target: &str) -> String {
        let rest = strip_folder(target, &self.prefix).unwrap_or(target);
        let slash = if rest.starts_with('/') { "" } else { "/" };
        format!("{}{slash}{rest}", mirror.base())
    }

    /// The viewer's path and query for a URL at one of the mirrors.
    pub fn target_of(&self, url: &Url) -> Option<String> {
        let rest = self.mirrors.iter().find_map(|mirror| mirror.below(url))?;
        let slash = if rest.starts_with('/') { "" } else { "/" };
        Some(format!("{}{slash}{rest}", self.prefix))
    }
}

/// The most specific route comes first.
#[derive(Debug, Default)]
pub struct Routes(Vec<Arc<Route>>);

impl Routes {
    pub(super) fn new(mut routes: Vec<Route>) -> Routes {
        routes.retain(|route| !route.mirrors.is_empty());
        routes.sort_by_key(|route| (route.host.is_empty(), Reverse(route.prefix.len())));
        Routes(routes.into_iter().map(Arc::new).collect())
    }

    /// Gives each of `hosts` its own copy of the routes that it shares with other names. Viewers
    /// choose their `Host`, so a name with rules of its own must have cache keys of its own.
    pub(super) fn with_hosts<'a>(self, hosts: impl Iterator<Item = &'a str>) -> Routes {
        hosts.fold(self, |routes, host| {
            let is_shared = |route: &Route| {
                let is_reached = routes.find(host, &route.prefix).is_some_and(|found| found.is(route));
                route.host.is_empty() && is_reached && !route.involves(host)
            };
            let all = routes.iter().map(|route| Route::clone(route));
            let copies = all.clone().filter(is_shared).map(|route| Route { host: host.to_owned(), ..route });
            Routes::new(all.chain(copies).collect())
        })
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Arc<Route>> {
        self.0.iter()
    }

    /// `host` has no port.
    pub fn find(&self, host: &str, target: &str) -> Option<&Arc<Route>> {
        self.iter().find(|route| {
            (route.host.is_empty() || route.host.eq_ignore_ascii_case(host.trim_end_matches('.')))
                && strip_folder(target, &route.prefix).is_some()
        })
    }

    /// Where on the edge an origin's URL is found: its route, and its path and query there.
    /// Where several routes lead to it, `near` wins, then one of its host, then one that any host
    /// name reaches.
    pub fn locate<'a>(&'a self, url: &Url, near: Option<&'a Arc<Route>>) -> Option<(&'a Arc<Route>, String)> {
        let of_host = |host: &'a str| self.iter().filter(move |route| route.host == host);
        let nearby = near.into_iter().chain(of_host(near.map_or("", |near| &near.host)));
        nearby.chain(of_host("")).chain(self.iter()).find_map(|route| {
            let target = route.target_of(url)?;
            // A more specific route may hide this part of the origin.
            let reached = self.find(&route.host, &target)?;
            reached.is(route).then_some((route, target))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes() -> Routes {
        let route = |pattern, origin| Route::new(pattern, Vec::read(origin).unwrap()).unwrap();
        Routes::new(vec![
            route("", "http://main"),
            route("/news/", "http://news:81/v/"),
            route("TV.example", "https://tv"),
        ])
    }

    #[test]
    fn the_most_specific_route_wins() {
        let routes = routes();
        let url = |host, target| {
            let route = routes.find(host, target).unwrap();
            route.url_at(&route.mirrors[0], target)
        };
        assert_eq!(url("edge", "/news/a.mp4?x=1"), "http://news:81/v/a.mp4?x=1");
        assert_eq!(url("edge", "/newsreel.mp4"), "http://main/newsreel.mp4");
        assert_eq!(url("tv.EXAMPLE", "/news/a.mp4"), "https://tv/news/a.mp4");
    }

    #[test]
    fn origin_urls_map_back_to_the_edge() {
        let routes = routes();
        let target = |url| routes.locate(&Url::parse(url).unwrap(), None).map(|(_, target)| target);
        assert_eq!(target("http://news:81/v/a.ts?n=2").as_deref(), Some("/news/a.ts?n=2"));
        assert_eq!(target("http://main:80/a.ts").as_deref(), Some("/a.ts"));
        assert_eq!(target("http://news:81/other/a.ts"), None);
        assert_eq!(target("http://main/news/hidden.ts"), None);
        assert_eq!(target("http://main.evil/a.ts"), None);
    }
}
