//! Opening TCP connections to origins, on links whose round trip may be seconds.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use http::Uri;
use hyper::upgrade::OnUpgrade;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::resolve::Resolver;
use crate::http::Socket;
use crate::http::line::SocketStats;

/// RFC 8305's delay before the next address is tried beside those under way.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Long enough for a satellite link to lose a packet or two.
const LEAST_LIMIT: Duration = Duration::from_secs(12);

/// What is known of the connection that a response came on.
pub struct ConnectionInfo {
    pub connected_at: Instant,
    /// Whether a response has come on it.
    pub is_used: AtomicBool,
    pub stats: Arc<SocketStats>,
    counted: Arc<AtomicU64>,
}

impl ConnectionInfo {
    pub fn note_counted(&self, bytes: u64) {
        self.counted.fetch_add(bytes, Relaxed);
    }

    /// When the connection closes, `count` gets the bytes that came on it and were in no head or body that
    /// was read: TLS, framing, and the end of a response that was cut off.
    pub fn count_rest_with(&self, count: impl FnOnce(u64) + Send + 'static) {
        let counted = self.counted.clone();
        self.stats.at_end(move |reading| count(reading.received.saturating_sub(counted.load(Relaxed))));
    }
}

/// The origin's end of a connection that has changed its protocol.
pub struct OriginUpgrade {
    pub stream: OnUpgrade,
    pub connection: Option<Arc<ConnectionInfo>>,
}

impl Connection for Socket {
    fn connected(&self) -> Connected {
        let (is_used, counted) = Default::default();
        let stats = self.line.clone();
        Connected::new().extra(Arc::new(ConnectionInfo {
            connected_at: Instant::now(),
            is_used,
            stats,
            counted,
        }))
    }
}

#[derive(Clone)]
pub struct Connector {
    origin_timeout: Duration,
    resolver: Resolver,
    last_handshake: Arc<Mutex<Duration>>,
}

impl Connector {
    pub fn new(origin_timeout: Duration) -> Connector {
        Connector { origin_timeout, resolver: Resolver::default(), last_handshake: Arc::default() }
    }

    async fn connect(self, uri: Uri) -> io::Result<TokioIo<Socket>> {
        let host = uri.host().unwrap_or_default();
        let port = uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });

        let handshake = *self.last_handshake.lock();
        let limit = LEAST_LIMIT.max(self.origin_timeout / 3).max(6 * handshake);
        let delay = ATTEMPT_DELAY.max(handshake * 3 / 2).min(8 * ATTEMPT_DELAY);
        let addresses = tokio::time::timeout(limit, self.resolver.resolve(format!("{host}:{port}")))
            .await
            .unwrap_or_else(|_| Err("its name server does not respond".to_owned()))
            // With the link down, so is the name server.
            .map_err(|cause| io::Error::new(io::ErrorKind::NetworkUnreachable, cause))?;
        let (tcp, handshake) = tokio::time::timeout(limit, race(addresses, delay))
            .await
            .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "it does not respond"))??;
        *self.last_handshake.lock() = handshake;
        tcp.set_nodelay(true)?;
        // A request that is not even acknowledged shows a link that is down, and not a slow origin.
        socket2::SockRef::from(&tcp).set_tcp_user_timeout(Some(limit))?;
        Ok(TokioIo::new(Socket::new(tcp)))
    }
}

/// No attempt is given up for a later one. Returns the first connection, and how long its handshake took.
async fn race(addresses: Vec<SocketAddr>, delay: Duration) -> io::Result<(TcpStream, Duration)> {
    let attempt = async |address| {
        let began = Instant::now();
        TcpStream::connect(address).await.map(|tcp| (tcp, began.elapsed()))
    };
    let (mut waiting, mut running) = (addresses.into_iter(), FuturesUnordered::new());
    let mut failure = io::Error::new(io::ErrorKind::NetworkUnreachable, "its name has no address");
    loop {
        running.extend(waiting.next().map(attempt));
        match tokio::time::timeout(delay, running.next()).await {
            Ok(Some(Ok(connected))) => return Ok(connected),
            // A refusal shows that the link is up, whatever the other family's addresses lack.
            Ok(Some(Err(error))) if failure.kind() != io::ErrorKind::ConnectionRefused => failure = error,
            Ok(None) => return Err(failure),
            _ => {}
        }
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Socket>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<TokioIo<Socket>>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().connect(uri))
    }
}
