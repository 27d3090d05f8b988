//! Building the response for the representation that was chosen.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use http::StatusCode;

use super::choose::{Chooser, Representation};
use crate::cache::{
    Cache, CacheStatus, CachedResponse, FailoverReader, FetchContext, gone, pinned_params, redirect,
    with_first_bytes,
};
use crate::cluster::Loan;
use crate::http::{Body, Response, range};
use crate::policy::Layer;
use crate::request::{RequestContext, ServeError};
use crate::store::{Bin, VersionTag};
use crate::transcode::Transcoder;
use crate::upstream::{OriginError, SharedPriority};

pub struct Responder {
    pub cache: Arc<Cache>,
    pub chooser: Arc<Chooser>,
    pub transcoder: Arc<Transcoder>,
}

impl Responder {
    pub async fn send(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        choice: Representation,
    ) -> Result<Response, ServeError> {
        match choice {
            Representation::Original => match self.cache.send_original(ctx, found).await {
                Err(error) if !matches!(error, OriginError::Changed) => {
                    match Box::pin(self.chooser.fall_back(ctx, found)).await {
                        Some(Representation::PointTo(layer, tag)) => Ok(point_to(ctx, found, layer, tag)),
                        _ => Err(error.into()),
                    }
                }
                outcome => Ok(outcome?),
            },
            Representation::PointTo(layer, tag) => Ok(point_to(ctx, found, layer, tag)),
            Representation::Layer(blob) => {
                Ok(Box::pin(self.cache.send_layer(ctx, found, &blob, 0..blob.len)).await?)
            }
            Representation::Lent(layer, loan) => Box::pin(self.send_lent(ctx, found, layer, *loan)).await,
            Representation::Fitted => Ok(redirect(
                &ctx.derive(ctx.sent_target(), "vedge=auto"),
                &found.fields(ctx),
                found.cache_status,
                Layer::Org,
            )),
            Representation::Gone => Ok(gone()),
        }
    }

    async fn send_lent(
        &self,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
        loan: Loan,
    ) -> Result<Response, ServeError> {
        let Some((len, rendition)) = loan.offer.layer(layer) else { return Ok(gone()) };
        let mut loan = Some(loan);
        let mut response = range::answer(
            &ctx.request,
            StatusCode::OK,
            found.layer_fields(ctx, layer, Some(rendition)),
            len,
            |span| {
                let feed = loan.take_if(|loan| loan.offer.span == span).map(Into::into);
                let context = FetchContext {
                    sources: self.cache.fetcher.sources.clone(),
                    ctx: ctx.clone(),
                    bin: found.bin.clone(),
                    layer,
                    tag: Some(rendition.tag),
                    priority: SharedPriority::fixed(&ctx.priority),
                };
                let body = FailoverReader::new(context, span.clone(), feed).into_body();
                let body = self.or_remade(ctx, &found.bin, (layer, rendition.tag), span.clone(), body);
                if span == (0..len) {
                    self.cache.borrower.keeping(&found.bin, layer, (len, rendition), body)
                } else {
                    body
                }
            },
        );
        CacheStatus::Borrowed { collapsed: false }.stamp(response.headers_mut(), layer);
        Ok(with_first_bytes(response).await?)
    }

    /// Encoding is repeatable, so if `lent` fails part way, the rest of `span` may come out the same here.
    fn or_remade(
        &self,
        ctx: &Arc<RequestContext>,
        bin: &Arc<Bin>,
        (layer, tag): (Layer, VersionTag),
        span: Range<u64>,
        lent: Body,
    ) -> Body {
        let (cache, transcoder, ctx, bin) =
            (self.cache.clone(), self.transcoder.clone(), ctx.clone(), bin.clone());
        let remake = async move |start: u64| {
            if bin.layer(layer).is_none() {
                transcoder.make_now(&ctx, &bin, layer).await?;
            }
            let (blob, _) =
                bin.made(layer).filter(|(_, made)| made.tag == tag).ok_or(OriginError::Changed)?;
            let found = CachedResponse::new(bin, CacheStatus::Hit);
            Ok::<_, ServeError>(cache.read(&ctx, &found, &blob, start..span.end, ctx.access()))
        };
        Body::stream(stream::try_unfold(
            (lent, span.start, Some(remake)),
            |(mut body, at, mut remake)| async move {
                let mut next = body.try_next().await;
                if let Some(remake) = remake.take_if(|_| next.is_err()) {
                    body = remake(at).await.map_err(io::Error::other)?;
                    next = body.try_next().await;
                }
                Ok(next?.map(|bytes| (bytes.clone(), (body, at + bytes.len() as u64, remake))))
            },
        ))
    }
}

fn point_to(ctx: &RequestContext, found: &CachedResponse, layer: Layer, tag: VersionTag) -> Response {
    let location = ctx.derive(ctx.sent_target(), &pinned_params(layer, tag));
    redirect(&location, &found.fields(ctx), found.cache_status, layer)
}
