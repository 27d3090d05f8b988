//! What carries requests to origins: a pool of HTTP connections, or a script in tests.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::BoxFuture;
use http::{Extensions, Request};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, Error};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connect::{ConnectionInfo, Connector};
use super::error::OriginError;
use crate::config::Settings;
use crate::http::{Body, Response, tls};

pub trait Transport: Send + Sync {
    fn send(&self, request: Request<Body>) -> BoxFuture<'static, Result<Response, OriginError>>;
}

/// Among a request's extensions, it rules out a pooled connection.
#[derive(Clone)]
pub struct FreshConnection;

type HttpClient = Client<HttpsConnector<Connector>, Body>;

/// Connections that trust one set of roots, and resume each other's TLS sessions.
#[derive(Clone)]
pub struct Connections {
    pooled: HttpClient,
    fresh: HttpClient,
}

impl Connections {
    /// Reads certificates, so it blocks.
    pub fn new(settings: &Settings) -> Result<Connections> {
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls::client_config(settings.origin_ca.as_deref())?)
            .https_or_http()
            .enable_http1()
            .wrap_connector(Connector::new(settings.origin_timeout.0));
        let client = |idle| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(Duration::from_secs(50))
                .pool_max_idle_per_host(idle)
                .http1_max_buf_size(256 * 1024)
                .http1_title_case_headers(true)
                .build(connector.clone())
        };
        Ok(Connections { pooled: client(32), fresh: client(0) })
    }

    async fn request(self, request: Request<Body>) -> Result<Response, OriginError> {
        let (parts, body) = request.into_parts();
        let again = (parts.method.is_safe() && matches!(body, Body::Once(None))).then(|| parts.clone());
        let client =
            if parts.extensions.get::<FreshConnection>().is_some() { &self.fresh } else { &self.pooled };
        let response = match (client.request(Request::from_parts(parts, body)).await, again) {
            // The origin's keep-alive timer may end while a request is on its way (RFC 9112 9.3.1).
            (Err(error), Some(parts)) if was_reused(&error) => {
                self.fresh.request(Request::from_parts(parts, Body::empty())).await
            }
            (outcome, _) => outcome,
        }?;
        response.extensions().get::<Arc<ConnectionInfo>>().inspect(|info| info.is_used.store(true, Relaxed));
        Ok(response.map(Body::from))
    }
}

fn was_reused(error: &Error) -> bool {
    let mut extras = Extensions::new();
    error.connect_info().inspect(|connected| connected.get_extras(&mut extras));
    extras.get::<Arc<ConnectionInfo>>().is_some_and(|info| info.is_used.load(Relaxed))
}

impl Transport for Connections {
    fn send(&self, request: Request<Body>) -> BoxFuture<'static, Result<Response, OriginError>> {
        Box::pin(self.clone().request(request))
    }
}
