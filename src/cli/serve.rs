//! `serve`, `origin` and `demo`: the commands that run until they are stopped.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::output::say;
use crate::admin::{Edits, Node, Running, start_node};
use crate::config::{Pairs, Settings, Value};
use crate::http::Kind;
use crate::http::listener::{Drain, Listener};
use crate::library::Folder;
use crate::system::{DataDir, log, run_blocking, systemd};

/// How long `vedge origin` lets its answers finish.
const ORIGIN_DRAIN: Duration = Duration::from_secs(5);
/// The most clips whose URLs the demo prints.
const SHOWN_CLIPS: usize = 12;

/// Flags that override stored settings for this run.
#[derive(clap::Args)]
struct NodeArgs {
    /// Where viewers connect [default: 0.0.0.0:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Where /healthz, /metrics and the status are [default: 127.0.0.1:9080]
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// The most that the cache may hold [default: 10G]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<String>,
    /// Any other setting
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
}

#[derive(clap::Args)]
pub struct ServeArgs {
    /// The origin to stand in front of; several are mirrors
    #[arg(long, value_name = "URL")]
    origin: Vec<String>,
    /// Where other nodes connect; needs the setting cluster.secret
    #[arg(long, value_name = "ADDR")]
    cluster: Option<String>,
    /// Another node's cluster address; one is enough to join
    #[arg(long, value_name = "ADDR")]
    peer: Vec<String>,
    #[command(flatten)]
    node: NodeArgs,
}

#[derive(clap::Args)]
pub struct OriginArgs {
    /// The folder
    dir: PathBuf,
    /// Where edges and players connect
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:8000", value_parser = SocketAddr::read)]
    listen: SocketAddr,
}

#[derive(clap::Args)]
pub struct DemoArgs {
    /// A folder of videos [default: generated clips]
    dir: Option<PathBuf>,
    #[command(flatten)]
    node: NodeArgs,
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

impl NodeArgs {
    fn overrides(self) -> Pairs {
        let flags = [("listen", self.listen), ("admin", self.admin), ("capacity", self.capacity)];
        self.set
            .into_iter()
            .chain(flags.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))))
            .collect()
    }
}

/// Caught from the start, so that none kills a node that is half way up.
struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
}

impl Signals {
    fn catch() -> Result<Signals> {
        // With a limit on file size, a write should fail and not end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Signals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
        })
    }

    /// Returns at a signal to stop, and calls `reload` at each SIGHUP before that.
    async fn stop(&mut self, reload: impl AsyncFn()) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return,
                _ = self.interrupt.recv() => return,
                _ = self.hangup.recv() => reload().await,
            }
        }
    }

    async fn run(mut self, running: Running) {
        self.stop(async || {
            systemd::notify_reloading();
            let node = running.node.clone();
            match run_blocking(move || node.change(&Edits::new())).await {
                Ok(_) => tracing::info!("reloaded"),
                Err(error) => tracing::warn!("cannot reload: {error:#}"),
            }
            systemd::notify(&[systemd::NotifyState::Ready]);
        })
        .await;
        running.stop(self.stop(async || ())).await;
    }
}

pub async fn serve(args: ServeArgs, data: DataDir) -> Result<()> {
    let signals = Signals::catch()?;
    let mut overrides = args.node.overrides();
    let lists = [
        ("origin", args.origin),
        ("cluster.listen", Vec::from_iter(args.cluster)),
        ("cluster.peers", args.peer),
    ];
    let given = lists.into_iter().filter(|(_, items)| !items.is_empty());
    overrides.extend(given.map(|(key, items)| (key.to_owned(), items.join(" "))));
    signals.run(start_node(data, overrides)?).await;
    Ok(())
}

pub async fn origin(args: OriginArgs) -> Result<()> {
    let mut signals = Signals::catch()?;
    log::set_level(tracing::Level::INFO);
    let (folder, listener, drain) = (Folder::open(&args.dir)?, Listener::bind(args.listen)?, Drain::new());
    tracing::info!(listen = %listener.address, folder = %args.dir.display(), "serving");
    listener.spawn(folder, None, &drain);
    signals.stop(async || ()).await;
    drain.finish(ORIGIN_DRAIN).await;
    Ok(())
}

/// Without `data`, all that the demo stores goes with it.
pub async fn demo(args: DemoArgs, data: Option<PathBuf>) -> Result<()> {
    let mut signals = Signals::catch()?;
    let mut overrides = args.node.overrides();
    Settings::new(&overrides)?;
    let passing =
        tempfile::Builder::new().prefix("vedge-demo-").tempdir().context("cannot make a temporary folder")?;
    let data = DataDir::new(Some(data.unwrap_or_else(|| passing.path().to_owned())));
    let clips = match args.dir {
        Some(dir) => dir,
        None => {
            let dir = data.path().join("demo-clips");
            std::fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
            eprintln!("Making clips...");
            tokio::select! {
                made = crate::library::make_demo(&dir) => made.context("cannot make the demo's clips")?,
                () = signals.stop(async || ()) => return Ok(()),
            }
            dir
        }
    };
    let (mut folder, origin, drain) =
        (Folder::open(&clips)?, Listener::bind((Ipv4Addr::LOCALHOST, 0).into())?, Drain::new());
    overrides.insert("origin".to_owned(), format!("http://{}", origin.address));
    overrides.entry("listen".to_owned()).or_insert("127.0.0.1:8080".to_owned());
    folder.behind_edge = true;
    origin.spawn(folder.clone(), None, &drain);
    let running = start_node(data.clone(), overrides)?;
    show_urls(&running.node, &folder, &data)?;
    signals.run(running).await;
    Ok(())
}

fn show_urls(node: &Node, folder: &Folder, data: &DataDir) -> Result<()> {
    let url = |mut address: SocketAddr| {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        format!("http://{address}/")
    };
    let edge = url(node.addresses.listen);
    let playable = |link: &String| matches!(Kind::of_path(link), Kind::Video | Kind::Hls);
    let links: Vec<String> =
        folder.entries()?.into_iter().map(|entry| entry.link).filter(playable).take(SHOWN_CLIPS).collect();
    if let Some(first) = links.first() {
        say("Play these in a browser, ffplay or VLC:")?;
        links.iter().try_for_each(|link| say(format!("  {edge}{link}")))?;
        say(format!(
            "The smaller layers of any of them:\n  {edge}{first}?vedge=mid\n  {edge}{first}?vedge=base"
        ))?;
    }
    say(format!("Ask for a programme:\n  {edge}_vedge/programme"))?;
    say(format!("Browse:    {edge}\nStatus:    {}", url(node.addresses.admin)))?;
    say(format!("Stored:    vedge ls --data {}\nStop with Ctrl-C.", data.path().display()))
}
