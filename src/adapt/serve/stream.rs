//! A live stream on its way to its viewer, a step at a time.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::capacity::EncodePermit;
use super::fitting::Fitting;
use super::links::LinkHistory;
use super::source::{LayerSupplier, Sources, open_worker};
use crate::adapt::fit::Encode;
use crate::adapt::steer::{STEP, Steering};
use crate::config::Packaging;
use crate::http::{Body, Response, headers, range};
use crate::media::{LiveSession, LiveSpec};
use crate::request::{AutoParams, RequestContext};

/// Seconds in each HLS segment.
const SEGMENT: f64 = 4.0;
/// The seconds of video that the muxer holds back.
const HELD_BACK: f64 = 0.3;
/// The first steps are a frame or two long, so that the first picture leaves as soon as it can.
const FIRST_STEPS: f64 = 0.04;
/// Between looks at a link that has no room.
const LOOK: Duration = Duration::from_millis(15);
/// The longest that a stream's end waits for its bytes to arrive, to learn from them.
const LAST_BYTES: Duration = Duration::from_secs(5);

struct LiveStream {
    links: Arc<LinkHistory>,
    ctx: Arc<RequestContext>,
    /// `None` once it has ended.
    live: Option<(LiveSession<LayerSupplier>, EncodePermit)>,
    steering: Steering,
    cell: String,
    began: Instant,
    reached: f64,
    is_segment: bool,
}

/// The last takes in any second that is left over.
fn segment_end(start: f64, seconds: f64) -> f64 {
    if start + SEGMENT + 1.0 < seconds { start + SEGMENT } else { seconds }
}

impl LiveStream {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            // Lets the connection write the last bytes first, so that the kernel counts them.
            tokio::task::yield_now().await;
            let Some(bit_rate) = self.await_room().await? else { return Ok(None) };
            let Some((live, place)) = &mut self.live else { return Ok(None) };
            let seconds = if self.reached < HELD_BACK { FIRST_STEPS } else { STEP };
            let step = live.step(self.reached + seconds - 0.001, bit_rate).await.map_err(io::Error::other)?;
            match step.reached {
                Some(reached) => {
                    self.reached = reached;
                    place.measure(reached, step.cpu_seconds);
                }
                None => self.live = None,
            }
            self.steering.hand_over(step.bytes.len(), (self.reached - HELD_BACK).max(0.0));
            if !step.bytes.is_empty() {
                return Ok(Some(step.bytes.into()));
            }
        }
    }

    /// The bit rate of the next step, once it is due. `None` if there is to be none.
    async fn await_room(&mut self) -> io::Result<Option<f64>> {
        let waiting = Instant::now();
        loop {
            let reading = self.ctx.client.line.read().ok_or(io::ErrorKind::BrokenPipe)?;
            if let Some(cell) = self.links.moved_cell(&self.ctx, &self.cell) {
                self.learn();
                self.steering.start_from(self.links.baseline(&self.ctx, &cell, None).typical);
                self.cell = cell;
            }
            let bit_rate = self.steering.next(self.began.elapsed().as_secs_f64(), reading);
            match self.live {
                Some(_) if bit_rate.is_some() => return Ok(bit_rate),
                None if !self.is_segment || bit_rate.is_some() || waiting.elapsed() > LAST_BYTES => {
                    return Ok(None);
                }
                _ => tokio::time::sleep(LOOK).await,
            }
        }
    }

    fn learn(&self) {
        self.steering.lesson().into_iter().for_each(|seen| self.links.learn(&self.cell, seen));
    }
}

impl Drop for LiveStream {
    fn drop(&mut self) {
        self.learn();
        self.links.leave_course(&self.ctx, &self.cell, self.steering.estimate());
    }
}

/// `None` if the box has no room for it, or it fails before its first bytes.
pub async fn start_stream(fit: &Fitting<'_>, encode: Encode, survey: &mut Sources) -> Option<Response> {
    let Fitting { capacity, links, ctx, auto, .. } = *fit;
    let is_segment = auto.segment.is_some();
    let packaging = if is_segment { Packaging::Hls } else { fit.viewing.stream };
    let place = capacity.admit_encode(ctx, &encode, is_segment)?;
    if packaging == Packaging::Hls && !is_segment {
        return playlist(fit, &encode, survey.seconds);
    }
    let fields = live_fields(
        fit,
        &encode,
        [(Packaging::Mp4, "video/mp4"), (Packaging::Webm, "video/webm")]
            .iter()
            .find(|(one, _)| *one == packaging)
            .map_or("video/mp2t", |(_, name)| name),
    );
    if !ctx.is_get() {
        return Some(range::assemble(StatusCode::OK, fields, Body::stream(stream::empty())));
    }
    let started = async {
        let mut live = match survey.opened.take().filter(|(layer, _)| *layer == encode.source.layer) {
            Some((_, live)) => live,
            None => open_worker(fit, encode.source.layer).await.map_err(io::Error::other)?.0,
        };
        let (width, height) = (encode.size.width as u32, encode.size.height as u32);
        let end =
            Some(segment_end(auto.start, survey.seconds)).filter(|end| is_segment && *end < survey.seconds);
        live.start(LiveSpec { packaging, width, height, start: auto.start, end })
            .await
            .map_err(io::Error::other)?;
        let from = links.resume_course(ctx, &fit.cell).unwrap_or(fit.link.typical);
        let mut stream = LiveStream {
            links: links.clone(),
            ctx: ctx.clone(),
            live: Some((live, place)),
            steering: Steering::new(ctx.settings.auto_estimator, from, encode.ceiling, is_segment),
            cell: fit.cell.clone(),
            began: Instant::now(),
            reached: 0.0,
            is_segment,
        };
        let first = stream.next().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok::<_, io::Error>((first, stream))
    };
    let (first, rest) = started
        .await
        .inspect_err(|error| tracing::warn!(%error, path = fit.found.bin.path(), "cannot encode live"))
        .ok()?;
    let rest = stream::try_unfold(rest, |mut stream| async move {
        Ok(stream.next().await?.map(|bytes| (bytes, stream)))
    });
    Some(range::assemble(StatusCode::OK, fields, Body::chain(vec![first.into(), Body::stream(rest)])))
}

fn live_fields(fit: &Fitting<'_>, encode: &Encode, media_type: &'static str) -> HeaderMap {
    let mut fields = headers::select(&fit.found.fields(fit.ctx), headers::is_cors);
    fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    fields.insert(header::CACHE_CONTROL, headers::NO_STORE);
    fields.insert(header::ACCEPT_RANGES, HeaderValue::from_static("none"));
    fields.insert(
        HeaderName::from_static("vedge-live"),
        headers::value(format!("{}x{}", encode.size.width, encode.size.height)),
    );
    fit.found.cache_status.stamp(&mut fields, encode.source.layer);
    fields
}

/// Each segment is encoded when it is asked for, so the player can seek.
fn playlist(fit: &Fitting<'_>, encode: &Encode, seconds: f64) -> Option<Response> {
    /// A day of video.
    const MOST_SEGMENTS: f64 = 21_600.0;
    if seconds / SEGMENT > MOST_SEGMENTS {
        return None;
    }
    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-PLAYLIST-TYPE:VOD\n#EXT-X-TARGETDURATION:{}\n",
        SEGMENT + 1.0
    );
    let mut start = fit.auto.start;
    while start < seconds {
        let (end, segment) = (
            segment_end(start, seconds),
            AutoParams { start, segment: Some(encode.size.shorter_side() as u16), ..fit.auto },
        );
        text += &format!(
            "#EXTINF:{:.3},\n{}\n",
            end - start,
            fit.ctx.derive(fit.ctx.sent_target(), &segment.params())
        );
        start = end;
    }
    let mut fields = live_fields(fit, encode, "application/vnd.apple.mpegurl");
    fields.remove(header::ACCEPT_RANGES);
    Some(range::answer_bytes(&fit.ctx.request, fields, &(text + "#EXT-X-ENDLIST\n").into()))
}
