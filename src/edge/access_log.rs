//! The optional access log: the combined format, then the source, layer and seconds taken.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use http::{StatusCode, header};

use crate::cache::ServedFrom;
use crate::policy::Layer;
use crate::request::RequestContext;

/// Lines that may wait for a slow disk. More are dropped, so that no viewer waits.
const BACKLOG: usize = 16_384;
/// Lines gather this long before they are written, which spares flash.
const GATHER: Duration = Duration::from_millis(250);

pub struct AccessLog(SyncSender<String>);

impl AccessLog {
    /// Blocks.
    pub fn open(path: &Path) -> Result<AccessLog> {
        let file = File::options().append(true).create(true).open(path);
        let mut file =
            BufWriter::new(file.with_context(|| format!("cannot open the access log {}", path.display()))?);
        let (send, lines) = mpsc::sync_channel::<String>(BACKLOG);
        std::thread::Builder::new().name("access-log".to_owned()).spawn(move || {
            while let Ok(first) = lines.recv() {
                let until = Instant::now() + GATHER;
                let more = std::iter::from_fn(|| {
                    lines.recv_timeout(until.checked_duration_since(Instant::now())?).ok()
                });
                let written =
                    std::iter::once(first).chain(more).try_for_each(|line| file.write_all(line.as_bytes()));
                if let Err(error) = written.and_then(|()| file.flush()) {
                    tracing::warn!(%error, "cannot write the access log");
                    std::thread::sleep(Duration::from_secs(10));
                }
            }
        })?;
        Ok(AccessLog(send))
    }

    /// Gives the last lines time to reach the file.
    pub async fn settle(&self) {
        tokio::time::sleep(GATHER * 2).await;
    }
}

/// Logs its request when it is dropped, with the body.
pub struct LogEntry {
    log: Arc<AccessLog>,
    ctx: Arc<RequestContext>,
    status: StatusCode,
    source: ServedFrom,
    layer: Layer,
    began: Instant,
    pub bytes: u64,
}

impl LogEntry {
    pub fn new(
        log: &Arc<AccessLog>,
        ctx: &Arc<RequestContext>,
        status: StatusCode,
        source: ServedFrom,
        layer: Layer,
    ) -> LogEntry {
        LogEntry {
            log: log.clone(),
            ctx: ctx.clone(),
            status,
            source,
            layer,
            began: Instant::now(),
            bytes: 0,
        }
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        let (request, resource) = (&self.ctx.request, &self.ctx.resource);
        // Any parameter may be somebody's token, so a query shows only as a hash, which still
        // tells resources apart. `Referer` is left out for the same reason.
        let target = match resource.key.split_once('?') {
            Some((path, _)) => format!("{path}?{}", &resource.id.to_string()[..12]),
            None => resource.key.clone(),
        };
        let agent = request.headers().get(header::USER_AGENT).map_or(&b"-"[..], |agent| agent.as_bytes());
        let line = format!(
            "{} - - [{}] \"{} {} {:?}\" {} {} \"-\" \"{}\" {} {} {:.3}\n",
            self.ctx.client.address,
            chrono::Utc::now().format("%d/%b/%Y:%H:%M:%S +0000"),
            request.method(),
            target.as_bytes().escape_ascii(),
            request.version(),
            self.status.as_u16(),
            self.bytes,
            agent.escape_ascii(),
            self.source.name(),
            self.layer,
            self.began.elapsed().as_secs_f64(),
        );
        // It is dropped if the queue is full.
        let _ = self.log.0.try_send(line);
    }
}
