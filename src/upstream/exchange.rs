//! One request and its response: failover among a route's mirrors, redirects, time limits and dropped links.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;
use url::Url;

use super::connect::{ConnectionInfo, OriginUpgrade};
use super::error::OriginError;
use super::message::{OriginRequest, OriginResponse, is_failing};
use super::mirrors::MirrorHealth;
use super::reception::Reception;
use super::transport::{FreshConnection, Transport};
use super::uplink::{SharedPriority, Transfer, Uplink};
use crate::config::{Origin, Route, Settings};
use crate::http::{Body, Version, headers};
use crate::system::calendar;
use crate::system::clock::Time;

const MAX_REDIRECTS: usize = 5;
/// For this many times `origin.timeout`, a lost link is a drop that requests wait out. Then the site is offline.
const DROP_TIMEOUTS: u32 = 5;
/// From then on each request is still tried, since the link may just have come back, but not for long.
const OFFLINE_LIMIT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// A probe waits a little longer than a connection does, so that it can tell a lost link from a silent origin.
const PROBE_LIMIT: Duration = Duration::from_secs(15);

#[derive(Clone, Default)]
pub struct OriginCounters {
    pub requests: Counter,
    pub failures: Counter,
    /// Of bodies.
    pub bytes: Counter,
}

pub struct Exchanger {
    pub transport: ArcSwap<Box<dyn Transport>>,
    pub health: MirrorHealth,
    pub uplink: Arc<Uplink>,
    pub counters: OriginCounters,
}

/// What stays the same from one mirror or redirect to the next.
pub(super) struct Call<'a> {
    pub request: &'a OriginRequest,
    pub transfer: Arc<Transfer>,
    pub settings: &'a Settings,
    /// Whether it needs a new connection.
    pub is_fresh: bool,
}

impl Exchanger {
    pub fn new(transport: Box<dyn Transport>) -> Exchanger {
        let (health, uplink, counters) = Default::default();
        Exchanger { transport: ArcSwap::from_pointee(transport), health, uplink, counters }
    }

    pub async fn admit(&self, request: &OriginRequest) -> Result<Transfer, OriginError> {
        self.uplink.admit(&request.route, &request.priority).await
    }

    /// `origin.timeout`, unless the link is too long for that.
    pub fn timeout(&self, route: &Route, settings: &Settings) -> Duration {
        settings.origin_timeout.0.max(6 * self.uplink.round_trip(route).unwrap_or_default())
    }

    /// Sends a GET or HEAD, and again while the link has dropped and somebody still waits.
    pub async fn exchange(
        &self,
        request: &OriginRequest,
        transfer: Transfer,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let call = Call { request, transfer: Arc::new(transfer), settings, is_fresh: false };
        let (began, longest) = (Instant::now(), DROP_TIMEOUTS * settings.origin_timeout.0);
        if self.health.is_offline(&request.route, false) && !self.health.has_dropped(&request.route, longest)
        {
            let limit = OFFLINE_LIMIT.max(5 * self.uplink.round_trip(&request.route).unwrap_or_default());
            let outcome = tokio::time::timeout(limit, self.seek_version(&call)).await;
            return outcome.unwrap_or_else(|_| Err(OriginError::NoLink("it is offline".to_owned())));
        }
        loop {
            match self.seek_version(&call).await {
                Err(OriginError::NoLink(_))
                    if self.health.has_dropped(&request.route, longest)
                        && began.elapsed() < longest
                        && request.priority.class().is_some() =>
                {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                outcome => return outcome,
            }
        }
    }

    /// Sends a request to the best mirror alone, and follows no redirect.
    pub async fn send_once(
        &self,
        request: &OriginRequest,
        body: Body,
        transfer: Transfer,
        settings: &Settings,
    ) -> Result<OriginResponse, OriginError> {
        let mirror = self.health.ranked(request).into_iter().next().ok_or(OriginError::NoOrigin)?;
        let call = Call { request, transfer: Arc::new(transfer), settings, is_fresh: false };
        let outcome = self.send(&call, mirror, url_at(request, mirror)?, request.headers.clone(), body).await;
        if matches!(outcome, Err(OriginError::Unreachable(_) | OriginError::NoLink(_))) {
            self.health.mark_down(mirror);
        }
        outcome
    }

    /// Any response shows that a mirror is there. Pooled connections may have died with the link.
    pub async fn probe(&self, request: &OriginRequest, settings: &Settings) -> Result<(), OriginError> {
        let transfer = Arc::new(self.uplink.unscheduled(&request.route, &SharedPriority::default()));
        let call = Call { request, transfer, settings, is_fresh: true };
        let limit = PROBE_LIMIT.max(self.timeout(&request.route, settings) / 2);
        tokio::time::timeout(limit, self.race(&call)).await.map_err(|_| OriginError::Timeout)?.map(drop)
    }

    /// A silent mirror keeps its request while the next is asked, and the first good answer wins.
    pub(super) async fn race(&self, call: &Call<'_>) -> Result<OriginResponse, OriginError> {
        let request = call.request;
        let mut waiting = self.health.ranked(request).into_iter().peekable();
        let mut running = FuturesUnordered::new();
        let mut best = (0, Err(OriginError::NoOrigin));
        loop {
            let started = waiting.next().inspect(|&mirror| running.push(self.attempt(call, mirror)));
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

    async fn attempt(&self, call: &Call<'_>, mirror: &Origin) -> Result<OriginResponse, OriginError> {
        let attempt = self.health.begin(mirror);
        let outcome = self.follow(call, mirror).await;
        attempt.end(outcome.as_ref().map(|reply| reply.status));
        let (health, mirror) = (self.health.clone(), mirror.clone());
        let note = move |bytes, time| health.note_transfer(&mirror, bytes, time);
        // An answer of unknown length may be coming only as fast as it is made.
        outcome.map(|reply| match reply.headers.contains_key(http::header::CONTENT_LENGTH) {
            true => OriginResponse { body: reply.body.metered(note), ..reply },
            false => reply,
        })
    }

    async fn follow(&self, call: &Call<'_>, mirror: &Origin) -> Result<OriginResponse, OriginError> {
        let Call { request, settings, .. } = *call;
        let mut url = url_at(request, mirror)?;
        let mut headers = request.headers.clone();
        let mut hops: Vec<(StatusCode, HeaderMap)> = Vec::new();
        while hops.len() <= MAX_REDIRECTS {
            let mut reply = self.send(call, mirror, url, headers.clone(), Body::empty()).await?;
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
        call: &Call<'_>,
        mirror: &Origin,
        url: String,
        headers: HeaderMap,
        body: Body,
    ) -> Result<OriginResponse, OriginError> {
        let Call { request: OriginRequest { method, route, .. }, transfer, .. } = call;
        let parsed = Url::parse(&url).map_err(|_| OriginError::BadUrl)?;
        let mut request = http::Request::new(body);
        *request.method_mut() = method.clone();
        *request.uri_mut() = url.try_into().map_err(|_| OriginError::BadUrl)?;
        *request.headers_mut() = headers;
        if transfer.retires_connection {
            request.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        if call.is_fresh {
            request.extensions_mut().insert(FreshConnection);
        }
        let (requested, sent, timeout) = (Time::now(), Instant::now(), self.timeout(route, call.settings));
        self.counters.requests.inc();
        let sending = self.transport.load().send(request);
        // An upload has limits of its own.
        let answered =
            if method.is_safe() { tokio::time::timeout(timeout, sending).await } else { Ok(sending.await) };
        let response = answered.map_err(|_| OriginError::Timeout).flatten().inspect_err(|error| {
            self.counters.failures.inc();
            // An outage is logged once, and not for each try.
            if self.health.offline_for(mirror).is_none() {
                tracing::warn!(%error, host = parsed.host_str(), path = parsed.path(), "an origin failed");
            }
        })?;
        let (mut parts, body) = response.into_parts();
        self.health.note_heard(mirror);
        let connection = parts.extensions.remove::<Arc<ConnectionInfo>>();
        if method.is_safe() {
            transfer
                .note_latency(connection.as_ref().map_or(sent, |info| info.connected_at.max(sent)).elapsed());
        }
        count_head(&parts.headers, transfer, connection.as_deref());
        if parts.headers.contains_key(header::TRANSFER_ENCODING)
            || has_sham_length(parts.status, &parts.headers)
        {
            parts.headers.remove(header::CONTENT_LENGTH);
        }
        headers::strip_hop_by_hop(&mut parts.headers);
        // A cache in front of the origin keeps an old date.
        if let Some(date) =
            headers::date(&parts.headers, header::DATE).filter(|_| !parts.headers.contains_key(header::AGE))
        {
            calendar::hear(date);
        }
        let upgrade = parts
            .extensions
            .remove()
            .map(|stream| Box::new(OriginUpgrade { stream, connection: connection.clone() }));
        let can_resume = can_resume(call.request, parts.status, &parts.headers);
        let body = match body {
            Body::Once(_) => body,
            body => Reception {
                body,
                left: headers::content_length(&parts.headers),
                can_resume,
                transfer: transfer.clone(),
                connection,
                mirror: (self.health.clone(), mirror.clone()),
                timeout,
                bytes: self.counters.bytes.clone(),
            }
            .into_body(),
        };
        Ok(OriginResponse {
            status: parts.status,
            headers: parts.headers,
            body,
            url: parsed,
            mirror: mirror.clone(),
            redirected: false,
            can_resume,
            requested,
            playlist_kind: None,
            upgrade,
        })
    }
}

fn count_head(head: &HeaderMap, transfer: &Transfer, connection: Option<&ConnectionInfo>) {
    const FRAME: usize = "HTTP/1.1 200 OK\r\n\r\n".len();
    let lines = head.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    let (bytes, count) = ((FRAME + lines.sum::<usize>()) as u64, transfer.counter());
    count(bytes);
    if let Some(connection) = connection {
        connection.note_counted(bytes);
        connection.count_rest_with(count);
    }
}

/// Some streaming servers give an endless body the largest length that an integer holds.
fn has_sham_length(status: StatusCode, head: &HeaderMap) -> bool {
    let is_largest = |len: u64| [31, 32, 63].iter().any(|bits| len == (1 << bits) - 1);
    status == StatusCode::OK
        && headers::content_length(head).is_some_and(is_largest)
        && Version::of(head, 0).is_none()
}

/// Whether the rest of a response could be had by a request for a range, as far as its head tells.
fn can_resume(request: &OriginRequest, status: StatusCode, head: &HeaderMap) -> bool {
    let takes_ranges = match status {
        StatusCode::PARTIAL_CONTENT => crate::http::range::content_range(head).is_some(),
        StatusCode::OK => {
            !request.headers.contains_key(header::RANGE)
                && head.contains_key(header::CONTENT_LENGTH)
                && headers::text(head, header::ACCEPT_RANGES) != Some("none")
        }
        _ => false,
    };
    request.may_split && takes_ranges && Version::of(head, 0).is_some()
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
    settings.routes.iter().flat_map(|route| &route.mirrors).any(|mirror| mirror.hosts(url))
        || settings.allows_host(url)
}
