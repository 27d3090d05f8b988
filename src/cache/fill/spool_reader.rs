//! One viewer's way through a spool.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;

use super::buffer::BufferRead;
use super::spool::Spool;
use crate::http::Body;
use crate::upstream::{Priority, PriorityGuard};

/// What completes a transport packet that a skip has cut short.
const STUFFING: u8 = 0xff;

pub struct SpoolReader {
    spool: Arc<Spool>,
    left: Range<u64>,
    /// Whether it may skip ahead in an endless stream. It may not if the response has named its offsets.
    may_skip: bool,
    _guard: PriorityGuard,
}

impl SpoolReader {
    /// All from `offset` on.
    pub fn from_offset(spool: Arc<Spool>, offset: u64) -> Body {
        SpoolReader::body(spool, offset..u64::MAX, true)
    }

    /// The bytes of `span`, or as many of them as there turn out to be.
    pub fn range(spool: Arc<Spool>, span: Range<u64>) -> Body {
        SpoolReader::body(spool, span, false)
    }

    fn body(spool: Arc<Spool>, left: Range<u64>, may_skip: bool) -> Body {
        let reader = SpoolReader { _guard: spool.hold(&Priority::default()), spool, left, may_skip };
        Body::stream(stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        }))
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.left.is_empty() {
            return Ok(None);
        }
        match self.spool.read(self.left.start).await? {
            BufferRead::Bytes(bytes) => {
                let len = (bytes.len() as u64).min(self.left.end - self.left.start);
                self.left.start += len;
                Ok(Some(bytes.slice(..len as usize)))
            }
            BufferRead::Ended(end) => end.map(|()| None).map_err(io::Error::other),
            BufferRead::Behind => {
                self.skip().await.map(Some).ok_or_else(|| io::Error::other("the viewer fell too far behind"))
            }
        }
    }

    /// Moves on to the latest join point, if a decoder can follow. Returns the bytes that lead there.
    async fn skip(&mut self) -> Option<Bytes> {
        if !self.may_skip || !self.spool.is_endless() {
            return None;
        }
        let point = self.spool.join_point().await?;
        let missed = point.offset.checked_sub(std::mem::replace(&mut self.left.start, point.offset))?;
        let stuffing = vec![STUFFING; (missed % point.stride?) as usize];
        Some([&stuffing[..], &point.header].concat().into())
    }
}
