//! Counting answers and their bytes, for the metrics and the access log.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::TryStreamExt;
use http::HeaderValue;
use prometheus_client::metrics::counter::Counter;

use super::Edge;
use super::access_log::LogEntry;
use super::ask::{RequestContext, RequestError};
use super::trail::ServedFrom;
use crate::http::{Body, Response, headers, text_response};
use crate::policy::{Layer, PerLayer};
use crate::store::StoreError;
use crate::system::clock::tick;

/// A failing disk is logged at most once in this many seconds.
const QUIET: u32 = 60;

#[derive(Clone, Default)]
pub struct ServedCounters {
    pub answers: Counter,
    pub bytes: Counter,
}

#[derive(Default)]
pub struct Stats {
    served: [PerLayer<ServedCounters>; ServedFrom::ALL.len()],
    pub refusals: Counter,
    /// Slices that were passed on but not stored.
    pub unstored: Counter,
    quiet_until: AtomicU32,
}

impl Stats {
    pub fn served(&self, source: ServedFrom, layer: Layer) -> &ServedCounters {
        &self.served[source as usize][layer]
    }

    pub(super) fn unstored(&self, path: &str, error: &StoreError) {
        self.unstored.inc();
        let now = tick();
        if self
            .quiet_until
            .fetch_update(Relaxed, Relaxed, |until| (now >= until).then_some(now + QUIET))
            .is_ok()
        {
            tracing::warn!(%error, path, "passing bytes through without storing them");
        }
    }
}

impl Edge {
    pub(super) fn refuse(&self, refusal: &RequestError) -> Response {
        self.stats.refusals.inc();
        text_response(refusal.status(), refusal)
    }

    /// Counts an answer, and its bytes as they are handed to the connection.
    pub(super) fn count(&self, ctx: &Arc<RequestContext>, mut response: Response) -> Response {
        if let Some(error) = ctx.viewer.token_error {
            response.headers_mut().insert(headers::VEDGE_TOKEN_ERROR, HeaderValue::from_static(error.name()));
        }
        let said = |name| response.headers().get(name).map_or(&b""[..], HeaderValue::as_bytes);
        let (said_source, said_layer) = (said(headers::VEDGE_SOURCE), said(headers::VEDGE_LAYER));
        let source = ServedFrom::ALL
            .into_iter()
            .find(|source| source.name().as_bytes() == said_source)
            .unwrap_or(ServedFrom::Origin);
        let layer = Layer::BEST_FIRST
            .into_iter()
            .find(|layer| layer.name().as_bytes() == said_layer)
            .unwrap_or(Layer::Org);
        let served = self.stats.served(source, layer);
        served.answers.inc();
        let mut entry = self
            .access_log
            .load()
            .as_ref()
            .map(|log| LogEntry::new(log, ctx, response.status(), source, layer));
        if ctx.request.method() == http::Method::HEAD {
            return response;
        }
        let mut add = move |total: &Counter, len: usize| {
            total.inc_by(len as u64);
            entry.iter_mut().for_each(|entry| entry.bytes += len as u64);
        };
        response.map(|body| match body {
            Body::Once(bytes) => {
                add(&served.bytes, bytes.as_ref().map_or(0, |bytes| bytes.len()));
                Body::Once(bytes)
            }
            chunks => {
                let total = served.bytes.clone();
                Body::stream(chunks.inspect_ok(move |chunk| add(&total, chunk.len())))
            }
        })
    }
}
