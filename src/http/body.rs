//! The body of any request or answer that vedge sends.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

pub enum Body {
    Once(Option<Bytes>),
    /// An error ends the connection, so that a short body never looks whole.
    Stream(Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send>>),
}

impl Body {
    pub fn empty() -> Body {
        Body::Once(None)
    }

    pub fn stream(chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
        Body::Stream(Box::pin(chunks))
    }

    pub fn chain(parts: Vec<Body>) -> Body {
        Body::stream(stream::iter(parts).flatten())
    }

    /// Keeps `guard` for as long as the body is read.
    pub fn holding(self, guard: impl Send + 'static) -> Body {
        match self {
            Body::Once(_) => self,
            chunks => Body::stream(chunks.inspect(move |_| {
                let _held = &guard;
            })),
        }
    }

    /// Only the bytes at `span`.
    pub fn cut(self, span: Range<u64>) -> Body {
        Body::stream(stream::try_unfold((self, 0), move |(mut body, at)| async move {
            if at >= span.end {
                return Ok(None);
            }
            let chunk = body.try_next().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            let len = chunk.len() as u64;
            let part = span.start.saturating_sub(at).min(len) as usize..(span.end - at).min(len) as usize;
            Ok(Some((chunk.slice(part), (body, at + len))))
        }))
    }

    /// Tells `note` how many bytes came in how much waiting, once enough have to judge a link by.
    pub fn metered(self, note: impl FnOnce(u64, Duration) + Send + 'static) -> Body {
        /// The least to judge by, and enough.
        const SAMPLE: (u64, u64) = (64 * 1024, 512 * 1024);

        struct Meter<F: FnOnce(u64, Duration)>(Option<F>, u64, Duration);
        impl<F: FnOnce(u64, Duration)> Drop for Meter<F> {
            fn drop(&mut self) {
                if let Some(note) = self.0.take().filter(|_| self.1 >= SAMPLE.0) {
                    note(self.1, self.2);
                }
            }
        }

        if matches!(self, Body::Once(_)) {
            return self;
        }
        Body::stream(stream::unfold(
            (self, Some(Meter(Some(note), 0, Duration::ZERO))),
            |(mut body, mut meter)| async move {
                let began = Instant::now();
                let chunk = body.next().await?;
                if let (Some(Meter(_, bytes, waited)), Ok(chunk)) = (&mut meter, &chunk) {
                    (*bytes, *waited) = (*bytes + chunk.len() as u64, *waited + began.elapsed());
                }
                Some((chunk, (body, meter.filter(|meter| meter.1 < SAMPLE.1))))
            },
        ))
    }

    /// The first `len` bytes, or all if there are fewer. The body still yields them.
    pub async fn peek(&mut self, len: usize) -> io::Result<Bytes> {
        let mut start = Vec::new();
        let mut rest = std::mem::replace(self, Body::empty());
        while start.len() < len {
            match rest.try_next().await? {
                Some(chunk) => start.extend_from_slice(&chunk),
                None => {
                    rest = Body::empty();
                    break;
                }
            }
        }
        let start = Bytes::from(start);
        *self = Body::chain(vec![start.clone().into(), rest]);
        Ok(start.slice(..len.min(start.len())))
    }

    /// The whole body, or all that was read and the rest if it is longer than `limit`.
    pub async fn gather(mut self, limit: usize) -> io::Result<Result<Bytes, Body>> {
        let mut all = Vec::new();
        while let Some(chunk) = self.try_next().await? {
            all.extend_from_slice(&chunk);
            if all.len() > limit {
                return Ok(Err(Body::chain(vec![Bytes::from(all).into(), self])));
            }
        }
        Ok(Ok(all.into()))
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Body {
        Body::Once(Some(bytes).filter(|bytes| !bytes.is_empty()))
    }
}

impl From<Incoming> for Body {
    fn from(incoming: Incoming) -> Body {
        if http_body::Body::is_end_stream(&incoming) {
            return Body::empty();
        }
        Body::stream(incoming.into_data_stream().map_err(io::Error::other))
    }
}

impl Stream for Body {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.get_mut() {
            Body::Once(bytes) => Poll::Ready(bytes.take().map(Ok)),
            Body::Stream(chunks) => chunks.as_mut().poll_next(cx),
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.poll_next(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Body::Once(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Body::Once(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, |bytes| bytes.len() as u64)),
            Body::Stream(_) => SizeHint::default(),
        }
    }
}
