//! Counting answers and their bytes, for the metrics and the access log.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use futures_util::TryStreamExt;
use http::HeaderValue;
use prometheus_client::metrics::counter::Counter;

use super::access_log::{AccessLog, LogEntry};
use crate::cache::{CacheStatus, ServedFrom, UnsharedBytes};
use crate::http::{Body, Response, headers, text_response};
use crate::policy::{Layer, PerLayer};
use crate::request::{PlayerReport, RequestContext, RequestError};

#[derive(Clone, Default)]
pub struct ServedCounters {
    pub answers: Counter,
    pub bytes: Counter,
}

/// What players have told by CMCD.
#[derive(Default)]
pub struct PlayerCounters {
    pub reports: Counter,
    pub stalls: Counter,
    /// Of the reports that give the buffer's length: how many, and the sum in milliseconds.
    pub buffer_reports: Counter,
    pub buffer_millis: Counter,
}

impl PlayerCounters {
    fn note(&self, report: &PlayerReport) {
        self.reports.inc();
        self.stalls.inc_by(report.has_stalled.into());
        if let Some(buffer) = report.buffer {
            self.buffer_reports.inc();
            self.buffer_millis.inc_by(buffer.as_millis() as u64);
        }
    }
}

#[derive(Default)]
pub struct Stats {
    pub players: PlayerCounters,
    served: [PerLayer<ServedCounters>; ServedFrom::ALL.len()],
    pub refusals: Counter,
    pub access_log: ArcSwapOption<AccessLog>,
}

impl Stats {
    pub fn served(&self, source: ServedFrom, layer: Layer) -> &ServedCounters {
        &self.served[source as usize][layer]
    }

    pub fn refuse(&self, refusal: &RequestError) -> Response {
        self.refusals.inc();
        text_response(refusal.status(), refusal)
    }

    /// Counts an answer, and its bytes as they are handed to the connection.
    pub fn count(
        &self,
        ctx: &Arc<RequestContext>,
        mut response: Response,
        unshared: &UnsharedBytes,
    ) -> Response {
        ctx.report.iter().for_each(|report| self.players.note(report));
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
        let served = self.served(source, layer);
        served.answers.inc();
        let mut entry = self
            .access_log
            .load()
            .as_ref()
            .map(|log| LogEntry::new(log, ctx, response.status(), source, layer));
        if ctx.request.method() == http::Method::HEAD {
            return response;
        }
        let passed = response.extensions().get::<CacheStatus>().filter(|_| response.status().is_success());
        let unshared = passed.and_then(|cache_status| unshared.passing(&ctx.resource, *cache_status));
        let mut add = move |total: &Counter, len: usize| {
            unshared.iter().for_each(|counter| _ = counter.inc_by(len as u64));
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
