//! The headers of stored responses, and the responses that the cache makes up itself.

use futures_util::StreamExt;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};

use super::grants::ViewerHeaders;
use super::passthrough::keep_on_edge;
use super::status::CacheStatus;
use crate::http::{Body, Head, Response, headers, range, spelling, text_response};
use crate::policy::Layer;
use crate::request::{RequestContext, VERSION_PARAM};
use crate::store::VersionTag;
use crate::system::clock::Time;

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
        keep_on_edge(ctx, &mut fields);
    }
    fields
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
    fields.insert(header::LOCATION, headers::value(spelling::ascii(location).replace('\\', "%5C")));
    fields.insert(header::CACHE_CONTROL, headers::NO_STORE);
    cache_status.stamp(&mut fields, layer);
    range::assemble(StatusCode::TEMPORARY_REDIRECT, fields, Body::empty())
}

/// Nothing is promised to the viewer until the first bytes are in hand, so that a failure can
/// still be an error, or another try.
pub async fn with_first_bytes(mut response: Response) -> std::io::Result<Response> {
    let Some(first) = response.body_mut().next().await.transpose()? else { return Ok(response) };
    Ok(response.map(|rest| Body::chain(vec![first.into(), rest])))
}

pub fn pinned_params(layer: Layer, tag: VersionTag) -> String {
    format!("vedge={layer}&{VERSION_PARAM}={tag}")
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
