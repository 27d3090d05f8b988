//! A request's whole way through the edge.

use std::sync::Arc;

use futures_util::future::Either;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

use super::Edge;
use super::ask::{RequestContext, RequestError};
use super::find::{LookupResult, Recency};
use super::trail::CacheStatus;
use super::wish::RequestedVariant;
use crate::http::listener::{Client, Handler};
use crate::http::{Body, Kind, Response, range};
use crate::upstream::OriginError;

/// A file that changes under this many tries in a row is passed through.
const TRIES: usize = 3;

impl Handler for Arc<Edge> {
    fn admit(&self, client: &Client) -> Result<Box<dyn Send>, &'static str> {
        Ok(Box::new(self.admit_connection(client.address)?))
    }

    fn handle(
        self,
        request: Request<Incoming>,
        client: Client,
    ) -> impl Future<Output = Response> + Send + 'static {
        if super::plans::is_for_plans(request.uri()) {
            return Either::Left(Box::pin(self.serve_plans(request, client)));
        }
        let edge = self;
        let (parts, body) = request.into_parts();
        let ctx = RequestContext::new(Request::from_parts(parts, ()), client, &edge).map(Arc::new);
        Either::Right(async move {
            let ctx = match ctx {
                Ok(ctx) => ctx,
                Err(RequestError::AboutTheServer) => return edge.show_life(),
                Err(refusal) => return edge.refuse(&refusal),
            };
            let outcome = match *ctx.request.method() {
                Method::GET | Method::HEAD => edge.serve(&ctx).await,
                _ => Box::pin(edge.relay(&ctx, Body::from(body))).await,
            };
            let response =
                outcome.unwrap_or_else(|error| super::send::failed_response(error.status(), error));
            edge.count(&ctx, response)
        })
    }
}

// Ways that a hit never takes are boxed, which keeps this future small.
impl Edge {
    /// Answers `OPTIONS *`, by which the watchdog and load balancers see that requests get through.
    fn show_life(&self) -> Response {
        let _takes_the_lock_that_every_hit_takes = self.store.usage();
        range::bodiless(StatusCode::NO_CONTENT, Default::default())
    }

    pub(super) async fn serve(self: &Arc<Self>, ctx: &Arc<RequestContext>) -> Result<Response, OriginError> {
        if self.cluster.is_some()
            && let Some(redirect) = Box::pin(self.send_on(ctx)).await
        {
            return Ok(redirect);
        }
        if ctx.is_fitted || ctx.settings.cell_header.is_some() {
            self.follow_link(ctx);
        }
        let mut recency = Recency::Usual;
        for _ in 0..TRIES {
            match self.try_serve(ctx, recency).await {
                // Nothing has been sent yet, so the viewer can have the new version.
                Err(OriginError::Changed) => recency = Recency::Refetch,
                outcome => return outcome,
            }
        }
        match ctx.variant {
            RequestedVariant::Pinned(..)
            | RequestedVariant::Part(..)
            | RequestedVariant::View(_)
            | RequestedVariant::Auto(_) => Err(OriginError::Changed),
            _ => Box::pin(self.pass(ctx, CacheStatus::Passed("changing"))).await,
        }
    }

    async fn try_serve(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        recency: Recency,
    ) -> Result<Response, OriginError> {
        match &ctx.variant {
            RequestedVariant::Part(layer, part) => {
                return Box::pin(self.serve_part(ctx, *layer, part, recency)).await;
            }
            RequestedVariant::Auto(auto) if !ctx.resource.kind.is_playlist() => {
                return Box::pin(self.serve_auto(ctx, *auto, recency)).await;
            }
            RequestedVariant::View(view) => return Box::pin(self.serve_view(ctx, *view, recency)).await,
            _ => {}
        }
        if ctx.resource.kind.is_playlist() {
            return Box::pin(self.serve_playlist(ctx, recency, None)).await;
        }
        let result = self.find(ctx, recency).await?;
        if result.kind(ctx).is_some_and(Kind::is_playlist) {
            return Box::pin(self.serve_playlist(ctx, recency, Some(result))).await;
        }
        match result {
            LookupResult::Bin(found) => {
                let choice = self.choose(ctx, &found).await?;
                self.send(ctx, &found, choice).await
            }
            // A pinned URL yields its own bytes or none.
            LookupResult::Response(response)
                if response.status().is_success() && matches!(ctx.variant, RequestedVariant::Pinned(..)) =>
            {
                Ok(super::send::gone())
            }
            LookupResult::Response(response) => Ok(response),
        }
    }
}
