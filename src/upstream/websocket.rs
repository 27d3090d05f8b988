//! Passing a WebSocket (RFC 6455) through to an origin. Its bytes count against the uplink's limit and quota.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header, request};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use super::client::Upstream;
use super::connect::{ConnectionInfo, OriginUpgrade};
use super::error::{OriginError, UploadError};
use super::message::{OriginRequest, OriginResponse};
use super::uplink::Uplink;
use crate::config::Settings;
use crate::http::{Body, headers};
use crate::system::spawn;

/// A tunnel through which nothing passes for this long is closed.
const IDLE: Duration = Duration::from_secs(600);

pub fn is_websocket(request: &request::Parts) -> bool {
    let lists = |name, word: &str| {
        headers::list(&request.headers, name).any(|listed| listed.eq_ignore_ascii_case(word))
    };
    request.method == Method::GET
        && lists(header::UPGRADE, "websocket")
        && lists(header::CONNECTION, "upgrade")
}

fn name_protocol(fields: &mut HeaderMap) {
    fields.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    fields.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

impl Upstream {
    /// Returns the origin's response. If that is a 101, the two connections are joined once the viewer has it, and
    /// `permit` is held until they end.
    pub async fn open_websocket(
        &self,
        mut request: OriginRequest,
        viewer: OnUpgrade,
        permit: impl Send + 'static,
        settings: &Settings,
    ) -> Result<OriginResponse, UploadError> {
        name_protocol(&mut request.headers);
        let mut reply = self.relay(&request, Body::empty(), settings).await?;
        if reply.status == StatusCode::SWITCHING_PROTOCOLS {
            let origin =
                reply.upgrade.take().ok_or_else(|| OriginError::Broken("a bad upgrade".to_owned()))?;
            name_protocol(&mut reply.headers);
            let tunnel = Tunnel { uplink: self.uplink.clone(), request, activity: Notify::new() };
            spawn(async move { (tunnel.run(viewer, *origin).await, permit) });
        }
        Ok(reply)
    }
}

struct Tunnel {
    uplink: Arc<Uplink>,
    request: OriginRequest,
    activity: Notify,
}

impl Tunnel {
    async fn run(&self, viewer: OnUpgrade, origin: OriginUpgrade) -> Option<()> {
        let (from_viewer, to_viewer) = tokio::io::split(TokioIo::new(viewer.await.ok()?));
        let (from_origin, to_origin) = tokio::io::split(TokioIo::new(origin.stream.await.ok()?));
        let both = async {
            tokio::try_join!(
                self.copy(from_viewer, to_origin, None),
                self.copy(from_origin, to_viewer, origin.connection.as_deref())
            )
        };
        tokio::select! {
            outcome = both => outcome.ok().map(drop),
            () = async { while tokio::time::timeout(IDLE, self.activity.notified()).await.is_ok() {} } => None,
        }
    }

    /// `connection` is the one that is read, if it counts its own bytes.
    async fn copy(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        connection: Option<&ConnectionInfo>,
    ) -> Result<(), OriginError> {
        let OriginRequest { route, priority, viewer, .. } = &self.request;
        let mut buffer = vec![0; 16 * 1024];
        loop {
            let len = from.read(&mut buffer).await?;
            if len == 0 {
                return Ok(to.shutdown().await?);
            }
            self.activity.notify_one();
            self.uplink.admit(route, priority).await?.counter()(len as u64);
            connection.inspect(|connection| connection.note_counted(len as u64));
            let mut rest = &buffer[..len];
            while !rest.is_empty() {
                let paid;
                (paid, rest) = rest.split_at(self.uplink.pay(route, priority, *viewer, rest.len()).await);
                to.write_all(paid).await?;
            }
            to.flush().await?;
        }
    }
}
