//! `vedge explain`: what a request would come to, by the code that serves it. No origin is asked.

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use http::{HeaderName, HeaderValue, Request, header};
use serde::{Deserialize, Serialize};

use crate::cache::{Decision, Objection, Occasion, decide_for};
use crate::config::{ByteCount, Settings, Sharing};
use crate::http::listener::Client;
use crate::http::{Audience, Head, headers};
use crate::request::{RequestContext, Resource, ResourceError, is_elsewhere, params, split_query};
use crate::store::{Listing, Selection, Store};
use crate::system::clock::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub url: String,
    pub headers: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    /// Its host, if it has one, and its prefix.
    route: String,
    origins: Vec<String>,
    /// The most specific first.
    rules: Vec<String>,
    key: String,
    /// The names of the headers and parameters that count as credentials, and never their values.
    credentials: Vec<String>,
    #[serde(flatten)]
    verdict: ExplainedDecision,
    /// The same if the origin could not be reached.
    offline: ExplainedDecision,
    stored: Vec<StoredCopy>,
}

#[derive(Serialize, Deserialize)]
struct ExplainedDecision {
    decision: String,
    reason: String,
    detail: String,
}

#[derive(Serialize, Deserialize)]
struct StoredCopy {
    /// Whether the decision is about this copy.
    selected: bool,
    status: u16,
    audience: Audience,
    age_seconds: Option<u64>,
    lifetime_seconds: u64,
    content_type: String,
    cache_control: Option<String>,
    vary: Vec<String>,
    #[serde(flatten)]
    listing: Listing,
}

impl ExplainedDecision {
    /// `None` stands for a miss.
    fn of(decision: Option<Decision>) -> ExplainedDecision {
        fn named(decision: &str, reason: impl Serialize + fmt::Display) -> ExplainedDecision {
            let name = serde_json::to_value(&reason).ok().and_then(|name| name.as_str().map(str::to_owned));
            ExplainedDecision {
                decision: decision.to_owned(),
                reason: name.unwrap_or_default(),
                detail: reason.to_string(),
            }
        }
        match decision {
            Some(Decision::Yes(ground)) => named("yes", ground),
            Some(Decision::AfterConsent(doubt)) => named("after-consent", doubt),
            Some(Decision::No(objection)) => named("no", objection),
            None => ExplainedDecision {
                detail: "nothing is stored for it".to_owned(),
                ..named("no", "not-stored")
            },
        }
    }
}

impl Question {
    /// `ports` are those that the edge listens on. Blocks.
    pub fn explain(&self, settings: Arc<Settings>, store: &Store, ports: &[u16]) -> Result<Explanation> {
        ensure!(!is_elsewhere(&settings, &self.url, ports), ResourceError::ForeignHost);
        let ctx = self.as_request(settings)?;
        let Resource { route, key, .. } = &ctx.resource;
        let mut copies = store.lister.inspect(&Selection::Key(key.clone()));
        copies.sort_by_key(|(id, ..)| *id != ctx.resource.id);
        let suits = |head: &Head, kind| {
            decide_for(&ctx, head, kind, Occasion::Stored) != Decision::No(Objection::OtherVariant)
        };
        let selected =
            copies.iter().position(|(_, listing, kind, head)| listing.url == *key && suits(head, *kind));
        let copy = selected.and_then(|place| copies.get(place)).or(copies.first());
        let verdict = |occasion| {
            let is_bypassed = ctx.actions().sharing == Some(Sharing::Bypass);
            let stored = copy.map(|(_, _, kind, head)| decide_for(&ctx, head, *kind, occasion));
            ExplainedDecision::of(stored.or(is_bypassed.then_some(Decision::No(Objection::Bypass))))
        };
        let media_type = copy.map(|(.., head)| headers::media_type(&head.headers)).unwrap_or_default();
        let rules = ctx.settings.rule_table.matching(route, ctx.resource.path(), &media_type);
        let names = split_query(ctx.resource.target()).1.into_iter().flat_map(params).map(|(name, _)| name);
        let signatures = names.filter(|name| ctx.settings.signs(name)).map(|name| format!("?{name}"));
        let describe = |(place, (_, listing, _, head)): (usize, (_, Listing, _, Arc<Head>))| StoredCopy {
            selected: Some(place) == selected,
            status: head.status.as_u16(),
            audience: head.provenance.audience,
            age_seconds: head.age(Time::now()).map(|age| age.as_secs()),
            lifetime_seconds: head.lifetime(ctx.requester(&head.headers).ttl()).as_secs(),
            content_type: headers::media_type(&head.headers),
            cache_control: Some(head.directives.to_string()).filter(|text| !text.is_empty()),
            vary: headers::list(&head.headers, header::VARY).map(str::to_owned).collect(),
            listing,
        };
        Ok(Explanation {
            route: route.name(),
            origins: route.mirrors.iter().map(|mirror| mirror.base().to_owned()).collect(),
            rules: rules.iter().map(|rule| rule.name.clone()).collect(),
            key: key.clone(),
            credentials: ctx.credentials().map(|(name, _)| name.to_string()).chain(signatures).collect(),
            verdict: verdict(Occasion::Stored),
            offline: verdict(Occasion::OriginFailed),
            stored: copies.into_iter().enumerate().map(describe).collect(),
        })
    }

    fn as_request(&self, settings: Arc<Settings>) -> Result<RequestContext> {
        let resource = Resource::typed(&settings, &self.url)?;
        let mut request = Request::new(());
        *request.uri_mut() = resource.target().parse().context("that URL cannot be requested")?;
        for (name, value) in &self.headers {
            request.headers_mut().append(HeaderName::try_from(name)?, HeaderValue::try_from(value)?);
        }
        let url =
            url::Url::parse(&self.url).ok().filter(|url| Resource::at_origin(&settings, url, None).is_err());
        let host = url.as_ref().map_or(&*resource.route.host, |url| url.authority());
        request.headers_mut().entry(header::HOST).or_insert(HeaderValue::try_from(host)?);
        let secure = url.is_some_and(|url| url.scheme() == "https");
        let client = Client { address: Ipv4Addr::LOCALHOST.into(), secure, line: Arc::default() };
        Ok(RequestContext::read(request, client, settings, None)?)
    }
}

impl fmt::Display for ExplainedDecision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decision = match self.decision.as_str() {
            "yes" => "served from the cache",
            "no" => "not served from the cache",
            _ => "served from the cache once the origin consents",
        };
        write!(f, "{decision} ({}): {}", self.reason, self.detail)
    }
}

impl fmt::Display for StoredCopy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Listing { length, layers, complete, merged_with, identical, .. } = &self.listing;
        let audience = format!("{:?}", self.audience).to_lowercase();
        write!(f, "{} {} of {}, {audience}", self.status, self.content_type, ByteCount(*length))?;
        self.age_seconds.iter().try_for_each(|age| write!(f, ", {age} s old"))?;
        write!(f, ", lifetime {} s", self.lifetime_seconds)?;
        let layers: Vec<String> = layers.keys().rev().map(ToString::to_string).collect();
        let partly = if *complete || !layers.iter().any(|layer| layer == "org") { "" } else { "part of " };
        write!(
            f,
            "; holds {partly}{}",
            if layers.is_empty() { "no bytes".to_owned() } else { layers.join(", ") }
        )?;
        self.cache_control.iter().try_for_each(|said| write!(f, "; Cache-Control: {said}"))?;
        if !self.vary.is_empty() {
            write!(f, "; Vary: {}", self.vary.join(", "))?;
        }
        let likeness = if *identical { "the same bytes" } else { "the same video" };
        merged_with.iter().try_for_each(|host| write!(f, "; {likeness} as {host}"))
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let listed = |names: &[String]| if names.is_empty() { "none".to_owned() } else { names.join(", ") };
        writeln!(f, "route:       {} -> {}", self.route, listed(&self.origins))?;
        writeln!(f, "rules:       {}", listed(&self.rules))?;
        writeln!(f, "key:         {}", self.key)?;
        writeln!(f, "credentials: {}", listed(&self.credentials))?;
        writeln!(f, "decision:    {}", self.verdict)?;
        write!(f, "offline:     {}", self.offline)?;
        if self.stored.is_empty() {
            write!(f, "\nstored:      nothing")?;
        }
        let label = |copy: &StoredCopy| if copy.selected { "stored:     " } else { "also stored:" };
        self.stored.iter().try_for_each(|copy| write!(f, "\n{} {copy}", label(copy)))
    }
}
