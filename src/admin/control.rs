//! The control socket in the data folder: one JSON request, then lines of JSON replies.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::OwnedWriteHalf;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use super::node::{Edits, Node};
use super::status::Status;
use crate::config::Settings;
use crate::edge::Question;
use crate::request::{Resource, token};
use crate::store::{Purge, Selection};
use crate::system::{DataDir, run_blocking, spawn};
use crate::titles::{Job, JobId, PrefetchOrder, TitleReader};

/// Room for a prefetch list of a few hundred thousand URLs.
const MAX_REQUEST: u64 = 64 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub enum ControlRequest {
    Status,
    /// Those in force, flags included.
    Settings,
    /// What the released `ls` asks, which may be run against a newer daemon.
    List(Target),
    Catalogue(Target),
    Purge(Target),
    Fsck,
    Change(Edits),
    Token {
        tier: String,
        ttl: Duration,
    },
    /// Places an order, and is told its job's number.
    Order(PrefetchOrder),
    /// Is told of a job until it is over, but not of the first titles to have ended.
    Follow {
        job: JobId,
        seen: usize,
    },
    Jobs,
    Cancel(JobId),
    Explain(Question),
}

/// Bins, as the operator names them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    Url(String),
    Prefix(String),
    All,
}

impl Target {
    pub fn selection(&self, settings: &Settings) -> Selection {
        let key = |text: &str| {
            Resource::typed(settings, text)
                .map_or_else(|_| Resource::unrouted_key(text), |resource| resource.key)
        };
        match self {
            Target::Url(url) => Selection::Key(key(url)),
            Target::Prefix(prefix) => Selection::Prefix(key(prefix)),
            Target::All => Selection::Prefix(String::new()),
        }
    }
}

/// The caller holds the data folder's lock, so a socket that is there is a dead one.
pub(super) fn bind(data: &DataDir) -> Result<UnixListener> {
    let bound = data.with_control_socket(|path| {
        // There is usually none.
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(listener)
    });
    bound.with_context(|| format!("cannot make the control socket in {}", data.path().display()))
}

pub(super) async fn serve(listener: UnixListener, node: Arc<Node>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = spawn(converse(stream, node.clone())),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn reply<T: Serialize>(out: &mut OwnedWriteHalf, reply: Result<T>) -> io::Result<()> {
    let mut line = serde_json::to_vec(&reply.map_err(|error| format!("{error:#}")))?;
    line.push(b'\n');
    out.write_all(&line).await
}

async fn converse(stream: UnixStream, node: Arc<Node>) -> io::Result<()> {
    let (input, mut out) = stream.into_split();
    let (mut input, mut line) = (BufReader::new(input.take(MAX_REQUEST)), String::new());
    input.read_line(&mut line).await?;
    let Ok(request) = serde_json::from_str(&line) else {
        return reply::<()>(
            &mut out,
            Err(anyhow!("the daemon does not know this request: is it an older vedge?")),
        )
        .await;
    };
    let (settings, store) = (node.edge.settings(), node.edge.store.clone());
    match request {
        ControlRequest::Status => {
            reply(&mut out, Ok(run_blocking(move || Status::of(&node).with_titles(&node)).await)).await
        }
        ControlRequest::Settings => reply(&mut out, run_blocking(move || node.pairs()).await).await,
        ControlRequest::List(target) => {
            reply(&mut out, Ok(run_blocking(move || store.lister.list(&target.selection(&settings))).await))
                .await
        }
        ControlRequest::Catalogue(target) => {
            let list = move || {
                TitleReader { store: &store, settings: &settings }.catalogue(&target.selection(&settings))
            };
            reply(&mut out, Ok(run_blocking(list).await)).await
        }
        ControlRequest::Purge(target) => {
            let purge = move || {
                let selection = target.selection(&settings);
                TitleReader { store: &store, settings: &settings }.purge_parts(&selection)
                    + node.edge.cache.purge(Purge::new(selection))
            };
            reply(&mut out, Ok(run_blocking(purge).await)).await
        }
        ControlRequest::Explain(question) => {
            let ports = node.addresses.ports();
            reply(&mut out, run_blocking(move || question.explain(settings, &store, &ports)).await).await
        }
        ControlRequest::Fsck => reply(&mut out, run_blocking(move || store.scrubber.fsck(false)).await).await,
        ControlRequest::Token { tier, ttl } => reply(&mut out, token::issue(&settings, &tier, ttl)).await,
        ControlRequest::Change(edits) => {
            let edge = node.edge.clone();
            reply(&mut out, run_blocking(move || node.change(&edits)).await).await?;
            edge.queue.resume_layers().await;
            Ok(())
        }
        ControlRequest::Order(order) => {
            reply(&mut out, run_blocking(move || node.edge.jobs.place(order)).await).await
        }
        ControlRequest::Jobs => reply(&mut out, Ok(node.edge.jobs.list())).await,
        ControlRequest::Cancel(job) => {
            reply(&mut out, run_blocking(move || node.edge.jobs.cancel(job)).await).await
        }
        ControlRequest::Follow { job, seen } => match node.edge.jobs.follow(job) {
            Ok(job) => report_on(job, seen, &mut out).await,
            Err(error) => reply::<()>(&mut out, Err(error)).await,
        },
    }
}

/// It also reports when nothing changes, and so finds out when the command has gone.
async fn report_on(
    mut job: watch::Receiver<Job>,
    mut seen: usize,
    out: &mut OwnedWriteHalf,
) -> io::Result<()> {
    loop {
        let update = job.borrow_and_update().update(seen);
        seen += update.ended.len();
        reply(out, Ok(&update)).await?;
        if update.state.is_over() {
            return Ok(());
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), job.changed()).await;
    }
}

/// A command's side of the socket.
pub struct Connection(io::BufReader<std::os::unix::net::UnixStream>);

impl Connection {
    /// `None` if no daemon is running on `data`.
    pub fn open(data: &DataDir, request: &ControlRequest) -> Result<Option<Connection>> {
        let mut stream = match data.with_control_socket(|path| std::os::unix::net::UnixStream::connect(path))
        {
            Ok(stream) => stream,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                return Ok(None);
            }
            Err(error) => {
                return Err(error).context(format!("cannot reach the daemon on {}", data.path().display()));
            }
        };
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
        Ok(Some(Connection(io::BufReader::new(stream))))
    }

    pub fn reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        anyhow::ensure!(self.0.read_line(&mut line)? > 0, "the daemon stopped before it answered");
        serde_json::from_str::<Result<T, String>>(&line)
            .context("cannot read the daemon's answer")?
            .map_err(|error| anyhow!(error))
    }
}
