//! Sending requests to a route's mirrors, with failover, redirects and time limits.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use futures_util::StreamExt;
use futures_util::stream::{self, FuturesUnordered};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use prometheus_client::metrics::counter::Counter;
use url::Url;

use super::error::{OriginError, UploadError};
use super::message::{OriginRequest, OriginResponse, is_failing};
use super::mirrors::MirrorHealth;
use super::transport::Transport;
use crate::config::{Origin, Settings};
use crate::http::{Body, Version, headers};
use crate::system::calendar;
use crate::system::clock::Time;

const MAX_REDIRECTS: usize = 5;

pub struct Upstream {
    /// Marks this run's requests to origins, so that one that comes back is known for a loop.
    pub node_name: String,
    transport: ArcSwap<Box<dyn Transport>>,
    pub health: MirrorHealth,
    pub requests: Counter,
    pub failures: Counter,
    pub bytes: Counter,
}

impl Upstream {
    pub fn new(transport: Box<dyn Transport>) -> Upstream {
        Upstream {
            node_name: format!("vedge-{:012x}", Version::unique().0 >> 16),
            transport: ArcSwap::from_pointee(transport),
            health: Default::default(),
            requests: Counter::default(),
            failures: Counter::default(),
            bytes: Counter::default(),
        }
    }

    pub fn reconnect(&self, transport: Box<dyn Transport>) {
        self.transport.store(Arc::new(transport));
    }

    /// Sends a request that may not be repeated, to one mirror.
    pub async fn relay(
        &self,
        request: &OriginRequest,
        body: Body,
        settings: &Settings,
    ) -> Result<OriginResponse, UploadError> {
        let mirror = self.health.ranked(request).into_iter().next().ok_or(OriginError::NoOrigin)?;
        let most = settings.max_body.0;
        if headers::content_length(&request.headers).is_some_and(|len| len > most) {
            return Err(UploadError::BodyTooLarge);
        }
        let (sent, mut progress) = tokio::sync::watch::channel(0);
        let counted = sent.clone();
        let body = match body {
            Body::Once(_) => body,
            chunks => Body::stream(chunks.inspect(move |chunk| {
                counted.send_modify(|sent| *sent += chunk.as_ref().map_or(0, |bytes| bytes.len() as u64))
            })),
        };
        // An upload may take any time, for as long as it moves.
        let limits = async {
            while tokio::time::timeout(settings.origin_timeout.0, progress.changed()).await.is_ok() {
                if *sent.borrow() > most {
                    return UploadError::BodyTooLarge;
                }
            }
            UploadError::Origin(OriginError::Timeout)
        };
        let sending = self.send(
            mirror,
            &request.method,
            url_at(request, mirror)?,
            request.headers.clone(),
            body,
            settings,
        );
        tokio::select! {
            error = limits => Err(error),
            outcome = sending => Ok(outcome.inspect_err(|error| {
                if matches!(error, OriginError::Unreachable(_)) {
                    self.health.mark_down(mirror);
                }
            })?),
        }
    }

    async fn follow(
        &self,
        request: &OriginRequest,
        mirror: &Origin,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let mut url = url_at(request, mirror)?;
        let mut headers = request.headers.clone();
        let mut hops: Vec<(StatusCode, HeaderMap)> = Vec::new();
        while hops.len() <= MAX_REDIRECTS {
            let mut reply =
                self.send(mirror, &request.method, url, headers.clone(), Body::empty(), settings).await?;
            let next = redirect(&reply, settings).filter(|_| request.follow_redirects);
            let Some(next) = next else {
                for (status, hop) in &hops {
                    let last = (reply.status, &mut reply.headers);
                    crate::http::redirect::inherit(last, (*status, hop), settings.default_ttl);
                }
                if request.headers.contains_key(header::HOST) {
                    // The viewer has chosen these, so what the origin made of them is not for others.
                    reply.headers.append(header::VARY, HeaderValue::from_static("Host, X-Forwarded-Proto"));
                }
                return Ok(OriginResponse { redirected: !hops.is_empty(), ..reply });
            };
            if next.origin() != reply.url.origin() {
                headers::remove(&mut headers, ["authorization", "cookie", "host"]);
            }
            hops.push((reply.status, reply.headers));
            url = next.into();
        }
        Err(OriginError::RedirectLoop)
    }

    async fn send(
        &self,
        mirror: &Origin,
        method: &Method,
        url: String,
        headers: HeaderMap,
        body: Body,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let parsed = Url::parse(&url).map_err(|_| OriginError::BadUrl)?;
        let mut request = http::Request::new(body);
        *request.method_mut() = method.clone();
        *request.uri_mut() = url.try_into().map_err(|_| OriginError::BadUrl)?;
        *request.headers_mut() = headers;
        let (requested, limit) = (Time::now(), settings.origin_timeout.0);
        self.requests.inc();
        let sending = self.transport.load().send(request);
        // An upload has limits of its own.
        let answered =
            if method.is_safe() { tokio::time::timeout(limit, sending).await } else { Ok(sending.await) };
        let response = answered.map_err(|_| OriginError::Timeout).flatten().inspect_err(|error| {
            self.failures.inc();
            tracing::warn!(%error, host = parsed.host_str(), path = parsed.path(), "an origin failed");
        })?;
        let (mut parts, body) = response.into_parts();
        if parts.headers.contains_key(header::TRANSFER_ENCODING) {
            parts.headers.remove(header::CONTENT_LENGTH);
        }
        headers::strip_hop_by_hop(&mut parts.headers);
        // A cache in front of the origin keeps an old date.
        if let Some(date) =
            headers::date(&parts.headers, header::DATE).filter(|_| !parts.headers.contains_key(header::AGE))
        {
            calendar::hear(date);
        }
        let body = watched(body, limit, self.bytes.clone());
        Ok(OriginResponse {
            status: parts.status,
            headers: parts.headers,
            body,
            url: parsed,
            mirror: mirror.clone(),
            redirected: false,
            requested,
        })
    }

    /// Sends a GET or HEAD to the route's mirrors, and follows redirects. A silent mirror keeps
    /// its request while the next is asked, and the first good answer wins.
    pub async fn fetch(
        &self,
        request: &OriginRequest,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let mut waiting = self.health.ranked(request).into_iter().peekable();
        let mut running = FuturesUnordered::new();
        let mut best = (0, Err(OriginError::NoOrigin));
        loop {
            let started =
                waiting.next().inspect(|&mirror| running.push(self.attempt(request, mirror, settings)));
            let timeout = started
                .filter(|_| waiting.peek().is_some())
                .map_or(Duration::MAX, |mirror| self.health.timeout(mirror));
            let outcome = match tokio::time::timeout(timeout, running.next()).await {
                Ok(Some(outcome)) => outcome,
                Ok(None) => return best.1,
                Err(_) => continue,
            };
            let merit = match &outcome {
                Err(_) => 1,
                Ok(reply) if is_failing(reply.status) => 3,
                // With a mirror down that may have the file, "not found" is not known to be true.
                Ok(reply)
                    if reply.status == StatusCode::NOT_FOUND
                        && request.prefer.is_some()
                        && !reply.is_preferred(request) =>
                {
                    0
                }
                Ok(reply) if reply.status == StatusCode::NOT_FOUND => 4,
                // Mirrors may give one file different validators, so only its own can say that it changed.
                Ok(reply) if reply.is_other_version(request) && !reply.is_preferred(request) => 5,
                Ok(_) => return outcome,
            };
            if merit > best.0 || matches!(best.1, Err(OriginError::NoOrigin)) {
                best = (merit, outcome);
            }
        }
    }

    async fn attempt(
        &self,
        request: &OriginRequest,
        mirror: &Origin,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let attempt = self.health.begin(mirror);
        let outcome = self.follow(request, mirror, settings).await;
        attempt.end(outcome.as_ref().ok().map(|reply| reply.status));
        let (health, mirror) = (self.health.clone(), mirror.clone());
        let note = move |bytes, time| health.note_transfer(&mirror, bytes, time);
        // An answer of unknown length may be coming only as fast as it is made.
        outcome.map(|reply| match reply.headers.contains_key(http::header::CONTENT_LENGTH) {
            true => OriginResponse { body: reply.body.metered(note), ..reply },
            false => reply,
        })
    }
}

/// As text, because parsing would normalise bytes that a signature may cover.
fn url_at(request: &OriginRequest, mirror: &Origin) -> Result<String, OriginError> {
    Some(request.route.url_at(mirror, &request.target))
        .filter(|url| !url.contains('#'))
        .ok_or(OriginError::BadUrl)
}

/// Where `reply` leads, if it is a redirect that vedge may follow. Others go to the viewer.
fn redirect(reply: &OriginResponse, settings: &Settings) -> Option<Url> {
    if !matches!(reply.status.as_u16(), 301 | 302 | 303 | 307 | 308)
        || reply.headers.contains_key(header::SET_COOKIE)
    {
        return None;
    }
    let mut next = reply.url.join(headers::text(&reply.headers, header::LOCATION)?).ok()?;
    next.set_fragment(None);
    // A browser must see the move to a folder's URL, or relative links in the page break.
    let to_folder = next.path().strip_suffix('/') == Some(reply.url.path());
    let downgrade = reply.url.scheme() == "https" && next.scheme() != "https";
    (!to_folder && !downgrade && is_allowed(&next, settings)).then_some(next)
}

fn is_allowed(url: &Url, settings: &Settings) -> bool {
    let named = |pattern: &String| {
        let (host, port) =
            match pattern.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?))) {
                Some((host, port)) => (host, url.port_or_known_default() == Some(port)),
                None => (pattern.as_str(), url.port().is_none()),
            };
        let (host, found) = (host.to_ascii_lowercase(), url.host_str().unwrap_or_default());
        port && host.strip_prefix("*.").map_or(found == host, |domain| found.ends_with(&format!(".{domain}")))
    };
    let configured = settings.routes.iter().flat_map(|route| &route.mirrors).any(|mirror| mirror.hosts(url));
    configured || (matches!(url.scheme(), "http" | "https") && settings.redirect_hosts.iter().any(named))
}

/// Counts a body's bytes, and ends it with an error if the origin falls silent for `limit`.
fn watched(body: Body, limit: Duration, bytes: Counter) -> Body {
    if matches!(body, Body::Once(_)) {
        return body;
    }
    Body::stream(stream::try_unfold((body, bytes), move |(mut body, bytes)| async move {
        let Some(chunk) = tokio::time::timeout(limit, body.next()).await?.transpose()? else {
            return Ok(None);
        };
        bytes.inc_by(chunk.len() as u64);
        Ok(Some((chunk, (body, bytes))))
    }))
}
