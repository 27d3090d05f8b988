//! Accepts connections and speaks HTTP/1.1 or, over TLS, HTTP/2 on them.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::Response;
use super::body::Body;
use super::line::SocketStats;
use super::socket::Socket;
use crate::system::spawn;

/// For a request's head, the wait for the next request, and a TLS handshake.
const IDLE: Duration = Duration::from_secs(30);
const FIRST_REQUEST: Duration = Duration::from_secs(1);
/// A viewer who takes no byte for this long is dropped. A paused player asks again by range.
const STALLED: Duration = Duration::from_secs(600);
/// Bounds a request's head, and what hyper queues for a viewer beyond the chunk in hand.
const BUFFER: usize = 64 * 1024;

/// The other end of a connection.
#[derive(Clone, Debug)]
pub struct Client {
    pub address: IpAddr,
    pub secure: bool,
    pub line: Arc<SocketStats>,
}

pub trait Handler: Clone + Send + Sync + 'static {
    /// What a connection holds while it lasts, or why it is refused.
    fn admit(&self, _: &Client) -> Result<Box<dyn Send>, &'static str> {
        Ok(Box::new(()))
    }

    fn handle(
        self,
        request: http::Request<Incoming>,
        client: Client,
    ) -> impl Future<Output = Response> + Send + 'static;
}

/// Ends listeners, and lets their answers finish.
pub struct Drain(watch::Sender<bool>);

impl Drain {
    pub fn new() -> Drain {
        Drain(watch::Sender::new(false))
    }

    /// Counts open connections, and the listeners themselves.
    pub fn counter(&self) -> impl Fn() -> usize + use<> {
        let sender = self.0.clone();
        move || sender.receiver_count()
    }

    /// Returns whether all connections ended within `limit`.
    pub async fn finish(self, limit: Duration) -> bool {
        self.0.send_replace(true);
        tokio::time::timeout(limit, self.0.closed()).await.is_ok()
    }
}

pub struct Listener {
    tcp: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> anyhow::Result<Listener> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            Listener::tuned(socket.listen(4096)?)
        };
        bind().with_context(|| format!("cannot listen on {address}"))
    }

    /// Those that are `given`, or else one on `address`, if that is set.
    pub fn adopt_or_bind(
        given: Vec<std::net::TcpListener>,
        address: Option<SocketAddr>,
    ) -> anyhow::Result<Vec<Listener>> {
        if given.is_empty() {
            return address.into_iter().map(Listener::bind).collect();
        }
        let adopt = |tcp: std::net::TcpListener| {
            tcp.set_nonblocking(true).and_then(|()| Listener::tuned(TcpListener::from_std(tcp)?))
        };
        given.into_iter().map(|tcp| adopt(tcp).context("a socket from systemd is no TCP listener")).collect()
    }

    /// Accepted sockets inherit its options.
    fn tuned(tcp: TcpListener) -> std::io::Result<Listener> {
        SockRef::from(&tcp).set_tcp_nodelay(true)?;
        SockRef::from(&tcp).set_tcp_user_timeout(Some(STALLED))?;
        Ok(Listener { address: tcp.local_addr()?, tcp })
    }

    pub fn into_parts(self) -> (TcpListener, SocketAddr) {
        (self.tcp, self.address)
    }

    pub fn spawn(self, handler: impl Handler, tls: Option<TlsAcceptor>, drain: &Drain) {
        let mut draining = drain.0.subscribe();
        spawn(async move {
            loop {
                let accepted = tokio::select! {
                    accepted = self.tcp.accept() => accepted,
                    _ = draining.changed() => return,
                };
                match accepted {
                    Ok((tcp, from)) => welcome(Socket::new(tcp), from, &handler, tls.as_ref(), &draining),
                    Err(error) => {
                        // Most likely out of descriptors, which a retry at once would not mend.
                        tracing::warn!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        });
    }
}

fn welcome(
    tcp: Socket,
    from: SocketAddr,
    handler: &impl Handler,
    tls: Option<&TlsAcceptor>,
    draining: &watch::Receiver<bool>,
) {
    let client = Client { address: from.ip().to_canonical(), secure: tls.is_some(), line: tcp.line.clone() };
    let (handler, draining) = (handler.clone(), draining.clone());
    match (handler.admit(&client), tls.cloned()) {
        (Ok(permit), Some(tls)) => {
            spawn(serve_tls(tcp, tls, client, handler, draining).map(|()| drop(permit)));
        }
        (Ok(permit), None) => _ = spawn(serve_http1(tcp, client, handler, draining).map(|()| drop(permit))),
        (Err(reason), None) => _ = spawn(tokio::time::timeout(FIRST_REQUEST, turn_away(tcp, reason))),
        // Saying why would cost a handshake.
        (Err(_), Some(_)) => {}
    }
}

async fn turn_away(mut tcp: Socket, reason: &str) -> std::io::Result<()> {
    let head =
        "HTTP/1.1 429 Too Many Requests\r\nConnection: close\r\nRetry-After: 5\r\nContent-Type: text/plain";
    tcp.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{reason}\n", reason.len() + 1).as_bytes())
        .await?;
    tcp.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the answer.
    while tcp.read(&mut [0; 1024]).await? > 0 {}
    Ok(())
}

/// Not `async`, as its future would then hold a second copy of all that the connection holds.
fn serve_http1<Io>(
    io: Io,
    client: Client,
    handler: impl Handler,
    draining: watch::Receiver<bool>,
) -> impl Future<Output = ()>
where
    Io: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    // Boxed, or hyper would keep the room for it while a slow viewer takes the answer.
    let service = service_fn(move |request| {
        Box::pin(handler.clone().handle(request, client.clone()))
            .map(|answer| Ok::<_, Infallible>(compact(answer)))
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .max_buf_size(BUFFER)
        .title_case_headers(true)
        // Bodies must reach the socket uncopied.
        .writev(true)
        .serve_connection(TokioIo::new(io), service)
        .with_upgrades();
    run(
        Box::pin(connection),
        http1::UpgradeableConnection::graceful_shutdown,
        draining,
        std::future::pending::<()>(),
    )
}

/// hyper keeps an answer's header map for the next request. A copy has no spare room.
fn compact(mut answer: Response) -> Response {
    if matches!(answer.body(), Body::Stream(_)) {
        *answer.headers_mut() = answer.headers().clone();
    }
    answer
}

async fn serve_tls(
    tcp: Socket,
    tls: TlsAcceptor,
    client: Client,
    handler: impl Handler,
    draining: watch::Receiver<bool>,
) {
    let Ok(Ok(stream)) = tokio::time::timeout(IDLE, tls.accept(tcp)).await else { return };
    if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
        return serve_http1(stream, client, handler, draining).await;
    }
    let (open, mut streams) = watch::channel(0);
    let service = service_fn(move |request: http::Request<Incoming>| {
        let (stream, is_head) = (OpenStream::new(&open), request.method() == http::Method::HEAD);
        handler.clone().handle(request, client.clone()).map(move |answer| {
            // hyper leaves out the body for a HEAD only in HTTP/1.
            Ok::<_, Infallible>(answer.map(|body| if is_head { Body::empty() } else { body.holding(stream) }))
        })
    });
    // A client's pings keep a connection alive, but not in use.
    let idle = async move {
        while streams.wait_for(|open| *open == 0).await.is_ok()
            && matches!(tokio::time::timeout(IDLE, streams.changed()).await, Ok(Ok(())))
        {}
    };
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(IDLE)
        .keep_alive_timeout(IDLE)
        .max_concurrent_streams(100)
        .max_header_list_size(BUFFER as u32)
        .max_send_buf_size(BUFFER)
        .serve_connection(TokioIo::new(stream), service);
    run(Box::pin(connection), http2::Connection::graceful_shutdown, draining, idle).await;
}

/// Counts as one of a connection's requests until it is dropped.
struct OpenStream(watch::Sender<usize>);

impl OpenStream {
    fn new(count: &watch::Sender<usize>) -> OpenStream {
        count.send_modify(|count| *count += 1);
        OpenStream(count.clone())
    }
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

async fn run<C>(
    mut connection: Pin<Box<C>>,
    wind_up: fn(Pin<&mut C>),
    mut draining: watch::Receiver<bool>,
    idle: impl Future,
) where
    C: Future<Output = hyper::Result<()>>,
{
    let began = tokio::time::Instant::now();
    let outcome = tokio::select! {
        biased;
        outcome = &mut connection => outcome,
        _ = idle => {
            wind_up(connection.as_mut());
            // A client that ignores the farewell has as long as a viewer who takes no byte.
            tokio::time::timeout(STALLED, connection).await.unwrap_or(Ok(()))
        }
        _ = draining.changed() => {
            // A viewer who has just connected gets time to send the request that it came with.
            let grace = FIRST_REQUEST.saturating_sub(began.elapsed());
            match tokio::time::timeout(grace, &mut connection).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    wind_up(connection.as_mut());
                    connection.await
                }
            }
        }
    };
    if let Err(error) = outcome {
        tracing::debug!(%error, "a connection ended early");
    }
}
