//! Building the answer for a chosen representation.

use std::ops::Range;
use std::sync::Arc;

use futures_util::StreamExt;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};

use super::Edge;
use super::ask::RequestContext;
use super::choose::Representation;
use super::fill::{BlobReader, FailoverReader, FetchContext};
use super::find::CachedResponse;
use super::grants::ViewerHeaders;
use super::trail::CacheStatus;
use super::wish::{RequestedVariant, VERSION_PARAM};
use crate::cluster::Loan;
use crate::http::{Body, Head, Response, headers, range, text_response};
use crate::policy::Layer;
use crate::store::{Blob, Container, RenditionInfo, VersionTag};
use crate::system::clock::Time;
use crate::upstream::OriginError;

/// Room for the headers that are added to the stored ones.
const ADDED: usize = 8;

/// The headers of a stored answer, as this viewer gets them.
pub fn fields(
    ctx: &RequestContext,
    head: &Head,
    own: Option<&ViewerHeaders>,
    cache_status: CacheStatus,
) -> HeaderMap {
    let mut fields = HeaderMap::with_capacity(head.headers.len() + ADDED);
    for (name, value) in &head.headers {
        fields.append(name, value.clone());
    }
    if let Some(own) = own {
        own.apply(&mut fields);
    }
    if cache_status.is_from_memory() {
        fields.insert(header::AGE, head.age(Time::now()).unwrap_or_default().as_secs().into());
    }
    if head.status == StatusCode::OK {
        fields.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    } else {
        super::pass::keep_on_edge(ctx, &mut fields);
    }
    fields
}

impl CachedResponse {
    pub fn fields(&self, ctx: &RequestContext) -> HeaderMap {
        fields(ctx, &self.head, self.viewer_headers.as_deref(), self.cache_status)
    }
}

/// A 307 that nobody may cache, since the next viewer may be given something else.
pub fn redirect(
    location: &str,
    source_fields: &HeaderMap,
    cache_status: CacheStatus,
    layer: Layer,
) -> Response {
    let mut fields = headers::select(source_fields, |name| headers::is_cors(name) || name == header::VARY);
    // Browsers read a backslash as a slash, and two of those as the start of a host name.
    fields.insert(header::LOCATION, headers::value(location.replace('\\', "%5C")));
    fields.insert(header::CACHE_CONTROL, headers::NO_STORE);
    cache_status.stamp(&mut fields, layer);
    range::assemble(StatusCode::TEMPORARY_REDIRECT, fields, Body::empty())
}

impl Edge {
    pub(super) async fn send(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        choice: Representation,
    ) -> Result<Response, OriginError> {
        match choice {
            Representation::Original => {
                let blob = self.store.original(&found.bin);
                match self.send_blob(ctx, found, &blob, 0..blob.len, found.fields(ctx)).await {
                    Err(error) if !matches!(error, OriginError::Changed) => {
                        match Box::pin(self.fall_back(ctx, found)).await {
                            Some(Representation::PointTo(layer, tag)) => Ok(point_to(ctx, found, layer, tag)),
                            _ => Err(error),
                        }
                    }
                    outcome => outcome,
                }
            }
            Representation::PointTo(layer, tag) => Ok(point_to(ctx, found, layer, tag)),
            Representation::Layer(blob) => Box::pin(self.send_layer(ctx, found, &blob, 0..blob.len)).await,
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

    /// Sends the bytes at `within` of a layer that stands in, as if they were all there is.
    pub(super) async fn send_layer(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        blob: &Arc<Blob>,
        within: Range<u64>,
    ) -> Result<Response, OriginError> {
        let mut fields = layer_fields(ctx, found, blob.part.layer(), found.bin.rendition_of(blob));
        if let (RequestedVariant::Pinned(Layer::Org, tag), Some(canonical)) =
            (&ctx.variant, found.bin.canonical())
        {
            fields
                .extend(headers::select(&canonical.bin.head().headers, |name| name == header::CONTENT_TYPE));
            fields.insert(header::ETAG, headers::value(format!("\"org-{tag}\"")));
        }
        self.send_blob(ctx, found, blob, within, fields).await
    }

    async fn send_lent(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        layer: Layer,
        loan: Loan,
    ) -> Result<Response, OriginError> {
        let Some((len, rendition)) = loan.offer.layer(layer) else { return Ok(gone()) };
        let mut loan = Some(loan);
        let mut response = range::answer(
            &ctx.request,
            StatusCode::OK,
            layer_fields(ctx, found, layer, Some(rendition)),
            len,
            |span| {
                let feed = loan.take_if(|loan| loan.offer.span == span).map(Into::into);
                let context = FetchContext {
                    edge: self.clone(),
                    ctx: ctx.clone(),
                    bin: found.bin.clone(),
                    layer,
                    tag: Some(rendition.tag),
                };
                let body = FailoverReader::new(context, span.clone(), feed).into_body();
                if span == (0..len) { self.keeping(&found.bin, layer, (len, rendition), body) } else { body }
            },
        );
        CacheStatus::Borrowed { collapsed: false }.stamp(response.headers_mut(), layer);
        with_first_bytes(response).await
    }

    pub(super) async fn send_blob(
        self: &Arc<Self>,
        ctx: &Arc<RequestContext>,
        found: &CachedResponse,
        blob: &Arc<Blob>,
        within: Range<u64>,
        fields: HeaderMap,
    ) -> Result<Response, OriginError> {
        let mut missing = None;
        let mut response =
            range::answer(&ctx.request, found.head.status, fields, within.end - within.start, |span| {
                let span = within.start + span.start..within.start + span.end;
                match blob.read_now(span.clone(), ctx.access()) {
                    Some(bytes) if bytes.len() as u64 == span.end - span.start => bytes.into(),
                    _ => {
                        if !self.has_arrived(&found.bin, blob, &span) {
                            missing = Some(span.clone());
                        }
                        BlobReader::new(self, ctx, found, blob, span, ctx.access()).into_body()
                    }
                }
            });
        if matches!(response.body(), Body::Stream(_)) {
            response = with_first_bytes(response).await?;
        }
        let cache_status = match missing.map(|span| self.source_of(ctx, &found.bin, &span)) {
            Some(source) if source != found.cache_status.source() && found.fetch.is_none() => {
                CacheStatus::Partial(source)
            }
            _ => found.cache_status,
        };
        cache_status.stamp(response.headers_mut(), blob.part.layer());
        Ok(response)
    }
}

/// Nothing is promised to the viewer until the first bytes are in hand, so that a failure can
/// still be an error, or another try.
async fn with_first_bytes(mut response: Response) -> Result<Response, OriginError> {
    let Some(first) = response.body_mut().next().await.transpose()? else { return Ok(response) };
    Ok(response.map(|rest| Body::chain(vec![first.into(), rest])))
}

pub fn layer_fields(
    ctx: &RequestContext,
    found: &CachedResponse,
    layer: Layer,
    rendition: Option<RenditionInfo>,
) -> HeaderMap {
    let mut fields = found.fields(ctx);
    headers::remove(&mut fields, headers::OF_THE_BYTES);
    if let Some(rendition) = rendition {
        let media_type = if rendition.container == Container::TsSegment { "video/mp2t" } else { "video/mp4" };
        fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        fields.insert(header::ETAG, headers::value(format!("\"{layer}-{}\"", rendition.tag)));
    }
    fields
}

pub fn pinned_params(layer: Layer, tag: VersionTag) -> String {
    format!("vedge={layer}&{VERSION_PARAM}={tag}")
}

fn point_to(ctx: &RequestContext, found: &CachedResponse, layer: Layer, tag: VersionTag) -> Response {
    let location = ctx.derive(ctx.sent_target(), &pinned_params(layer, tag));
    redirect(&location, &found.fields(ctx), found.cache_status, layer)
}

/// The response to a request for which the origin was needed, and failed.
pub fn failed_response(status: StatusCode, cause: impl std::fmt::Display) -> Response {
    let mut response = text_response(status, cause);
    CacheStatus::Failed.stamp_original(response.headers_mut());
    response
}

pub fn gone() -> Response {
    text_response(
        StatusCode::GONE,
        "this version of the layer no longer exists: start again from the plain URL",
    )
}
