//! What nodes say to each other: frames with a length, a tag and a payload.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{SinkExt, StreamExt};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::codec::{Framed, LengthDelimitedCodec};
use xxhash_rust::xxh3::xxh3_64;

use super::offer::{LoanRequest, Offer};
use super::secure::ClusterKeys;
use crate::policy::coordinates::Position;
use crate::policy::digest::Update;
use crate::store::Selection;

/// Room for the digest of some ten million entries.
const MAX_FRAME: usize = 64 << 20;
const HANDSHAKE: Duration = Duration::from_secs(5);

/// What a node tells of itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// Where viewers reach it.
    pub url: String,
    /// The viewers to whom it is nearest.
    pub networks: Vec<IpNet>,
    pub token_key: Option<[u8; 32]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub address: SocketAddr,
    pub run: u64,
    /// In a reply: the newest generation of the caller that gossip has told of.
    pub your_generation: u64,
}

/// How a node is doing. Shares are in percent.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Vitals {
    pub position: Position,
    pub load: u32,
    pub full: u32,
    /// Whether it has room for another live encode.
    pub can_encode: bool,
}

/// As JSON, so that a later release can add fields and messages.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerMessage {
    Hello(Hello),
    Profile(Profile),
    Ping,
    Pong(Vitals),
    /// A digest's update did not follow from the last.
    Resend,
    /// Times travel as ages, since two boxes' clocks need not agree.
    Purge {
        id: u64,
        selection: Selection,
        age: Duration,
        /// Format 1 has none, and purges.
        #[serde(default)]
        is_invalidation: bool,
    },
    Request(Box<LoanRequest>),
    /// The lender is waiting for the origin.
    Wait,
    Offer(Option<Box<Offer>>),
}

#[derive(Clone, Debug)]
pub enum WireFrame {
    Message(PeerMessage),
    Gossip(Bytes),
    Digest(Arc<Update>),
    /// It travels with its checksum.
    Content(Bytes),
}

pub struct Wire(Framed<TlsStream<TcpStream>, LengthDelimitedCodec>);

impl Wire {
    pub async fn connect(keys: &ClusterKeys, to: SocketAddr) -> io::Result<Wire> {
        Wire::open(async {
            Ok(keys.connector.connect(to.ip().into(), tuned(TcpStream::connect(to).await?)?).await?.into())
        })
        .await
    }

    pub async fn accept(keys: &ClusterKeys, tcp: TcpStream) -> io::Result<Wire> {
        Wire::open(async { Ok(keys.acceptor.accept(tuned(tcp)?).await?.into()) }).await
    }

    async fn open(handshake: impl Future<Output = io::Result<TlsStream<TcpStream>>>) -> io::Result<Wire> {
        let tls = tokio::time::timeout(HANDSHAKE, handshake).await??;
        Ok(Wire(LengthDelimitedCodec::builder().max_frame_length(MAX_FRAME).new_framed(tls)))
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.0.get_ref().get_ref().0.local_addr()
    }

    pub async fn say(&mut self, message: PeerMessage) -> io::Result<()> {
        self.send(&WireFrame::Message(message)).await
    }

    pub async fn send(&mut self, frame: &WireFrame) -> io::Result<()> {
        let parts = match frame {
            WireFrame::Message(message) => [&b"M"[..], &serde_json::to_vec(message)?].concat(),
            WireFrame::Gossip(bytes) => [&b"G"[..], bytes].concat(),
            WireFrame::Digest(update) => {
                postcard::to_extend(&**update, b"D".to_vec()).map_err(io::Error::other)?
            }
            WireFrame::Content(bytes) => [&b"C"[..], &xxh3_64(bytes).to_be_bytes(), bytes].concat(),
        };
        self.0.send(Bytes::from(parts)).await
    }

    /// The next frame that this release understands. Safe to cancel.
    pub async fn receive(&mut self) -> io::Result<WireFrame> {
        loop {
            let mut bytes = self.0.next().await.ok_or(io::ErrorKind::UnexpectedEof)??.freeze();
            return Ok(match bytes.try_get_u8()? {
                b'M' => match serde_json::from_slice(&bytes) {
                    Ok(message) => WireFrame::Message(message),
                    Err(_) => continue,
                },
                b'G' => WireFrame::Gossip(bytes),
                b'D' => WireFrame::Digest(postcard::from_bytes(&bytes).map_err(io::Error::other)?),
                b'C' if bytes.try_get_u64()? == xxh3_64(&bytes) => WireFrame::Content(bytes),
                b'C' => return Err(io::Error::other("a peer's bytes do not match their checksum")),
                _ => continue,
            });
        }
    }
}

pub fn out_of_turn() -> io::Error {
    io::Error::other("a peer spoke out of turn")
}

fn tuned(tcp: TcpStream) -> io::Result<TcpStream> {
    tcp.set_nodelay(true)?;
    // Ends a spare connection whose other end has lost power.
    SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
    Ok(tcp)
}
