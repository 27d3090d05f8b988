//! Asking origins: mirrors, redirects, time limits and TLS.

mod error;
mod mirrors;
mod pace;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use prometheus_client::metrics::counter::Counter;
use url::Url;

pub use error::{OriginError, UploadError};
pub use mirrors::{is_failing, timeout};
pub use pace::{RateLimiter, RateLimits};

use crate::config::{Origin, Route, Settings};
use crate::http::{Body, Head, Version, headers, tls};
use crate::system::clock::Time;
use crate::system::{calendar, spawn};

const MAX_REDIRECTS: usize = 5;
/// Long enough for a satellite link to lose a packet or two.
const CONNECT_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct OriginRequest {
    pub route: Arc<Route>,
    pub method: Method,
    /// The path and query, as on the edge.
    pub target: String,
    pub headers: HeaderMap,
    pub follow_redirects: bool,
    /// For a resource of which some is stored: the mirror that gave it, by its base URL,
    pub prefer: Option<String>,
    /// and its validators, as a version of length zero.
    pub expect: Option<Version>,
}

impl OriginRequest {
    /// Makes it a request about what is stored under `head`.
    pub fn concerning(self, head: &Head) -> OriginRequest {
        OriginRequest {
            prefer: head.provenance.mirror.clone(),
            expect: Version::of(&head.headers, 0),
            ..self
        }
    }
}

pub struct OriginResponse {
    pub status: StatusCode,
    /// Without those about the connection.
    pub headers: HeaderMap,
    pub body: Body,
    /// Where it came from in the end.
    pub url: Url,
    pub mirror: Origin,
    pub redirected: bool,
    pub requested: Time,
}

impl OriginResponse {
    /// Whether it would be the same had the request asked for another range.
    pub fn is_for_any_range(&self) -> bool {
        !matches!(self.status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE)
    }

    /// Drops the body. A short one is read to its end, so that the connection can be used again.
    pub fn discard(self) {
        const SHORT: u64 = 64 * 1024;
        if headers::content_length(&self.headers).is_some_and(|len| len <= SHORT) {
            spawn(self.body.gather(SHORT as usize));
        }
    }
}

/// A pool of connections that trusts one set of roots.
pub struct Connections(Client<HttpsConnector<HttpConnector>, Body>);

impl Connections {
    /// Reads certificates, so it blocks.
    pub fn new(settings: &Settings) -> Result<Connections> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_LIMIT));
        let tls = tls::client_config(settings.origin_ca.as_deref())?;
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(50))
            .pool_max_idle_per_host(32)
            .http1_max_buf_size(256 * 1024)
            .http1_title_case_headers(true)
            .build(connector);
        Ok(Connections(client))
    }
}

pub struct Upstream {
    /// Marks this run's requests to origins, so that one that comes back is known for a loop.
    pub node_name: String,
    connections: ArcSwap<Connections>,
    pub health: mirrors::MirrorHealth,
    pub requests: Counter,
    pub failures: Counter,
    pub bytes: Counter,
}

impl Upstream {
    pub fn new(connections: Connections) -> Upstream {
        Upstream {
            node_name: format!("vedge-{:012x}", Version::unique().0 >> 16),
            connections: ArcSwap::from_pointee(connections),
            health: Default::default(),
            requests: Counter::default(),
            failures: Counter::default(),
            bytes: Counter::default(),
        }
    }

    pub fn reconnect(&self, connections: Connections) {
        self.connections.store(Arc::new(connections));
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
        let sending = self.connections.load().0.request(request);
        // An upload has limits of its own.
        let answered =
            if method.is_safe() { tokio::time::timeout(limit, sending).await } else { Ok(sending.await) };
        let response =
            answered.map_err(|_| OriginError::Timeout).and_then(|sent| Ok(sent?)).inspect_err(|error| {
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
        let body = watched(body.into(), limit, self.bytes.clone());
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
