//! Finishing a viewer's response from a file whose validators are not those that it began with.
//!
//! A server farm may have the same bytes under many validators. Only the bytes can prove that, so the response's
//! range is fetched again in one transfer, and goes on only if all that the viewer has had agrees with it.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use xxhash_rust::xxh3::Xxh3Default;

use crate::http::Body;
use crate::http::mapping::{self, MappedFile};
use crate::http::range::Wanted;
use crate::request::RequestContext;
use crate::store::{Bin, SLICE};
use crate::system::run_blocking;
use crate::upstream::{OriginError, Upstream};

/// How a run of sent bytes can be known again. Mapped bytes are read only when that is needed.
enum Proof {
    Hash(u128),
    Stored(MappedFile),
}

struct Takeover {
    upstream: Arc<Upstream>,
    ctx: Arc<RequestContext>,
    bin: Arc<Bin>,
    span: Range<u64>,
    /// The runs that have been sent, each with its length, and the one that is still open.
    runs: Vec<(u64, Proof)>,
    open: (u64, Box<Xxh3Default>),
}

/// `body`, which is `span` of the bin's original, with the takeover for when that cannot go on.
pub fn guard(
    upstream: &Arc<Upstream>,
    ctx: &RequestContext,
    bin: &Arc<Bin>,
    span: Range<u64>,
    body: Body,
) -> Body {
    let (upstream, ctx, bin) = (upstream.clone(), ctx.kept(), bin.clone());
    let takeover = Takeover { upstream, ctx, bin, span, runs: Vec::new(), open: Default::default() };
    Body::stream(stream::try_unfold((body, Some(takeover)), |(mut body, mut takeover)| async move {
        let mut next = body.try_next().await.map_err(OriginError::from);
        if let Err(error) = &next
            && let Some(takeover) = takeover.take_if(|takeover| takeover.has_sent())
            && let Some(rest) = Box::pin(takeover.recover(error)).await
        {
            body = rest;
            next = body.try_next().await.map_err(OriginError::from);
        }
        let Some(chunk) = next.map_err(io::Error::other)? else { return Ok(None) };
        takeover.iter_mut().for_each(|takeover| takeover.note(&chunk));
        Ok(Some((chunk, (body, takeover))))
    }))
}

impl Takeover {
    fn has_sent(&self) -> bool {
        self.open.0 > 0 || !self.runs.is_empty()
    }

    fn note(&mut self, chunk: &[u8]) {
        let mapped = mapping::locate(chunk);
        if mapped.is_some() || self.open.0 >= SLICE {
            self.close_run();
        }
        match mapped {
            Some(place) => self.runs.push((chunk.len() as u64, Proof::Stored(place))),
            None => {
                self.open.0 += chunk.len() as u64;
                self.open.1.update(chunk);
            }
        }
    }

    fn close_run(&mut self) {
        if self.open.0 > 0 {
            self.runs.push((std::mem::take(&mut self.open.0), Proof::Hash(self.open.1.digest128())));
            self.open.1.reset();
        }
    }

    /// The rest of the response, if the origin still has the same file.
    async fn recover(self, error: &OriginError) -> Option<Body> {
        let (upstream, route) = (self.upstream.clone(), self.ctx.resource.route.clone());
        let (rest, is_quirk) = match error {
            OriginError::Changed => {
                let could_resume = self.bin.can_resume();
                let rest = self.prove().await;
                let is_quirk = could_resume && rest.is_some();
                (rest, is_quirk)
            }
            OriginError::Status(status) => (None, status.is_client_error()),
            _ => return None,
        };
        if is_quirk {
            upstream.health.note_quirk(&route, |quirks| quirks.needs_one_transfer = true);
        }
        rest
    }

    async fn prove(mut self) -> Option<Body> {
        self.close_run();
        let Takeover { upstream, ctx, bin, span, runs, .. } = self;
        let wanted = if span == (0..bin.len()) { Wanted::Whole } else { Wanted::Span(span.start, span.end) };
        let reply = upstream.fetch(&ctx.origin_get(&upstream.node_name, wanted), &ctx.settings).await.ok()?;
        let is_whole_part = |(sent, len): &(Range<u64>, u64)| {
            *len == bin.len() && sent.start <= span.start && span.end <= sent.end
        };
        let (sent, _) =
            reply.carried().filter(|carried| reply.status.is_success() && is_whole_part(carried))?;
        let (mut body, mut spare) =
            (reply.body.cut(span.start - sent.start..span.end - sent.start), Bytes::new());
        for (len, proof) in runs {
            let (mut hasher, mut left) = (Xxh3Default::new(), len as usize);
            while left > 0 {
                if spare.is_empty() {
                    spare = body.try_next().await.ok()??;
                }
                let part = spare.split_to(left.min(spare.len()));
                hasher.update(&part);
                left -= part.len();
            }
            let expected = match proof {
                Proof::Hash(hash) => hash,
                Proof::Stored(place) => run_blocking(move || hash_stored(&place, len)).await.ok()?,
            };
            if hasher.digest128() != expected {
                return None;
            }
        }
        Some(Body::chain(vec![spare.into(), body]))
    }
}

/// Blocks.
fn hash_stored(place: &MappedFile, len: u64) -> io::Result<u128> {
    let (mut hasher, mut buffer) = (Xxh3Default::new(), vec![0; len.min(SLICE) as usize]);
    for start in (0..len).step_by(SLICE as usize) {
        let part = &mut buffer[..(len - start).min(SLICE) as usize];
        place.file.read_exact_at(part, place.offset + start)?;
        hasher.update(part);
    }
    Ok(hasher.digest128())
}
