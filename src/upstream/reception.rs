//! Reading a response's body: counting it, timing it, and having it give way to more urgent ones.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Instant;

use super::connect::ConnectionInfo;
use super::error::OriginError;
use super::mirrors::MirrorHealth;
use super::uplink::{Class, Transfer};
use crate::config::Origin;
use crate::http::Body;
use crate::system::spawn;

/// A body that lies unread for this long has piled up in the kernel, and would seem to come very fast.
const BACKLOG_TIME: Duration = Duration::from_millis(100);
/// How long a body that cannot be resumed is kept for a viewer who may come back, as after a seek.
const DESERTED_TIME: Duration = Duration::from_secs(5);
/// The rest of a dropped body is read if it is this short, since a new connection would cost more.
const DRAINED: u64 = 64 * 1024;
/// How long a viewer in the middle of a response is kept waiting for the link.
pub const LONGEST_DROP: Duration = Duration::from_secs(600);

pub struct Reception {
    pub body: Body,
    /// `None` if the length is unknown.
    pub left: Option<u64>,
    /// Whether the rest can be asked for again.
    pub can_resume: bool,
    pub transfer: Arc<Transfer>,
    pub connection: Option<Arc<ConnectionInfo>>,
    pub mirror: (MirrorHealth, Origin),
    pub timeout: Duration,
    pub bytes: Counter,
}

struct Reader {
    reception: Reception,
    received: u64,
    last_chunk: Option<Instant>,
    /// Whether its pace is the link's. One of unknown length may come only as fast as it is made.
    is_timed: bool,
    deserted_at: Option<Instant>,
    began: Instant,
    /// What its socket's buffer has been bounded to.
    window: Option<u64>,
}

/// Drains a short rest when it is dropped.
struct Draining(Option<Reader>);

impl Reception {
    pub fn into_body(self) -> Body {
        let is_timed = self.left.is_some();
        let reader = Reader {
            reception: self,
            received: 0,
            last_chunk: None,
            is_timed,
            deserted_at: None,
            began: Instant::now(),
            window: None,
        };
        Body::stream(stream::try_unfold(Draining(Some(reader)), |mut draining| async move {
            let Some(reader) = &mut draining.0 else { return Ok(None) };
            let next = async {
                reader.give_way().await?;
                reader.read().await
            }
            .await;
            match next {
                Ok(Some(chunk)) => Ok(Some((chunk, draining))),
                end => {
                    draining.0.take();
                    end.map(|_| None).map_err(io::Error::other)
                }
            }
        }))
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        let is_short =
            |reader: &Reader| reader.reception.left.is_some_and(|left| (1..=DRAINED).contains(&left));
        if let Some(mut reader) = self.0.take().filter(is_short)
            && tokio::runtime::Handle::try_current().is_ok()
        {
            reader.reception.can_resume = true;
            spawn(async move { while let Ok(Some(_)) = reader.read().await {} });
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.bound_window(None);
        // A response that is cut off in full flow crosses the link for one more round trip.
        let Reception { left, transfer, connection, .. } = &self.reception;
        if self.is_timed
            && *left > Some(0)
            && self.last_chunk.is_some_and(|at| at.elapsed() < transfer.round_trip())
        {
            let queued = connection
                .as_ref()
                .and_then(|info| info.stats.read())
                .map_or(0.0, |tcp| tcp.receiving_round_trip);
            let share = (transfer.round_trip().as_secs_f64().max(queued)
                / self.began.elapsed().as_secs_f64())
            .min(1.0);
            transfer.counter()(left.unwrap_or(0).min((self.received as f64 * share) as u64));
        }
    }
}

impl Reader {
    fn bound_window(&mut self, window: Option<u64>) {
        let is_near = |(old, new): (u64, u64)| old.abs_diff(new) < old / 4;
        if window != self.window && !self.window.zip(window).is_some_and(is_near) {
            self.window = window;
            self.reception
                .connection
                .iter()
                .for_each(|connection| connection.stats.bound_receive_buffer(window));
        }
    }

    /// A long response that is no viewer's is cut off if it can be resumed, and else left unread.
    async fn give_way(&mut self) -> Result<(), OriginError> {
        let Reception { transfer, left, can_resume, .. } = &self.reception;
        loop {
            let class = transfer.priority.class();
            self.deserted_at = class.is_none().then(|| self.deserted_at.unwrap_or_else(Instant::now));
            if class == Some(Class::Viewer) {
                return Ok(());
            }
            let is_short = left.unwrap_or(self.received) <= transfer.window();
            let is_over = self.deserted_at.is_some_and(|at| *can_resume || at.elapsed() > DESERTED_TIME);
            match (is_short, transfer.is_in_the_way()) {
                (true, _) if left.is_some() => return Ok(()),
                _ if is_over => return Err(OriginError::Abandoned),
                (true, _) | (_, false) => return Ok(()),
                _ if *can_resume => return Err(OriginError::Preempted),
                _ => transfer.note_paused(),
            }
            let _ = tokio::time::timeout(BACKLOG_TIME, transfer.priority.wait_for(|now| now != class)).await;
        }
    }

    async fn read(&mut self) -> Result<Option<Bytes>, OriginError> {
        // What cannot be asked for in parts can be held back only by its socket.
        let Reception { transfer, left, can_resume, .. } = &self.reception;
        let is_long = |window: &u64| !can_resume && left.is_none_or(|left| left > *window);
        self.bound_window(transfer.receive_window().filter(is_long));
        self.is_timed &= self.last_chunk.is_none_or(|at| at.elapsed() < BACKLOG_TIME);
        self.reception.transfer.note_awaited(self.reception.left.unwrap_or(0));
        let Some(chunk) = self.await_chunk().await? else { return Ok(None) };
        let Reception { transfer, left, connection, mirror: (health, mirror), bytes, .. } =
            &mut self.reception;
        let len = chunk.len() as u64;
        (self.received, *left) = (self.received + len, left.map(|left| left.saturating_sub(len)));
        bytes.inc_by(len);
        connection.iter().for_each(|connection| connection.note_counted(len));
        health.note_heard(mirror);
        let since = self.last_chunk.replace(Instant::now()).filter(|_| self.is_timed);
        transfer.note_bytes(len, left.unwrap_or(u64::MAX), since)?;
        Ok(Some(chunk))
    }

    /// A new request finds a link that has come back sooner than TCP's own retries do. But what cannot be
    /// asked for again has only its connection, and keeps that if a probe shows the link to be at fault.
    async fn await_chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        let Reception { body, timeout, mirror: (health, mirror), can_resume, transfer, .. } =
            &mut self.reception;
        let began = Instant::now();
        for round in 0.. {
            if let Ok(chunk) = tokio::time::timeout(*timeout, body.try_next()).await {
                return Ok(chunk?);
            }
            health.note_silence(mirror, began);
            let is_drop =
                round == 0 || (health.lost_link_since(mirror, began) && began.elapsed() < LONGEST_DROP);
            if *can_resume || !is_drop || transfer.priority.class().is_none() {
                break;
            }
        }
        Err(OriginError::Timeout)
    }
}
