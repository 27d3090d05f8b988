//! A request's whole way: parse, route, look up, choose a representation, respond, and count.

use std::sync::Arc;

use futures_util::future::Either;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::choose::Chooser;
use super::invalidate::relay;
use super::limiter::ConnectionLimiter;
use super::redirect::NodeRouter;
use super::respond::Responder;
use super::stats::Stats;
use crate::adapt::Fitter;
use crate::browse::Views;
use crate::cache::{
    Cache, CacheStatus, LookupResult, PassReason, Peers, Recency, failed_response, gone, pass, respond_with,
};
use crate::config::LiveSettings;
use crate::http::listener::{Client, Handler};
use crate::http::{Body, Kind, OwnResponse, Response, headers, range, text_response};
use crate::personalize::{Placement, ProgrammeRoute, Programmes};
use crate::request::{RequestContext, RequestError, RequestedVariant, ServeError};
use crate::store::Store;
use crate::titles::Titles;
use crate::upstream::{OriginError, Upstream, is_websocket};

/// A file that changes under this many tries in a row is passed through.
const TRIES: usize = 3;

pub struct RequestHandler {
    pub settings: LiveSettings,
    pub limiter: ConnectionLimiter,
    pub stats: Arc<Stats>,
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub peers: Arc<Peers>,
    pub router: NodeRouter,
    pub cache: Arc<Cache>,
    pub chooser: Arc<Chooser>,
    pub responder: Responder,
    pub titles: Arc<Titles>,
    pub views: Views,
    pub fitter: Fitter,
    pub programmes: Arc<Programmes>,
}

impl Handler for Arc<RequestHandler> {
    fn admit(&self, client: &Client) -> Result<Box<dyn Send>, &'static str> {
        let permits = self.limiter.admit(&self.settings.get(), client.address);
        Ok(Box::new(permits.inspect_err(|_| _ = self.stats.refusals.inc())?))
    }

    fn handle(
        self,
        request: Request<Incoming>,
        client: Client,
    ) -> impl Future<Output = Response> + Send + 'static {
        if let Some(route) = ProgrammeRoute::of(&request) {
            return Either::Left(Box::pin(self.serve_programme(route, request, client)));
        }
        let (mut parts, body) = request.into_parts();
        let upgrade = parts.extensions.remove::<OnUpgrade>().filter(|_| is_websocket(&parts));
        let parsed = self.parse(Request::from_parts(parts, ()), client).map(Arc::new);
        Either::Right(async move {
            let ctx = match parsed {
                Ok(ctx) => ctx,
                Err(RequestError::AboutTheServer) => return self.show_life(),
                Err(error) => return self.stats.refuse(&error),
            };
            let outcome = match (ctx.request.method(), upgrade) {
                (_, Some(upgrade)) => Box::pin(self.open_websocket(&ctx, upgrade)).await,
                (&Method::GET | &Method::HEAD, None) => self.serve(&ctx).await,
                _ => Box::pin(self.relay(&ctx, body.into())).await,
            };
            let mut response = outcome.unwrap_or_else(|error| failed_response(error.status(), error));
            if response.status() >= StatusCode::BAD_REQUEST
                && response.extensions().get::<OwnResponse>().is_some()
            {
                self.cache.add_cors(&ctx, &mut response);
            }
            self.stats.count(&ctx, response, &self.cache.fetcher.unshared)
        })
    }
}

// Branches that a hit never takes are boxed, which keeps its future small.
impl RequestHandler {
    fn parse(&self, request: Request<()>, client: Client) -> Result<RequestContext, RequestError> {
        if headers::list(request.headers(), headers::CDN_LOOP).any(|passed| passed == self.upstream.node_name)
        {
            return Err(RequestError::Loop);
        }
        RequestContext::read(request, client, self.settings.get(), self.peers.cluster.as_deref())
    }

    async fn relay(&self, ctx: &RequestContext, body: Body) -> Result<Response, ServeError> {
        let relayed = relay(&self.store, &self.upstream, &self.cache, &self.peers, ctx, body);
        self.cache.or_preflight(ctx, relayed).await
    }

    async fn open_websocket(&self, ctx: &RequestContext, viewer: OnUpgrade) -> Result<Response, ServeError> {
        if ctx.resource.route.is_to_cdn() {
            return Ok(self.stats.refuse(&RequestError::Method));
        }
        // The connection's own permit ends with its HTTP.
        let permit = match self.limiter.admit(&ctx.settings, ctx.client.address) {
            Ok(permit) => permit,
            Err(reason) => return Ok(text_response(StatusCode::TOO_MANY_REQUESTS, reason)),
        };
        let request = ctx.forward(&self.upstream.node_name);
        let reply = self.upstream.open_websocket(request, viewer, permit, &ctx.settings).await?;
        Ok(respond_with(ctx, reply, CacheStatus::Relayed))
    }

    /// Serves a GET or HEAD, here or at another node.
    async fn serve(&self, ctx: &Arc<RequestContext>) -> Result<Response, ServeError> {
        let (target, respelled) = (ctx.resource.target(), &mut None);
        if target.contains('%') || !target.is_ascii() {
            let resource = Box::pin(self.cache.stored_spelling(ctx)).await;
            *respelled =
                resource.map(|resource| Arc::new(RequestContext { resource, ..RequestContext::clone(ctx) }));
        }
        let ctx = respelled.as_ref().unwrap_or(ctx);
        if self.peers.cluster.is_some()
            && let Some(redirect) = Box::pin(self.router.send_on(ctx)).await
        {
            return Ok(redirect);
        }
        if ctx.is_fitted || ctx.settings.cell_header.is_some() {
            self.fitter.links.follow_link(ctx);
        }
        if let Some(span) = self.titles.window_of(ctx) {
            return Box::pin(self.serve_window(Arc::new(ctx.for_window(span)))).await;
        }
        let mut recency = Recency::Usual;
        for _ in 0..TRIES {
            match self.route(ctx, recency).await {
                // Nothing has been sent yet, so the viewer can have the new version.
                Err(ServeError::Origin(OriginError::Changed)) => recency = Recency::Refetch,
                // The rest of the file has moved to a host that only the viewer may follow it to.
                Err(ServeError::Origin(OriginError::Status(status))) if status.is_redirection() => break,
                outcome => return outcome,
            }
        }
        match ctx.variant {
            RequestedVariant::Plain | RequestedVariant::Layer(_) => {
                Ok(Box::pin(pass(&self.upstream, ctx, CacheStatus::Passed(PassReason::Changing))).await?)
            }
            _ => Err(OriginError::Changed.into()),
        }
    }

    /// Serves a range of a growing file, which is stored by itself with its `Content-Range`.
    async fn serve_window(&self, ctx: Arc<RequestContext>) -> Result<Response, ServeError> {
        let mut response = match self.serve_file(&ctx, Recency::Usual).await {
            Err(ServeError::Origin(OriginError::Changed)) => self.serve_file(&ctx, Recency::Refetch).await,
            outcome => outcome,
        }?;
        if response.status() == StatusCode::OK {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        }
        Ok(response)
    }

    /// Hands the request to the feature that its URL names, or else serves it as a file.
    async fn route(&self, ctx: &Arc<RequestContext>, recency: Recency) -> Result<Response, ServeError> {
        Ok(match &ctx.variant {
            RequestedVariant::Part(layer, part) => {
                let mut response =
                    Box::pin(self.titles.segments.serve_part(ctx, *layer, part, recency)).await?;
                if !part.init_only {
                    self.titles.viewings.follow(ctx, part.segment.id, None, response.headers_mut());
                }
                response
            }
            RequestedVariant::View(view) => Box::pin(self.views.serve_view(ctx, *view, recency)).await?,
            _ if ctx.resource.kind.is_playlist() => {
                Box::pin(self.titles.serve_playlist(ctx, recency, None)).await?
            }
            RequestedVariant::Auto(auto) => Box::pin(self.fitter.serve_auto(ctx, *auto, recency)).await?,
            _ => self.serve_file(ctx, recency).await?,
        })
    }

    async fn serve_file(&self, ctx: &Arc<RequestContext>, recency: Recency) -> Result<Response, ServeError> {
        let result = self.cache.find(ctx, recency).await?;
        let kind = result.kind(ctx);
        if kind.is_some_and(Kind::is_playlist) {
            return Ok(Box::pin(self.titles.serve_playlist(ctx, recency, Some(result))).await?);
        }
        if kind.is_some() && ctx.is_get() && matches!(ctx.variant, RequestedVariant::Plain) {
            self.programmes.claims.deliver_file(ctx, ctx.resource.id);
        }
        match result {
            LookupResult::Bin(found) => {
                let representation = self.chooser.choose(ctx, &found).await?;
                let mut response = self.responder.send(ctx, &found, representation).await?;
                if found.bin.notes().in_playlist {
                    self.titles.viewings.follow(
                        ctx,
                        found.bin.id,
                        Some(found.bin.len()),
                        response.headers_mut(),
                    );
                }
                Ok(self.chooser.playbacks.meter(ctx, &found.bin, response))
            }
            // A pinned URL yields its own bytes or none.
            LookupResult::Response(response)
                if response.status().is_success()
                    && matches!(ctx.variant, RequestedVariant::Versioned(..)) =>
            {
                Ok(gone())
            }
            LookupResult::Response(response) => Ok(response),
        }
    }

    async fn serve_programme(
        self: Arc<Self>,
        route: ProgrammeRoute,
        request: Request<Incoming>,
        client: Client,
    ) -> Response {
        let request = match route {
            ProgrammeRoute::Own => return self.programmes.serve(request, client).await,
            ProgrammeRoute::Piece => request.map(drop),
        };
        let parsed = Placement::of(&request)
            .and_then(|(placement, for_span)| Ok((placement, self.parse(for_span, client)?)));
        let (placement, ctx) = match parsed {
            Ok((placement, ctx)) => (placement, Arc::new(Placement::narrow(ctx))),
            Err(error) => return self.stats.refuse(&error),
        };
        let outcome = match self.serve(&ctx).await {
            Ok(span) => {
                placement.place(&self.programmes.claims, &ctx, &request, span).await.map_err(Into::into)
            }
            failed => failed,
        };
        let response = outcome.unwrap_or_else(|error| text_response(error.status(), error));
        self.stats.count(&ctx, response, &self.cache.fetcher.unshared)
    }

    /// Responds to `OPTIONS *`, by which the watchdog and load balancers see that requests get through.
    fn show_life(&self) -> Response {
        // This takes the lock that every hit takes, so a deadlock shows here too.
        self.store.bins.usage();
        range::bodiless(StatusCode::NO_CONTENT, Default::default())
    }
}
