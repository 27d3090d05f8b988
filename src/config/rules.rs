//! `rule.NAME.*`: how the operator wants some hosts, paths or media types treated.

use std::cmp::Reverse;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::routes::Route;
use super::value::{Value, Within};

/// A name in which `*` stands for any run of characters.
#[derive(Clone, Debug)]
pub struct Glob(String);

impl Glob {
    pub fn matches(&self, text: &str) -> bool {
        let mut literals = self.0.split('*');
        let Some(mut rest) = text.strip_prefix(literals.next().unwrap_or_default()) else { return false };
        let Some(last) = literals.next_back() else { return rest.is_empty() };
        for literal in literals {
            let Some((_, after)) = rest.split_once(literal) else { return false };
            rest = after;
        }
        rest.ends_with(last)
    }
}

impl Value for Glob {
    fn read(text: &str) -> Result<Self, String> {
        Ok(Glob(text.to_owned()))
    }
}

/// Whether responses may be shared, where a rule takes that judgement over from the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Bypass,
    Consent,
    Public,
}

/// What the rules that match a request come to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Actions {
    pub sharing: Option<Sharing>,
    pub ttl: Option<Duration>,
    pub stale_offline: bool,
    pub keep_host: bool,
    pub follow_redirects: bool,
}

impl Default for Actions {
    fn default() -> Actions {
        Actions { sharing: None, ttl: None, stale_offline: false, keep_host: false, follow_redirects: true }
    }
}

#[derive(Debug, Default)]
pub struct Rule {
    pub name: String,
    hosts: Vec<String>,
    paths: Vec<Glob>,
    types: Vec<Glob>,
    bypass: Option<bool>,
    consent: Option<bool>,
    public: Option<bool>,
    ttl: Option<Duration>,
    stale_offline: Option<bool>,
    ignore_params: Vec<Glob>,
    signed_segments: Vec<Within<1, 64>>,
    keep_host: Option<bool>,
    follow_redirects: Option<bool>,
}

impl Rule {
    fn set(&mut self, field: &str, value: &str) -> Result<(), String> {
        let items = || value.split([',', ' ']).filter(|item| !item.is_empty());
        match field {
            "host" => self.hosts = items().map(read_host).collect::<Result<_, _>>()?,
            "path" => self.paths = items().map(read_path).collect::<Result<_, _>>()?,
            "type" => self.types = items().map(read_type).collect::<Result<_, _>>()?,
            "bypass" => self.bypass = Value::read(value)?,
            "consent" => self.consent = Value::read(value)?,
            "public" => self.public = Value::read(value)?,
            "ttl" => self.ttl = Value::read(value)?,
            "stale_offline" => self.stale_offline = Value::read(value)?,
            "ignore_params" => self.ignore_params = Value::read(value)?,
            "signed_segments" => self.signed_segments = Value::read(value)?,
            "keep_host" => self.keep_host = Value::read(value)?,
            _ => self.follow_redirects = Value::read(value)?,
        }
        let shapes_request = !self.ignore_params.is_empty()
            || !self.signed_segments.is_empty()
            || self.keep_host.is_some()
            || self.follow_redirects.is_some();
        if shapes_request && !self.types.is_empty() {
            return Err(
                "`ignore_params`, `signed_segments`, `keep_host` and `follow_redirects` act before the \
                        origin has named a type, so they need a rule that matches by `host` or `path` alone"
                    .to_owned(),
            );
        }
        if [self.bypass, self.consent, self.public].iter().filter(|flag| **flag == Some(true)).count() > 1 {
            return Err("a rule can have only one of `bypass`, `consent` and `public`".to_owned());
        }
        Ok(())
    }

    /// A rule without a condition matches nothing, so that one which is half typed opens nothing up.
    pub fn has_condition(&self) -> bool {
        !(self.hosts.is_empty() && self.paths.is_empty() && self.types.is_empty())
    }

    /// The length of the longest pattern that matches, or `None` if the rule does not apply.
    fn closeness(&self, route: &Route, path: &str, media_type: &str) -> Option<usize> {
        let any = |patterns: &[Glob], text| match patterns {
            [] => Some(0),
            _ => patterns.iter().filter(|pattern| pattern.matches(text)).map(|pattern| pattern.0.len()).max(),
        };
        let is_at_host = self.hosts.is_empty() || self.hosts.iter().any(|host| route.involves(host));
        any(&self.types, media_type)
            .and(any(&self.paths, path))
            .filter(|_| is_at_host && self.has_condition())
    }

    /// `Some(None)` hands the judgement back to the cache, whatever a wider rule says.
    fn sharing(&self) -> Option<Option<Sharing>> {
        let flags = [
            (self.bypass, Sharing::Bypass),
            (self.consent, Sharing::Consent),
            (self.public, Sharing::Public),
        ];
        let chosen = flags.iter().find(|(flag, _)| *flag == Some(true)).map(|(_, sharing)| *sharing);
        flags.iter().any(|(flag, _)| flag.is_some()).then_some(chosen)
    }
}

fn read_host(text: &str) -> Result<String, String> {
    match text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b)) {
        true => Ok(text.to_ascii_lowercase()),
        false => Err("use whole host names such as videos.example, with no scheme, port or `*`".to_owned()),
    }
}

/// A path without `*` is a prefix, as in nginx's `location`.
fn read_path(text: &str) -> Result<Glob, String> {
    if !text.starts_with(['/', '*']) || text.contains('?') {
        return Err("use a prefix such as /media/ or a pattern such as *.mp4, with no query".to_owned());
    }
    Ok(Glob(normalize(text) + if text.contains('*') { "" } else { "*" }))
}

fn read_type(text: &str) -> Result<Glob, String> {
    match text.contains('/') && !text.contains(';') {
        true => Ok(Glob(text.to_ascii_lowercase())),
        false => Err("use media types such as video/* or application/json".to_owned()),
    }
}

/// Decodes a path and merges its slashes as origins do, so that no other spelling escapes a rule.
fn normalize(path: &str) -> String {
    let mut chars: Vec<char> = percent_decode_str(path).decode_utf8_lossy().chars().collect();
    chars.dedup_by(|a, b| (*a, *b) == ('/', '/'));
    String::from_iter(chars)
}

#[derive(Debug, Default)]
pub struct RuleTable(Vec<Rule>);

impl RuleTable {
    pub(super) const FIELDS: [&str; 12] = [
        "host",
        "path",
        "type",
        "bypass",
        "consent",
        "public",
        "ttl",
        "stale_offline",
        "ignore_params",
        "signed_segments",
        "keep_host",
        "follow_redirects",
    ];

    pub(super) fn set(&mut self, name: &str, field: &str, value: &str) -> Result<(), String> {
        let index = self.0.iter().position(|rule| rule.name == name).unwrap_or_else(|| {
            self.0.push(Rule { name: name.to_owned(), ..Rule::default() });
            self.0.len() - 1
        });
        self.0[index].set(field, value)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rule> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn hosts(&self) -> impl Iterator<Item = &str> {
        self.iter().flat_map(|rule| &rule.hosts).map(String::as_str)
    }

    /// The rules that apply, the most specific first. `media_type` is empty until the origin has
    /// named one.
    pub fn matching(&self, route: &Route, path: &str, media_type: &str) -> Vec<&Rule> {
        if self.is_empty() {
            return Vec::new();
        }
        let path = normalize(path);
        let mut found: Vec<_> =
            self.iter().filter_map(|rule| Some((rule, rule.closeness(route, &path, media_type)?))).collect();
        found.sort_by_key(|&(rule, closeness)| {
            (Reverse(closeness), rule.hosts.is_empty(), rule.types.is_empty(), &rule.name)
        });
        found.into_iter().map(|(rule, _)| rule).collect()
    }

    /// Each action comes from the most specific rule that sets it.
    pub fn actions(&self, route: &Route, path: &str, media_type: &str) -> Actions {
        let rules = self.matching(route, path, media_type);
        let flag = |field: fn(&Rule) -> Option<bool>| rules.iter().find_map(|rule| field(rule));
        Actions {
            sharing: rules.iter().find_map(|rule| rule.sharing()).flatten(),
            ttl: rules.iter().find_map(|rule| rule.ttl),
            stale_offline: flag(|rule| rule.stale_offline) == Some(true),
            keep_host: flag(|rule| rule.keep_host) == Some(true),
            follow_redirects: flag(|rule| rule.follow_redirects) != Some(false),
        }
    }

    /// The query parameters that any matching rule leaves out of the cache key.
    pub fn ignored_params(&self, route: &Route, path: &str) -> Vec<&Glob> {
        self.matching(route, path, "").into_iter().flat_map(|rule| &rule.ignore_params).collect()
    }

    /// The places of the segments of `path` that are a signature. The first is 1.
    pub fn signed_segments(&self, route: &Route, path: &str) -> Vec<usize> {
        let rules = if self.signs_paths() { self.matching(route, path, "") } else { Vec::new() };
        rules.into_iter().flat_map(|rule| &rule.signed_segments).map(|place| place.0 as usize).collect()
    }

    pub fn signs_paths(&self) -> bool {
        self.0.iter().any(|rule| !rule.signed_segments.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Pairs, Settings};

    fn settings(lines: &str) -> Result<Settings, String> {
        let pairs = format!("origin=http://videos.example {lines}");
        let pairs = pairs.split_whitespace().map(|pair| pair.split_once('=').unwrap());
        Settings::new(&Pairs::from_iter(pairs.map(|(key, value)| (key.to_owned(), value.to_owned()))))
            .map_err(|error| error.to_string())
    }

    fn actions(settings: &Settings, host: &str, path: &str, content_type: &str) -> Actions {
        settings.rule_table.actions(settings.routes.find(host, path).unwrap(), path, content_type)
    }

    #[test]
    fn a_path_is_a_prefix_or_a_pattern_in_any_spelling() {
        for (pattern, path, matches) in [
            ("/paid/", "/paid/a.mp4", true),
            ("/paid/", "/%70aid//a.mp4", true),
            ("/paid/", "/paid%2Fa.mp4", true),
            ("/paid/", "/free/paid/a.mp4", false),
            ("/caf%C3%A9/,/b/", "/caf%c3%a9/a", true),
            ("*.key", "/a/b.key", true),
            ("*.key", "/a.key/b", false),
            ("/*/keys/*", "/a/keys/1", true),
            ("/a*a", "/a", false),
        ] {
            let settings = settings(&format!("rule.a.path={pattern} rule.a.bypass=true")).unwrap();
            assert_eq!(actions(&settings, "", path, "").sharing.is_some(), matches, "{pattern} {path}");
        }
    }

    #[test]
    fn each_action_comes_from_the_most_specific_rule_that_sets_it() {
        let settings = settings(
            "rule.all.path=/ rule.all.consent=true rule.all.ttl=1m rule.open.path=/open/ rule.open.public=true \
             rule.usual.path=/usual/ rule.usual.consent=false rule.films.path=/ rule.films.type=video/* \
             rule.films.ttl=1h rule.half.bypass=true",
        )
        .unwrap();
        let found = |path, content_type| {
            let Actions { sharing, ttl, .. } = actions(&settings, "", path, content_type);
            (sharing, ttl.unwrap().as_secs())
        };
        assert_eq!(found("/a", "text/html"), (Some(Sharing::Consent), 60));
        assert_eq!(found("/open/a", "video/mp4"), (Some(Sharing::Public), 3600));
        assert_eq!(found("/usual/a", ""), (None, 60));
    }

    #[test]
    fn a_host_with_rules_gets_a_route_of_its_own() {
        let settings = settings(
            "rule.a.host=Open.example rule.a.public=true rule.b.host=videos.example rule.b.keep_host=true",
        )
        .unwrap();
        assert_eq!(settings.routes.find("open.example", "/a").unwrap().host, "open.example");
        assert_eq!(actions(&settings, "open.example", "/a", "").sharing, Some(Sharing::Public));
        let elsewhere = actions(&settings, "edge", "/a", "");
        assert_eq!((elsewhere.sharing, elsewhere.keep_host), (None, true));
    }

    #[test]
    fn what_cannot_work_is_refused_with_the_cause() {
        for (lines, cause) in [
            ("rule.a.paht=/", "`rule.a.path`"),
            ("rule.a.path=media", "/media/"),
            ("rule.a.host=http://a", "no scheme"),
            ("rule.a.type=mp4", "video/*"),
            ("rule.a.ttl=soon", "90s"),
            ("rule.a.type=video/* rule.a.keep_host=true", "before the origin"),
            ("rule.a.public=true rule.a.consent=true", "only one of"),
        ] {
            let error = settings(lines).err().unwrap();
            assert!(error.contains(cause), "{error}");
        }
    }
}
