//! What the rest of the node asks of origins.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, header};

use super::error::{OriginError, UploadError};
use super::exchange::{Exchanger, OriginCounters};
use super::message::{OriginRequest, OriginResponse};
use super::mirrors::MirrorHealth;
use super::portal::is_from_portal;
use super::split::{Continuation, first_part, read_ahead, widen};
use super::transport::Transport;
use super::uplink::Uplink;
use super::{gzip, sniff, window};
use crate::config::{Route, Settings};
use crate::http::range::Wanted;
use crate::http::{Body, Version, headers};
use crate::system::spawn;

pub struct Upstream {
    /// Marks this run's requests to origins, so that one that comes back is known for a loop.
    pub node_name: String,
    pub health: MirrorHealth,
    pub uplink: Arc<Uplink>,
    pub counters: OriginCounters,
    exchanger: Arc<Exchanger>,
}

impl Upstream {
    pub fn new(transport: Box<dyn Transport>) -> Upstream {
        let exchanger = Arc::new(Exchanger::new(transport));
        Upstream {
            node_name: format!("vedge-{:012x}", Version::unique().0 >> 16),
            health: exchanger.health.clone(),
            uplink: exchanger.uplink.clone(),
            counters: exchanger.counters.clone(),
            exchanger,
        }
    }

    pub fn reconnect(&self, transport: Box<dyn Transport>) {
        self.exchanger.transport.store(Arc::new(transport));
    }

    /// Sends a GET or HEAD in its turn. However it is carried out, the caller sees one response.
    pub async fn fetch(
        &self,
        request: &OriginRequest,
        settings: &Arc<Settings>,
    ) -> Result<OriginResponse, OriginError> {
        if let Some(window) = &request.window {
            return window::as_whole(
                Box::pin(self.fetch(&window::request_for(request, window), settings)).await?,
                window,
            );
        }
        if request.takes_gzip && !request.headers.contains_key(header::RANGE) {
            return Box::pin(self.fetch(&gzip::request_for(request), settings)).await.map(gzip::unpack);
        }
        let exchanger = &self.exchanger;
        let mut transfer = exchanger.admit(request).await?;
        if let Some(part) = first_part(request, transfer.allowance) {
            let mut reply = exchanger.exchange(&part, transfer, settings).await?;
            let (asked, part) = (reply.carried(), Wanted::of(&part.headers));
            if asked.as_ref().is_some_and(|(span, len)| span.end <= part.within(*len).end) {
                reply.body = read_ahead(reply.body);
            }
            if let Some(reply) = widen(reply, request) {
                return self.deliver(request, reply, asked.map(|(span, _)| span.end), settings).await;
            }
            transfer = exchanger.admit(request).await?;
        }
        let reply = exchanger.exchange(request, transfer, settings).await?;
        let asked = reply.carried().map(|(span, _)| span.end);
        self.deliver(request, reply, asked, settings).await
    }

    /// `asked` is where the body that came with `reply` ends.
    async fn deliver(
        &self,
        request: &OriginRequest,
        mut reply: OriginResponse,
        asked: Option<u64>,
        settings: &Arc<Settings>,
    ) -> Result<OriginResponse, OriginError> {
        if request.method == Method::GET {
            let wait = self.health.timeout(&reply.mirror);
            reply.playlist_kind = sniff::playlist_kind(&mut reply, wait).await;
        }
        if let Some(expected) = &request.expect_type
            && reply.playlist_kind.is_none()
            && is_from_portal(&mut reply, expected).await?
        {
            return Err(OriginError::Intercepted);
        }
        let reply = Continuation::extend(&self.exchanger, settings, request, reply, asked.unwrap_or(0));
        Ok(OriginResponse { body: self.paced(request, reply.body), ..reply })
    }

    /// Lets a body through no faster than the rate limits allow.
    fn paced(&self, request: &OriginRequest, body: Body) -> Body {
        if matches!(body, Body::Once(_)) {
            return body;
        }
        let payer = (self.uplink.clone(), request.route.clone(), request.priority.clone(), request.viewer);
        Body::stream(stream::try_unfold(
            (body, Bytes::new(), payer),
            |(mut body, mut rest, payer)| async move {
                if rest.is_empty() {
                    let Some(chunk) = body.try_next().await? else { return Ok(None) };
                    rest = chunk;
                }
                let (uplink, route, priority, viewer) = &payer;
                let paid = rest.split_to(uplink.pay(route, priority, *viewer, rest.len()).await);
                Ok(Some((paid, (body, rest, payer))))
            },
        ))
    }

    /// Sends a request that may not be repeated, to one mirror.
    pub async fn relay(
        &self,
        request: &OriginRequest,
        body: Body,
        settings: &Settings,
    ) -> Result<OriginResponse, UploadError> {
        let most = settings.max_body.0;
        if headers::content_length(&request.headers).is_some_and(|len| len > most) {
            return Err(UploadError::BodyTooLarge);
        }
        let transfer = self.exchanger.admit(request).await?;
        let (sent, mut progress) = tokio::sync::watch::channel(0);
        let (counted, count) = (sent.clone(), transfer.counter());
        let body = match self.paced(request, body) {
            body @ Body::Once(_) => body,
            chunks => Body::stream(chunks.inspect(move |chunk| {
                let len = chunk.as_ref().map_or(0, |bytes| bytes.len() as u64);
                count(len);
                counted.send_modify(|sent| *sent += len);
            })),
        };
        // An upload may take any time, for as long as it moves.
        let limits = async {
            let limit = self.exchanger.timeout(&request.route, settings);
            while tokio::time::timeout(limit, progress.changed()).await.is_ok() {
                if *sent.borrow() > most {
                    return UploadError::BodyTooLarge;
                }
            }
            UploadError::Origin(OriginError::Timeout)
        };
        let reply = tokio::select! {
            error = limits => return Err(error),
            reply = self.exchanger.send_once(request, body, transfer, settings) => reply?,
        };
        Ok(OriginResponse { body: self.paced(request, reply.body), ..reply })
    }

    /// Whether a viewer's request would fail, going by the last ones.
    pub fn is_out_of_reach(&self, route: &Route) -> bool {
        self.health.is_down(route)
            || route.mirrors.iter().all(|mirror| self.health.offline_for(mirror).is_some())
            || self.uplink.is_spent()
    }

    /// Asks each mirror that is offline, and due to be asked, whether it is back.
    pub fn probe_offline(&self, settings: &Arc<Settings>) {
        let offline =
            self.health.offline_mirrors().into_iter().filter_map(|mirror| mirror.base().parse().ok());
        let cdns: Vec<_> =
            offline.filter(|url| settings.allows_host(url)).filter_map(|url| Route::to_cdn(&url)).collect();
        let routes = settings.routes.iter().map(|route| &**route).chain(&cdns);
        for (route, mirror) in routes.flat_map(|route| route.mirrors.iter().map(move |m| (route, m))) {
            let Some(probe) = self.health.begin_probe(mirror) else { continue };
            let mut request = OriginRequest::to_mirror(route, mirror, Method::HEAD);
            request.headers.insert(headers::CDN_LOOP, headers::value(self.node_name.clone()));
            let (exchanger, settings) = (self.exchanger.clone(), settings.clone());
            spawn(async move { probe.end(exchanger.probe(&request, &settings).await) });
        }
    }
}
