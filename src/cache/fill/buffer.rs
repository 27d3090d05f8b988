//! The bytes of a running transfer that are not yet on disk, shared with all who wait for them.
//!
//! The transfer keeps pace with its fastest reader. A slower one finds its bytes on disk, or
//! fetches them again, so nobody waits for it and nothing piles up.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;

use crate::store::SLICE;
use crate::upstream::{OriginError, SharedPriority};

/// How far a transfer runs ahead of its fastest reader.
pub const AHEAD: u64 = 2 * SLICE;
/// What stays in memory of bytes that the disk did not take.
const SPILL: u64 = AHEAD + 2 * SLICE;
/// A smaller chunk is copied, so that it does not keep a large read buffer alive.
const SMALL: usize = 16 * 1024;

struct Flow {
    /// Each with its offset.
    chunks: VecDeque<(u64, Bytes)>,
    held: Range<u64>,
    /// Up to here, bytes have been offered to the disk.
    settled: u64,
    end: Option<Result<(), OriginError>>,
}

pub struct FillBuffer {
    flow: watch::Sender<Flow>,
    /// The furthest offset that a reader has asked for.
    pull: watch::Sender<u64>,
}

pub enum BufferRead {
    Bytes(Bytes),
    /// They have left the window.
    Behind,
    /// The transfer ended short of them.
    Ended(Result<(), OriginError>),
}

impl FillBuffer {
    pub fn new(start: u64) -> FillBuffer {
        FillBuffer {
            flow: watch::Sender::new(Flow {
                chunks: VecDeque::new(),
                held: start..start,
                settled: start,
                end: None,
            }),
            pull: watch::Sender::new(start),
        }
    }

    pub fn held(&self) -> Range<u64> {
        self.flow.borrow().held.clone()
    }

    pub fn has_ended(&self) -> bool {
        self.flow.borrow().end.is_some()
    }

    /// Lets the transfer run on to `offset` and a little beyond.
    pub fn want(&self, offset: u64) {
        self.pull.send_if_modified(|wanted| {
            offset / SLICE > std::mem::replace(wanted, offset.max(*wanted)) / SLICE
        });
    }

    /// The bytes at `offset`, once they have come.
    pub async fn take(&self, offset: u64) -> BufferRead {
        self.want(offset);
        let mut flow = self.flow.subscribe();
        let Ok(flow) = flow.wait_for(|flow| offset < flow.held.end || flow.end.is_some()).await else {
            return BufferRead::Behind;
        };
        let after = flow.chunks.partition_point(|(start, _)| *start <= offset);
        match (after.checked_sub(1).map(|index| &flow.chunks[index]), &flow.end) {
            (_, Some(end)) if offset >= flow.held.end => BufferRead::Ended(end.clone()),
            (Some((start, chunk)), _) if offset >= flow.held.start => {
                BufferRead::Bytes(chunk.slice((offset - start) as usize..))
            }
            _ => BufferRead::Behind,
        }
    }

    /// Waits until all before `offset` has been offered to the disk, or the transfer has ended.
    pub async fn settled(&self, offset: u64) -> Option<Result<(), OriginError>> {
        self.want(offset);
        let mut flow = self.flow.subscribe();
        let flow = flow.wait_for(|flow| flow.settled >= offset || flow.end.is_some()).await.ok()?;
        flow.end.clone().filter(|_| flow.settled < offset)
    }

    pub fn push(&self, chunk: Bytes) {
        let chunk = if chunk.len() < SMALL { Bytes::copy_from_slice(&chunk) } else { chunk };
        self.flow.send_if_modified(|flow| {
            let start = flow.held.end;
            flow.held.end += chunk.len() as u64;
            flow.chunks.extend((!chunk.is_empty()).then_some((start, chunk)));
            flow.held.end > start
        });
    }

    pub fn chunks(&self, span: Range<u64>) -> Vec<Bytes> {
        let cut = |(start, chunk): &(u64, Bytes)| {
            let clamp = |offset: u64| offset.saturating_sub(*start).min(chunk.len() as u64) as usize;
            Some(chunk.slice(clamp(span.start)..clamp(span.end))).filter(|part| !part.is_empty())
        };
        self.flow.borrow().chunks.iter().filter_map(cut).collect()
    }

    /// Notes that the bytes before `offset` were offered to the disk. Those that it took leave
    /// the window.
    pub fn settle(&self, offset: u64, all_stored: bool) {
        self.flow.send_modify(|flow| {
            flow.settled = offset;
            flow.held.start =
                flow.held.start.max(if all_stored { offset } else { offset.saturating_sub(SPILL) });
            while flow
                .chunks
                .front()
                .is_some_and(|(start, chunk)| start + chunk.len() as u64 <= flow.held.start)
            {
                flow.chunks.pop_front();
            }
        });
    }

    /// Waits until a reader is near enough to the end of what has come. Returns false if the transfer
    /// has had no reader for `linger`.
    pub async fn pulled(&self, priority: &SharedPriority, linger: Duration) -> bool {
        let (settled, mut pull) = (self.flow.borrow().settled, self.pull.subscribe());
        let deserted = async {
            loop {
                priority.wait_for(|class| class.is_none()).await;
                if tokio::time::timeout(linger, priority.wait_for(|class| class.is_some())).await.is_err() {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            _ = pull.wait_for(|wanted| settled / SLICE <= wanted.saturating_add(AHEAD) / SLICE) => true,
            () = deserted => false,
        }
    }

    pub fn end(&self, outcome: Result<(), OriginError>) {
        self.flow.send_modify(|flow| flow.end = flow.end.take().or(Some(outcome)));
    }
}
