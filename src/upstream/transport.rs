//! What carries requests to origins: a pool of HTTP connections, or a script in tests.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::BoxFuture;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::error::OriginError;
use crate::config::Settings;
use crate::http::{Body, tls};

/// Long enough for a satellite link to lose a packet or two.
const CONNECT_LIMIT: Duration = Duration::from_secs(5);

pub trait Transport: Send + Sync {
    fn send(
        &self,
        request: http::Request<Body>,
    ) -> BoxFuture<'static, Result<http::Response<Body>, OriginError>>;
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

impl Transport for Connections {
    fn send(
        &self,
        request: http::Request<Body>,
    ) -> BoxFuture<'static, Result<http::Response<Body>, OriginError>> {
        let sending = self.0.request(request);
        Box::pin(async move { Ok(sending.await?.map(Body::from)) })
    }
}
